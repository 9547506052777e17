//! Keeps errors and panics that arise while planning from the user's query.
//!
//! A subtransaction would make a standby's conflict fatal, so none is taken. Guarded work runs under a
//! resource owner of its own instead, and an error is cleaned up as the server's background processes do
//! it. That is enough only because the work never runs a user's code: see `allow_list`.

use super::error::{caught, ends_the_statement, report_of, without_backtrace};
use pgrx::pg_sys::panic::{CaughtError, ErrorReport};
use pgrx::{PgLogLevel, PgSqlErrorCode, pg_sys};
use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, resume_unwind};

thread_local! {
    /// One for each depth of guards. An inner one serves every call until the outermost guard ends.
    static OWNERS: RefCell<Vec<pg_sys::ResourceOwner>> = const { RefCell::new(Vec::new()) };
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    /// Set while `unguarded` runs, and left set by an error in it.
    static IS_UNGUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Whether guarded work is running. Queries that the server plans meanwhile get no help.
pub fn is_in_guard() -> bool {
    DEPTH.get() > 0
}

/// Runs `work` for the server. A panic is logged and goes no further, and PostgreSQL's own errors pass.
///
/// # Safety
/// No frame between the caller and the server's own has a destructor.
pub(super) unsafe fn at_boundary(work: impl FnOnce()) {
    unsafe extern "C-unwind" {
        fn ProcessInterrupts();
    }
    let error = match caught(work).map_err(|error| *error) {
        Ok(()) => return,
        Err(panic @ CaughtError::RustPanic { .. }) => return log(&panic),
        Err(error) => error,
    };
    let report = without_backtrace(error);
    // SAFETY: the caller's promise. A standby repeats its cancel every few milliseconds. One that arrived while
    // the first was unwinding would end the connection once that is idle, so it is raised in its place.
    unsafe {
        if (&raw const pg_sys::QueryCancelPending).read_volatile() != 0 {
            ProcessInterrupts();
        }
        pg_sys::panic::pgrx_extern_c_guard(AssertUnwindSafe(|| resume_unwind(report)))
    }
}

/// Runs work that should not fail. If it does, the server's log says why, and the result is `None`.
pub fn guarded<T>(work: impl FnOnce() -> T) -> Option<T> {
    recovering(work).map_err(|error| log(&error)).ok()
}

/// Runs work that may well fail on sampled values. The error would show them, so it is dropped.
pub fn sandboxed<T>(work: impl FnOnce() -> T) -> Option<T> {
    match recovering(work).map_err(|error| *error) {
        Err(panic @ CaughtError::RustPanic { .. }) => panic.rethrow(),
        outcome => outcome.ok(),
    }
}

/// Runs a step of the planner's own, which it would take without us too. That may run a user's code, so its
/// errors pass every guard.
pub fn unguarded<T>(work: impl FnOnce() -> T) -> T {
    let before = IS_UNGUARDED.replace(true);
    let result = work();
    IS_UNGUARDED.set(before);
    result
}

/// Raises the server's error if the stack is nearly used up, or the statement was cancelled.
pub fn check_stack() {
    pgrx::check_for_interrupts!();
    // SAFETY: only checks.
    unsafe { pg_sys::check_stack_depth() }
}

fn log(error: &CaughtError) {
    let text = format!("cardest stepped aside after an internal error: {}", report_of(error).message());
    ErrorReport::new(PgSqlErrorCode::ERRCODE_INTERNAL_ERROR, text, "cardest")
        .report(PgLogLevel::LOG_SERVER_ONLY);
}

/// A lock's timeout is the user's, and a lack of memory can strike halfway through any change to a cache.
fn needs_rollback(error: &CaughtError) -> bool {
    use PgSqlErrorCode::{ERRCODE_LOCK_NOT_AVAILABLE, ERRCODE_OUT_OF_MEMORY};
    matches!(report_of(error).sql_error_code(), ERRCODE_LOCK_NOT_AVAILABLE | ERRCODE_OUT_OF_MEMORY)
}

fn recovering<T>(work: impl FnOnce() -> T) -> Result<T, Box<CaughtError>> {
    let depth = DEPTH.replace(DEPTH.get() + 1);
    IS_UNGUARDED.set(false);
    // SAFETY: a new owner is a child of the current one, so an error that passes leaves it to the rollback.
    let (outer, owner, holdoffs) = unsafe {
        let outer = pg_sys::CurrentResourceOwner;
        let owner = OWNERS.with_borrow_mut(|owners| {
            if owners.len() == depth {
                owners.push(pg_sys::ResourceOwnerCreate(outer, c"cardest".as_ptr()));
            }
            owners[depth]
        });
        pg_sys::CurrentResourceOwner = owner;
        (outer, owner, (pg_sys::InterruptHoldoffCount, pg_sys::QueryCancelHoldoffCount))
    };
    let outcome = caught(work);
    DEPTH.set(depth);
    // SAFETY: the owner that was current before.
    unsafe { pg_sys::CurrentResourceOwner = outer };
    if outcome.is_ok() && depth > 0 {
        return outcome;
    }
    OWNERS.with_borrow_mut(|owners| owners.truncate(depth));
    match outcome {
        Err(error) if IS_UNGUARDED.get() || ends_the_statement(&error) || needs_rollback(&error) => {
            error.rethrow()
        }
        // SAFETY: the planner holds no lightweight lock, so all that are held were taken by the work.
        Err(_) => unsafe {
            pg_sys::LWLockReleaseAll();
            #[cfg(feature = "pg15")]
            pg_sys::AbortBufferIO();
            (pg_sys::InterruptHoldoffCount, pg_sys::QueryCancelHoldoffCount) = holdoffs;
        },
        Ok(_) => {}
    }
    use pg_sys::ResourceReleasePhase::*;
    // SAFETY: the owner is no longer current. After success its locks pass to its parent.
    unsafe {
        for phase in [RESOURCE_RELEASE_BEFORE_LOCKS, RESOURCE_RELEASE_LOCKS, RESOURCE_RELEASE_AFTER_LOCKS] {
            pg_sys::ResourceOwnerRelease(owner, phase, outcome.is_ok(), false);
        }
        pg_sys::ResourceOwnerDelete(owner);
    }
    outcome
}
