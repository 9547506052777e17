//! Memory for the sampler's arrays: the heap up to `work_mem`, and mapped temporary files beyond it.

use crate::pg::errors::report::Message;
use crate::pg::storage::mapping::{Mapping, is_lost};
use cardest_join_sample::{Words, Workspace};
use pgrx::{PgSqlErrorCode, pg_sys};
use std::cell::Cell;
use std::rc::Rc;

/// An array this small is not worth a file, and a query has only a few for each table.
const ALWAYS_ON_HEAP_BYTES: usize = 4096;
static ZEROS: [u8; 1 << 16] = [0; 1 << 16];

pub struct Spill {
    heap_bytes: Rc<Cell<usize>>,
    max_heap_bytes: usize,
}

impl Spill {
    pub fn new() -> Self {
        // SAFETY: a backend has one thread, which is in a transaction here.
        let kilobytes = unsafe {
            pg_sys::PrepareTempTablespaces();
            pg_sys::work_mem
        };
        Self { heap_bytes: Rc::default(), max_heap_bytes: kilobytes as usize * 1024 }
    }
}

impl Workspace for Spill {
    fn allocate(&self, words: usize) -> Box<dyn Words> {
        let (bytes, mut heap) = (words * 8, Vec::new());
        let fits = bytes <= ALWAYS_ON_HEAP_BYTES || self.heap_bytes.get() + bytes <= self.max_heap_bytes;
        if !fits || heap.try_reserve_exact(words).is_err() {
            return Box::new(InFile::new(bytes));
        }
        heap.resize(words, 0);
        self.heap_bytes.set(self.heap_bytes.get() + bytes);
        Box::new(OnHeap { words: heap, heap_bytes: self.heap_bytes.clone() })
    }

    fn check_interrupts(&self) {
        pg_sys::check_for_interrupts!();
    }
}

struct OnHeap {
    words: Vec<u64>,
    heap_bytes: Rc<Cell<usize>>,
}

impl AsRef<[u64]> for OnHeap {
    fn as_ref(&self) -> &[u64] {
        &self.words
    }
}

impl AsMut<[u64]> for OnHeap {
    fn as_mut(&mut self) -> &mut [u64] {
        &mut self.words
    }
}

impl Drop for OnHeap {
    fn drop(&mut self) {
        self.heap_bytes.set(self.heap_bytes.get() - self.words.len() * 8);
    }
}

struct InFile {
    mapping: Mapping,
    file: pg_sys::File,
}

impl InFile {
    fn new(bytes: usize) -> Self {
        // SAFETY: the file is this backend's own, and goes with the transaction at the latest.
        let file = unsafe { pg_sys::OpenTemporaryFile(false) };
        // Writing the zeros charges them to `temp_file_limit`, and meets a full disk now, as an error.
        let mut written = 0;
        while written < bytes {
            pg_sys::check_for_interrupts!();
            match write(file, &ZEROS[..ZEROS.len().min(bytes - written)], written) {
                ..=0 => file_error("could not write to temporary file", std::io::Error::last_os_error()),
                more => written += more as usize,
            }
        }
        // SAFETY: the write has just opened the descriptor.
        match Mapping::for_writing(unsafe { pg_sys::FileGetRawDesc(file) }, bytes) {
            Ok(mapping) => Self { mapping, file },
            Err(error) => file_error("could not map temporary file", error),
        }
    }
}

impl AsRef<[u64]> for InFile {
    fn as_ref(&self) -> &[u64] {
        require_intact(self.mapping.bytes());
        // SAFETY: a mapping starts at a page, and any bits are a `u64`.
        unsafe { self.mapping.bytes().align_to().1 }
    }
}

impl AsMut<[u64]> for InFile {
    fn as_mut(&mut self) -> &mut [u64] {
        require_intact(self.mapping.bytes());
        // SAFETY: as in `as_ref`, and it was mapped for writing.
        unsafe { self.mapping.bytes_mut().align_to_mut().1 }
    }
}

/// A file system that copies on write can run out of space even for a page that was written before.
pub(super) fn require_intact<T>(values: &[T]) {
    if is_lost(values) {
        Message::new(PgSqlErrorCode::ERRCODE_IO_ERROR, "could not access temporary file")
            .detail("The disk is full or failing, or the file was truncated.")
            .raise();
    }
}

impl Drop for InFile {
    fn drop(&mut self) {
        // After an error, the file's resource owner closes it.
        if !std::thread::panicking() {
            // SAFETY: it is open, and the mapping is not read again.
            unsafe { pg_sys::FileClose(self.file) };
            // No result may come of a file that failed at its last use.
            require_intact(self.mapping.bytes());
        }
    }
}

/// The bytes written, or a negative number.
fn write(file: pg_sys::File, bytes: &[u8], offset: usize) -> isize {
    let (start, offset) = (bytes.as_ptr().cast_mut(), offset as pg_sys::off_t);
    // SAFETY: the file is open, and the bytes are only read.
    unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        return pg_sys::FileWrite(file, start.cast(), bytes.len() as _, offset, 0) as isize;
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        return pg_sys::FileWriteV(
            file,
            &pg_sys::iovec { iov_base: start.cast(), iov_len: bytes.len() },
            1,
            offset,
            0,
        );
    }
}

fn file_error(message: &str, error: std::io::Error) -> ! {
    let is_full = error.kind() == std::io::ErrorKind::StorageFull;
    let code = if is_full { PgSqlErrorCode::ERRCODE_DISK_FULL } else { PgSqlErrorCode::ERRCODE_IO_ERROR };
    Message::new(code, format!("{message}: {error}")).raise()
}
