//! Memory that is set aside for reporting that there is none.

use std::cell::Cell;
use std::ffi::c_void;

/// Raising an error allocates, in Rust and in the server, whose allocator asks for a megabyte before it gives up.
/// The reserve is never touched, so it takes only address space.
const RESERVE_BYTES: usize = 2 << 20;

thread_local! {
    static RESERVE: Cell<*mut c_void> = const { Cell::new(std::ptr::null_mut()) };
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
