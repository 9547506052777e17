//! A temporary file, which counts against `temp_file_limit` and goes with the transaction.

use pgrx::pg_sys;

pub struct TempFile(*mut pg_sys::BufFile);

#[derive(Clone, Copy)]
pub struct Extent {
    segment: i32,
    offset: pg_sys::off_t,
    length: usize,
}

impl TempFile {
    pub fn create() -> Self {
        // SAFETY: the struct is put in the transaction's context, so that it outlives the caller's.
        unsafe {
            let outer = pg_sys::MemoryContextSwitchTo(pg_sys::CurTransactionContext);
            let file = pg_sys::BufFileCreateTemp(false);
            pg_sys::MemoryContextSwitchTo(outer);
            Self(file)
        }
    }

    /// Writes `bytes` after `last`, the extent written last.
    pub fn append(&self, last: Option<Extent>, bytes: &[u8]) -> Extent {
        let mut extent = Extent { segment: 0, offset: 0, length: bytes.len() };
        if let Some(last) = last {
            self.seek(last.segment, last.offset + last.length as pg_sys::off_t);
        }
        // SAFETY: an open file. Writing only reads the buffer.
        unsafe {
            pg_sys::BufFileTell(self.0, &mut extent.segment, &mut extent.offset);
            pg_sys::BufFileWrite(self.0, bytes.as_ptr().cast_mut().cast(), bytes.len());
        }
        extent
    }

    pub fn read(&self, extent: Extent) -> Vec<u8> {
        let mut bytes = vec![0u8; extent.length];
        self.seek(extent.segment, extent.offset);
        // SAFETY: an open file, and a buffer of the length asked for.
        let length = unsafe { pg_sys::BufFileRead(self.0, bytes.as_mut_ptr().cast(), bytes.len()) };
        bytes.truncate(length);
        bytes
    }

    fn seek(&self, segment: i32, offset: pg_sys::off_t) {
        // SAFETY: an open file. An offset past a segment's end continues in the next one.
        let status = unsafe { pg_sys::BufFileSeek(self.0, segment, offset, libc::SEEK_SET) };
        assert_eq!(status, 0, "could not seek in a temporary file");
    }
}

impl Drop for TempFile {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: open until now. After an error the resource owner closes it.
            unsafe { pg_sys::BufFileClose(self.0) }
        }
    }
}
