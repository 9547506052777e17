//! Memory that all of the server's processes share.

use pgrx::{pg_guard, pg_sys};
use std::sync::OnceLock;

pub trait Region: Sync {
    fn request(&self);
    fn attach(&self);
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
