//! What this process uses of the machine: the memory of Rust's heap, and reads from the disk.

use pgrx::pg_sys;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

struct CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;
static HEAP_BYTES: AtomicUsize = AtomicUsize::new(0);
static PEAK_BYTES: AtomicUsize = AtomicUsize::new(0);

/// Gives the memory that has been freed back to the kernel, if the heap has shrunk by over `bytes` since its peak.
/// glibc would keep it for the rest of the connection.
pub fn release_after_peak(bytes: usize) {
    if PEAK_BYTES.load(Relaxed) > heap_bytes() + bytes {
        PEAK_BYTES.store(0, Relaxed);
        // SAFETY: touches only free memory.
        #[cfg(target_env = "gnu")]
        unsafe {
            libc::malloc_trim(0)
        };
    }
}

/// Counts the current memory context toward the peak. The server frees it only after the statement.
pub fn note_context_in_peak() {
    // SAFETY: reads the context's own count.
    let bytes = unsafe { pg_sys::MemoryContextMemAllocated(pg_sys::CurrentMemoryContext, false) };
    PEAK_BYTES.store(PEAK_BYTES.load(Relaxed).max(heap_bytes() + bytes), Relaxed);
}

pub fn heap_bytes() -> usize {
    HEAP_BYTES.load(Relaxed)
}

/// A server process has one thread, so the count needs no locked instruction.
fn counted(block: *mut u8, freed: usize, taken: usize) -> *mut u8 {
    if !block.is_null() {
        HEAP_BYTES.store(heap_bytes().wrapping_sub(freed).wrapping_add(taken), Relaxed);
        PEAK_BYTES.store(PEAK_BYTES.load(Relaxed).max(heap_bytes()), Relaxed);
    }
    block
}

// SAFETY: each method passes its arguments on to the system's allocator, and returns its result.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: see above.
        counted(unsafe { System.alloc(layout) }, 0, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: see above.
        counted(unsafe { System.alloc_zeroed(layout) }, 0, layout.size())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, bytes: usize) -> *mut u8 {
        // SAFETY: see above.
        counted(unsafe { System.realloc(block, layout, bytes) }, layout.size(), bytes)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: see above.
        unsafe { System.dealloc(counted(block, layout.size(), 0), layout) }
    }
}

thread_local! {
    static IGNORED_PAGES: Cell<usize> = const { Cell::new(0) };
}

/// Has `take_disk_pages` leave out all pages so far, and so many more.
pub fn ignore_disk_pages(pages: usize) {
    new_disk_pages();
    IGNORED_PAGES.set(pages);
}

/// The pages that have come from the disk since the last call. Those of the kernel's cache are not among them.
pub fn take_disk_pages() -> usize {
    let pages = new_disk_pages();
    pages.saturating_sub(IGNORED_PAGES.replace(IGNORED_PAGES.get().saturating_sub(pages)))
}

fn new_disk_pages() -> usize {
    thread_local!(static LAST: Cell<(i64, i64)> = const { Cell::new((0, 0)) });
    // SAFETY: reads a global.
    let ((earlier_misses, earlier_reads), misses) =
        (LAST.get(), unsafe { pg_sys::pgBufferUsage.shared_blks_read });
    if misses == earlier_misses {
        return 0;
    }
    let reads = kernel_reads();
    LAST.set((misses, reads));
    // The kernel also reads ahead, which nobody waits for.
    (reads - earlier_reads).clamp(0, misses - earlier_misses) as usize
}

/// The pages that the kernel has begun to read from the disk for this process.
pub(in crate::pg) fn kernel_reads() -> i64 {
    /// The kernel counts sectors of 512 bytes.
    const SECTORS_PER_PAGE: i64 = pg_sys::BLCKSZ as i64 / 512;
    // SAFETY: fills a struct for which zeros are valid.
    unsafe {
        let mut usage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage.ru_inblock / SECTORS_PER_PAGE
    }
}
