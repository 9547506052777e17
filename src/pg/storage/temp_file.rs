//! A temporary file, which counts against `temp_file_limit` and goes with the transaction.

use pgrx::pg_sys;
use std::ops::Range;

pub struct TempFile {
    file: *mut pg_sys::BufFile,
    length: usize,
}

impl TempFile {
    pub fn create() -> Self {
        // SAFETY: the struct is put in the transaction's context, so that it outlives the caller's.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(pg_sys::CurTransactionContext);
            let file = pg_sys::BufFileCreateTemp(false);
            pg_sys::MemoryContextSwitchTo(outer);
            Self { file, length: 0 }
        }
    }

    /// Returns where the bytes lie.
    pub fn append(&mut self, bytes: &[u8]) -> Range<usize> {
        self.seek(self.length);
        // SAFETY: an open file. Writing only reads the buffer.
        unsafe { pg_sys::BufFileWrite(self.file, bytes.as_ptr().cast_mut().cast(), bytes.len()) };
        self.length += bytes.len();
        self.length - bytes.len()..self.length
    }

    pub fn read(&self, extent: &Range<usize>) -> Vec<u8> {
        let mut bytes = vec![0u8; extent.len()];
        self.seek(extent.start);
        // SAFETY: an open file, and a buffer of the length asked for.
        let length = unsafe { pg_sys::BufFileRead(self.file, bytes.as_mut_ptr().cast(), bytes.len()) };
        bytes.truncate(length);
        bytes
    }

    fn seek(&self, offset: usize) {
        // SAFETY: an open file. An offset past the first segment's end continues in the next ones.
        let status = unsafe { pg_sys::BufFileSeek(self.file, 0, offset as pg_sys::off_t, libc::SEEK_SET) };
        assert_eq!(status, 0, "could not seek in a temporary file");
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: open until now. After an error the resource owner closes it.
            unsafe { pg_sys::BufFileClose(self.file) }
        }
    }
}
