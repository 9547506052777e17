//! Memory that all of the server's processes share.

use pgrx::{pg_guard, pg_sys};
use std::ffi::CStr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// A value without pointers. It is each process's own unless the library is in `shared_preload_libraries`.
pub struct Shared<T> {
    name: &'static CStr,
    value: AtomicPtr<T>,
}

impl<T: Default + Sync> Shared<T> {
    pub const fn new(name: &'static CStr) -> Self {
        Self { name, value: AtomicPtr::new(std::ptr::null_mut()) }
    }

    pub fn get(&self) -> &T {
        if self.value.load(Relaxed).is_null() {
            self.value.store(Box::into_raw(Box::default()), Relaxed);
        }
        // SAFETY: initialized above or by `attach`, and never freed while this process lives.
        unsafe { &*self.value.load(Relaxed) }
    }
}

pub trait Region: Sync {
    fn request(&self);
    fn attach(&self);
}

impl<T: Default + Sync> Region for Shared<T> {
    fn request(&self) {
        // SAFETY: called from the hook that is for this.
        unsafe { pg_sys::RequestAddinShmemSpace(size_of::<T>()) }
    }

    fn attach(&self) {
        let mut exists = false;
        // SAFETY: memory of this size, aligned to a cache line. The postmaster is alone when it makes it.
        unsafe {
            let value = pg_sys::ShmemInitStruct(self.name.as_ptr(), size_of::<T>(), &mut exists).cast::<T>();
            if !exists {
                value.write(T::default());
            }
            self.value.store(value, Relaxed);
        }
    }
}

type Hook = Option<unsafe extern "C-unwind" fn()>;

/// The regions, and the earlier hooks for requesting and for attaching.
static INSTALLED: OnceLock<(Vec<&'static dyn Region>, [Hook; 2])> = OnceLock::new();

/// Whether other processes see the regions, as they do if the library is in `shared_preload_libraries`.
pub fn is_shared() -> bool {
    INSTALLED.get().is_some()
}

/// Call it while the library is being preloaded.
pub fn install(regions: Vec<&'static dyn Region>) {
    // SAFETY: called once, in the postmaster.
    INSTALLED.get_or_init(|| unsafe {
        let request = (&raw mut pg_sys::shmem_request_hook).replace(Some(request));
        (regions, [request, (&raw mut pg_sys::shmem_startup_hook).replace(Some(attach))])
    });
}

#[pg_guard]
unsafe extern "C-unwind" fn request() {
    let Some((regions, earlier)) = INSTALLED.get() else { return };
    // SAFETY: another module's hook.
    earlier[0].inspect(|earlier| unsafe { earlier() });
    regions.iter().for_each(|region| region.request());
}

#[pg_guard]
unsafe extern "C-unwind" fn attach() {
    let Some((regions, earlier)) = INSTALLED.get() else { return };
    // SAFETY: another module's hook.
    earlier[1].inspect(|earlier| unsafe { earlier() });
    regions.iter().for_each(|region| region.attach());
}
