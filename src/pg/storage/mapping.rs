//! Mappings of files that no fault of the file can crash, and where the server keeps scratch files.
//!
//! Touching a mapped page raises SIGBUS if the file was truncated, or if the disk cannot read the page or
//! has no room for it. The handler here puts zeros in place of that mapping, and marks it as lost.

use memmap2::{MmapOptions, MmapRaw};
use pgrx::pg_sys;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::RawFd;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering, compiler_fence};

struct Region {
    bytes: usize,
    is_lost: Cell<bool>,
}

thread_local! {
    /// By their first address. Mappings may be dropped while the process exits, so this never is.
    static REGIONS: ManuallyDrop<RefCell<BTreeMap<usize, Region>>> =
        const { ManuallyDrop::new(RefCell::new(BTreeMap::new())) };
}
static LOST_REGIONS: AtomicUsize = AtomicUsize::new(0);
static BAD_READS: AtomicUsize = AtomicUsize::new(0);
static IS_CHECKING: AtomicBool = AtomicBool::new(false);
static EARLIER_HANDLER: OnceLock<libc::sigaction> = OnceLock::new();

/// It starts at a page.
pub struct Mapping(MmapRaw);

impl Mapping {
    /// Pages are mapped as they are touched, since a query reads little of a large frame.
    pub fn for_reading(file: &File) -> io::Result<Self> {
        MmapOptions::new().map_raw_read_only(file).map(Self::guarded)
    }

    pub(in crate::pg) fn for_writing(file: RawFd, bytes: usize) -> io::Result<Self> {
        MmapOptions::new().len(bytes).map_raw(file).map(Self::guarded)
    }

    fn guarded(mapping: MmapRaw) -> Self {
        // SAFETY: the handler has the signature that the flag asks for, and zeros are a valid `sigaction`.
        EARLIER_HANDLER.get_or_init(|| unsafe {
            let [mut action, mut earlier]: [libc::sigaction; 2] = std::mem::zeroed();
            action.sa_sigaction = on_bus_error as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO;
            libc::sigaction(libc::SIGBUS, &action, &mut earlier);
            earlier
        });
        let region = Region { bytes: mapping.len(), is_lost: Cell::new(false) };
        REGIONS.with(|regions| regions.borrow_mut().insert(mapping.as_ptr().addr(), region));
        Self(mapping)
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: mapped for as long as `self` lives, to the file or to zeros.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr(), self.0.len()) }
    }

    /// # Safety
    /// The mapping was made for writing.
    pub(in crate::pg) unsafe fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and the borrow is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.0.as_mut_ptr(), self.0.len()) }
    }
}

impl AsRef<[u8]> for Mapping {
    fn as_ref(&self) -> &[u8] {
        self.bytes()
    }
}

/// The last eight bytes of a mapping as its file has them now. They turn to zeros if that is truncated.
pub fn last_word(mapped: &[u8]) -> Option<u64> {
    let word = mapped.last_chunk::<8>()?;
    IS_CHECKING.store(true, Ordering::SeqCst);
    // SAFETY: a valid reference.
    let word = unsafe { std::ptr::read_volatile(word) };
    IS_CHECKING.store(false, Ordering::SeqCst);
    Some(u64::from_ne_bytes(word))
}

impl Drop for Mapping {
    fn drop(&mut self) {
        let region = REGIONS.with(|regions| regions.borrow_mut().remove(&self.0.as_ptr().addr()));
        if region.is_some_and(|region| region.is_lost.get()) {
            LOST_REGIONS.fetch_sub(1, Ordering::Relaxed);
        }
    }
}

/// How often zeros have been read in place of a file's data. Work during which it grows has no valid result.
pub fn bad_reads() -> usize {
    BAD_READS.load(Ordering::SeqCst)
}

/// Whether `values` lie in a lost mapping. Ask after copying them, and before the server sees the copy.
#[inline]
pub fn is_lost<T>(values: &[T]) -> bool {
    compiler_fence(Ordering::SeqCst);
    LOST_REGIONS.load(Ordering::Relaxed) > 0
        && with_region(values.as_ptr().addr(), |_, region| region.is_lost.get())
}

/// False if no mapping holds `address`.
fn with_region(address: usize, look: impl FnOnce(usize, &Region) -> bool) -> bool {
    REGIONS.with(|regions| {
        let Ok(regions) = regions.try_borrow() else { return false };
        match regions.range(..=address).next_back() {
            Some((&start, region)) if address < start + region.bytes => look(start, region),
            _ => false,
        }
    })
}

/// On its return the access is made again. It allocates nothing, and interrupts no change of `REGIONS`,
/// since those touch no mapping.
extern "C" fn on_bus_error(signal: c_int, info: *mut libc::siginfo_t, _context: *mut c_void) {
    let replace = |start: usize, region: &Region| {
        let (access, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED);
        if !IS_CHECKING.load(Ordering::SeqCst) {
            BAD_READS.fetch_add(1, Ordering::SeqCst);
            cardest_core::util::cache::note_missing_input::<()>();
        }
        if !region.is_lost.replace(true) {
            LOST_REGIONS.fetch_add(1, Ordering::Relaxed);
        }
        // SAFETY: exactly the pages of one of our mappings.
        unsafe { libc::mmap(start as *mut c_void, region.bytes, access, flags, -1, 0) != libc::MAP_FAILED }
    };
    // SAFETY: the kernel's own argument. A signal that is not ours goes to whoever had it before.
    unsafe {
        if !with_region((*info).si_addr().addr(), replace)
            && let Some(earlier) = EARLIER_HANDLER.get()
        {
            libc::sigaction(signal, earlier, std::ptr::null_mut());
            libc::raise(signal);
        }
    }
}

/// A folder, relative to the data directory, that the server empties when it starts and that backups
/// leave out, because it is named like a temporary file.
pub fn scratch_folder() -> PathBuf {
    PathBuf::from("base/pgsql_tmp/pgsql_tmp.cardest")
}

pub fn database() -> u32 {
    // SAFETY: reads a global.
    unsafe { pg_sys::MyDatabaseId }.to_u32()
}

/// The bytes that are free on the disk of the scratch files, and all of its bytes.
pub fn disk_bytes() -> io::Result<[u64; 2]> {
    // SAFETY: fills a struct for which zeros are valid.
    unsafe {
        let mut disk: libc::statvfs = std::mem::zeroed();
        match libc::statvfs(c"base/pgsql_tmp".as_ptr(), &mut disk) {
            0 => Ok([disk.f_bavail, disk.f_blocks].map(|blocks| blocks * disk.f_frsize)),
            _ => Err(io::Error::last_os_error()),
        }
    }
}
