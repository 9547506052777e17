//! Makes a failed allocation an ordinary error. Rust would abort the process, and the server would restart.

use super::report::Message;
use pgrx::PgSqlErrorCode;
use std::cell::Cell;
use std::ffi::c_void;

/// Raising an error allocates, in Rust and in the server, whose allocator asks for a megabyte before it gives up.
/// The reserve is never touched, so it takes only address space.
const RESERVE_BYTES: usize = 2 << 20;

thread_local! {
    static RESERVE: Cell<*mut c_void> = const { Cell::new(std::ptr::null_mut()) };
}

pub fn install() {
    secure_reserve();
    std::alloc::set_alloc_error_hook(|request| {
        release_reserve();
        error().detail(format!("Failed on request of size {} in cardest.", request.size())).raise()
    });
}

pub(in crate::pg) fn error() -> Message {
    Message::new(PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY, "out of memory")
}

/// Whether there is memory to report the next failure with. Without it, no work may begin.
pub(in crate::pg) fn secure_reserve() -> bool {
    if RESERVE.get().is_null() {
        // SAFETY: takes any size.
        RESERVE.set(unsafe { libc::malloc(RESERVE_BYTES) });
    }
    !RESERVE.get().is_null()
}

pub(in crate::pg) fn release_reserve() {
    // SAFETY: null, or the block of `secure_reserve`, which nothing else points to.
    unsafe { libc::free(RESERVE.replace(std::ptr::null_mut())) }
}
