//! Rows of the catalog caches. Unlike most of the server's lookups, a missing row is no error.

use pgrx::pg_sys::{self, Datum};

pub(super) struct CachedRow {
    tuple: pg_sys::HeapTuple,
}

impl CachedRow {
    /// # Safety
    /// `keys` are all those of `cache`, of their types.
    pub unsafe fn find(cache: pg_sys::SysCacheIdentifier::Type, keys: &[Datum]) -> Option<Self> {
        let key = |place: usize| keys.get(place).copied().unwrap_or(Datum::null());
        // SAFETY: the caller's promise.
        let tuple = unsafe { pg_sys::SearchSysCache(cache as i32, key(0), key(1), key(2), key(3)) };
        (!tuple.is_null()).then(|| Self { tuple })
    }

    /// # Safety
    /// `T` is the form of the row's catalog.
    pub unsafe fn form<T>(&self) -> &T {
        // SAFETY: the caller's promise.
        unsafe { &*pg_sys::heap_tuple_get_struct::<T>(self.tuple) }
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
