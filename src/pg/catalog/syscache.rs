//! Rows of the catalog caches. Unlike most of the server's lookups, a missing row is no error.

use pgrx::pg_sys::{self, Datum};
use std::ffi::{CStr, CString};

pub(in crate::pg) struct CachedRow {
    cache: i32,
    pub(super) tuple: pg_sys::HeapTuple,
}

impl CachedRow {
    /// # Safety
    /// `keys` are all those of `cache`, of their types.
    pub unsafe fn find(cache: pg_sys::SysCacheIdentifier::Type, keys: &[Datum]) -> Option<Self> {
        let key = |position: usize| keys.get(position).copied().unwrap_or(Datum::null());
        // SAFETY: the caller's promise.
        let tuple = unsafe { pg_sys::SearchSysCache(cache as i32, key(0), key(1), key(2), key(3)) };
        (!tuple.is_null()).then(|| Self { cache: cache as i32, tuple })
    }

    /// # Safety
    /// `T` is the form of the row's catalog.
    pub unsafe fn form<T>(&self) -> &T {
        // SAFETY: the caller's promise.
        unsafe { &*pg_sys::heap_tuple_get_struct::<T>(self.tuple) }
    }

    /// Valid for as long as `self` is. `None` for NULL.
    pub fn datum(&self, column: i16) -> Option<Datum> {
        let mut is_null = false;
        // SAFETY: a row of this cache.
        let datum = unsafe { pg_sys::SysCacheGetAttr(self.cache, self.tuple, column, &mut is_null) };
        (!is_null).then_some(datum)
    }

    /// # Safety
    /// The column is of type `text` or `pg_node_tree`.
    pub unsafe fn text(&self, column: i16) -> Option<CString> {
        // SAFETY: the caller's promise. The string is a new copy.
        unsafe {
            let copy = pg_sys::text_to_cstring(self.datum(column)?.cast_mut_ptr());
            let text = CStr::from_ptr(copy).to_owned();
            pg_sys::pfree(copy.cast());
            Some(text)
        }
    }

    /// The transaction that wrote the row. Freezing leaves it as it is.
    pub fn version(&self) -> pg_sys::TransactionId {
        // SAFETY: a heap tuple has a header.
        unsafe { (*(*self.tuple).t_data).t_choice.t_heap.t_xmin }
    }

    /// The values of all columns, as they are stored.
    pub fn contents(&self) -> &[u8] {
        // SAFETY: a tuple of that length, whose values follow its header.
        unsafe {
            let (header, length) = ((*self.tuple).t_data, (*self.tuple).t_len as usize);
            &std::slice::from_raw_parts(header.cast(), length)[(*header).t_hoff.into()..]
        }
    }
}

impl Drop for CachedRow {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: found by this value, once. After an error the resource owner releases it.
            unsafe { pg_sys::ReleaseSysCache(self.tuple) }
        }
    }
}
