//! Tells whether a planning has run a user's function or asked a foreign server, and so must not be repeated.
//!
//! Such code can come from any definition of a table, where the query does not show it. But the server asks
//! `needs_fmgr_hook` about every function that is not built in, before it calls or inlines it.

use crate::pg::nodes::fingerprint::is_users_function;
use pgrx::pg_sys::{self, Oid};
use std::cell::Cell;
use std::sync::OnceLock;

static EARLIER: OnceLock<pg_sys::needs_fmgr_hook_type> = OnceLock::new();

thread_local! {
    static USES: Cell<u32> = const { Cell::new(0) };
}

pub fn install() {
    // SAFETY: called once, when the library is loaded.
    EARLIER.get_or_init(|| unsafe { (&raw mut pg_sys::needs_fmgr_hook).replace(Some(function_hook)) });
}

/// A number that changes with each use of such code.
pub fn uses() -> u32 {
    USES.get()
}

pub fn note_use() {
    USES.set(USES.get().wrapping_add(1));
}

unsafe extern "C-unwind" fn function_hook(function: Oid) -> bool {
    // SAFETY: the server has just read the function's row itself. This frame has no destructor for an error to skip.
    unsafe {
        if is_users_function(function) {
            note_use();
        }
        EARLIER.get().copied().flatten().is_some_and(|earlier| earlier(function))
    }
}
