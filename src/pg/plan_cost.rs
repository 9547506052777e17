//! Changes the cost that a finished plan shows to the plan cache.
//!
//! It is done after the planner has returned, because that decides on JIT compilation by the same number.

use pgrx::pg_sys;
use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::sync::OnceLock;

static EARLIER: OnceLock<pg_sys::planner_hook_type> = OnceLock::new();

thread_local! {
    static FACTOR: Cell<f64> = const { Cell::new(1.0) };
}

// An error may jump over the frame that calls it, which therefore holds nothing with a destructor.
unsafe extern "C-unwind" {
    fn standard_planner(
        query: *mut pg_sys::Query,
        text: *const c_char,
        options: c_int,
        parameters: pg_sys::ParamListInfo,
    ) -> *mut pg_sys::PlannedStmt;
}

pub fn install() {
    // SAFETY: called once, when the library is loaded.
    EARLIER.get_or_init(|| unsafe { (&raw mut pg_sys::planner_hook).replace(Some(planner_hook)) });
}

/// Applies to the plan whose top query level has just got its final paths.
pub fn multiply_by(factor: f64) {
    FACTOR.set(factor);
}

unsafe extern "C-unwind" fn planner_hook(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    FACTOR.set(1.0);
    // SAFETY: the planner's arguments, passed on unchanged, and its result.
    unsafe {
        let planned =
            EARLIER.get().copied().flatten().unwrap_or(standard_planner)(query, text, options, parameters);
        (*(*planned).planTree).total_cost *= FACTOR.replace(1.0);
        planned
    }
}
