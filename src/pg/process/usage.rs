//! What this process uses of the machine: the memory of Rust's heap, and reads from the disk.

use pgrx::pg_sys;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

struct CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;
static HEAP_BYTES: AtomicUsize = AtomicUsize::new(0);

pub fn heap_bytes() -> usize {
    HEAP_BYTES.load(Relaxed)
}

/// A server process has one thread, so the count needs no locked instruction.
fn counted(block: *mut u8, freed: usize, taken: usize) -> *mut u8 {
    if !block.is_null() {
        HEAP_BYTES.store(heap_bytes().wrapping_sub(freed).wrapping_add(taken), Relaxed);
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
    /// The kernel counts sectors of 512 bytes.
    const SECTORS_PER_PAGE: i64 = pg_sys::BLCKSZ as i64 / 512;
    thread_local!(static LAST: Cell<(i64, i64)> = const { Cell::new((0, 0)) });
    let (earlier_misses, earlier_sectors) = LAST.get();
    // SAFETY: reads a global, and fills a struct for which zeros are valid.
    let (misses, sectors) = unsafe {
        let (misses, mut usage) = (pg_sys::pgBufferUsage.shared_blks_read, std::mem::zeroed());
        if misses == earlier_misses {
            return 0;
        }
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        (misses, usage.ru_inblock)
    };
    LAST.set((misses, sectors));
    // The kernel also reads ahead, which nobody waits for.
    ((sectors - earlier_sectors) / SECTORS_PER_PAGE).clamp(0, misses - earlier_misses) as usize
}
