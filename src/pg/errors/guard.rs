//! Keeps errors and panics that arise while planning from the user's query.
//!
//! A subtransaction would make a standby's conflict fatal, so none is taken. Guarded work runs under a resource
//! owner of its own instead, and an error is cleaned up as the server's background processes do it. That is enough for
//! the code that `calls` admits. Should other code run all the same, only a rollback can clean up after its error. The
//! guard sees that from the state of the session, and lets the error through.

use super::relay::{Raised, caught_with_callback, intercept};
use super::report::{caught, ends_the_statement, report_of, tells_of_corruption, wrapped};
use super::reserve::secure_reserve;
use crate::pg::storage::mapping::bad_reads;
use pgrx::pg_sys::panic::{CaughtError, ErrorReport};
use pgrx::{PgLogLevel, PgSqlErrorCode, pg_sys};
use std::cell::{Cell, RefCell};
use std::ffi::c_void;

thread_local! {
    /// One for each depth of guards. An inner one serves every call until the outermost guard ends.
    static OWNERS: RefCell<Vec<pg_sys::ResourceOwner>> = const { RefCell::new(Vec::new()) };
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    /// As it was when the outermost guard began.
    static SESSION: Cell<Option<SessionState>> = const { Cell::new(None) };
    /// Whether the error that is on its way must pass every guard.
    static MUST_PASS: Cell<bool> = const { Cell::new(false) };
}

/// Whether guarded work is running. Queries that the server plans meanwhile get no help.
pub fn is_in_guard() -> bool {
    DEPTH.get() > 0
}

/// Runs `work` for the server, unless memory has run out. A panic is logged and goes no further, and errors pass
/// as they were raised.
///
/// # Safety
/// No frame between the caller and the server's own has a destructor.
pub(in crate::pg) unsafe fn at_boundary(work: impl FnOnce()) {
    if let Some(Err(raised)) = secure_reserve().then(|| intercept(work)) {
        // SAFETY: the caller's promise.
        unsafe { leave_by(raised) }
    }
}

/// # Safety
/// As for `at_boundary`.
#[cold]
unsafe fn leave_by(raised: Raised) {
    unsafe extern "C-unwind" {
        fn ProcessInterrupts();
    }
    // SAFETY: the caller's promise. A standby repeats its cancel every few milliseconds. One that arrived while
    // the first was unwinding would end the connection once that is idle, so it is raised in its place.
    unsafe {
        if matches!(*raised.error, CaughtError::RustPanic { .. }) {
            return pg_sys::panic::pgrx_extern_c_guard(move || log(&raised.error));
        }
        if (&raw const pg_sys::QueryCancelPending).read_volatile() != 0 {
            ProcessInterrupts();
        }
        pg_sys::panic::pgrx_extern_c_guard(|| raised.rethrow())
    }
}

/// Runs work that should not fail. If it does, the server's log says why, and the result is `None`.
pub fn guarded<T>(work: impl FnOnce() -> T) -> Option<T> {
    let before = bad_reads();
    match recovering(work) {
        // A scratch file was removed meanwhile.
        _ if bad_reads() != before => None,
        // Work that goes on without the reserve could not report the next failure.
        Err(error) if is_out_of_memory(&error) && (is_in_guard() || !secure_reserve()) => error.rethrow(),
        outcome => outcome.map_err(|error| log(&error)).ok(),
    }
}

/// Runs work in which the server may well raise an error, as on sampled values. That would show them, so it is dropped.
pub fn sandboxed<T>(work: impl FnOnce() -> T) -> Option<T> {
    match recovering(work).map_err(|error| *error) {
        Err(CaughtError::PostgresError(_)) => None,
        Err(ours) => ours.rethrow(),
        Ok(result) => Some(result),
    }
}

/// Reads the extension's own relations. The result is `None` if that meets a damaged page.
pub(in crate::pg) fn unless_damaged<T>(read: impl FnOnce() -> T) -> Option<T> {
    recovering(read)
        .map_err(|error| {
            if !tells_of_corruption(&error) {
                error.rethrow()
            }
        })
        .ok()
}

/// Runs a step of the planner's own, which it would take without us too. That may run a user's code, so its
/// errors pass every guard.
pub fn unguarded<T>(work: impl FnOnce() -> T) -> T {
    let before = MUST_PASS.replace(true);
    let result = work();
    MUST_PASS.set(before);
    result
}

/// Raises the server's error if the stack is nearly used up, or the statement was cancelled.
pub fn check_stack() {
    pgrx::check_for_interrupts!();
    // SAFETY: only checks.
    unsafe { pg_sys::check_stack_depth() }
}

fn log(error: &CaughtError) {
    let (code, text) = (report_of(error).sql_error_code(), report_of(error).message());
    let text = match is_out_of_memory(error) {
        true => "cardest stepped aside for lack of memory".into(),
        false => format!("cardest stepped aside after an internal error: {text}"),
    };
    ErrorReport::new(code, text, "cardest").report(PgLogLevel::LOG_SERVER_ONLY);
}

fn is_out_of_memory(error: &CaughtError) -> bool {
    report_of(error).sql_error_code() == PgSqlErrorCode::ERRCODE_OUT_OF_MEMORY
}

fn needs_rollback(error: &CaughtError) -> bool {
    MUST_PASS.get()
        || ends_the_statement(error)
        // A lock's timeout is the user's.
        || report_of(error).sql_error_code() == PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE
        // The server can run out of memory halfway through any change to its caches.
        || matches!(error, CaughtError::PostgresError(_)) && is_out_of_memory(error)
        || SESSION.get() != Some(SessionState::now())
}

/// What a function changes while it runs, and leaves to the rollback if it fails.
#[derive(Clone, Copy, PartialEq)]
struct SessionState {
    user: pg_sys::Oid,
    security_context: i32,
    settings_level: i32,
    subtransaction: pg_sys::SubTransactionId,
    /// With the number of times that it is on the stack.
    active_snapshot: Option<(pg_sys::Snapshot, u32)>,
    /// Nothing tells the depth of the SPI stack. But a connection resets this count, and restores it when it ends.
    spi_rows: u64,
}

impl SessionState {
    fn now() -> Self {
        let (mut user, mut security_context) = (pg_sys::Oid::INVALID, 0);
        // SAFETY: reads globals. Only a new level of settings tells the current one, and it is closed at once.
        unsafe {
            pg_sys::GetUserIdAndSecContext(&mut user, &mut security_context);
            let settings_level = pg_sys::NewGUCNestLevel();
            pg_sys::AtEOXact_GUC(true, settings_level);
            let snapshot = pg_sys::ActiveSnapshotSet().then(|| pg_sys::GetActiveSnapshot());
            Self {
                user,
                security_context,
                settings_level,
                subtransaction: pg_sys::GetCurrentSubTransactionId(),
                active_snapshot: snapshot.map(|snapshot| (snapshot, (*snapshot).active_count)),
                spi_rows: pg_sys::SPI_processed,
            }
        }
    }
}

/// Every language and SPI add a callback of their own, so one that is called before ours tells that such code runs.
unsafe extern "C-unwind" fn note_foreign_code(_: *mut c_void) {
    // SAFETY: the stack has our frame at least. Ours are known by this argument.
    if unsafe { (*pg_sys::error_context_stack).arg } != guard_identity() {
        MUST_PASS.set(true);
    }
}

fn guard_identity() -> *mut c_void {
    DEPTH.with(|depth| depth.as_ptr().cast())
}

/// Runs the work of the outermost guard, and then tells whether its error needs a rollback.
fn watching_the_session(work: &mut dyn FnMut()) -> (Result<(), Box<CaughtError>>, bool) {
    // SAFETY: a count that no statement reaches, and that is restored. The callback does not follow its argument.
    unsafe {
        let spi_rows = (&raw mut pg_sys::SPI_processed).replace(u64::MAX);
        SESSION.set(Some(SessionState::now()));
        let outcome = caught_with_callback(note_foreign_code, guard_identity(), work);
        let must_pass = outcome.as_ref().is_err_and(|error| needs_rollback(error));
        pg_sys::SPI_processed = spi_rows;
        (outcome, must_pass)
    }
}

fn recovering<T>(work: impl FnOnce() -> T) -> Result<T, Box<CaughtError>> {
    wrapped(work, run_recovering)
}

fn run_recovering(work: &mut dyn FnMut()) -> Result<(), Box<CaughtError>> {
    let depth = DEPTH.get();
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
    DEPTH.set(depth + 1);
    MUST_PASS.set(false);
    let (outcome, must_pass) = if depth == 0 {
        watching_the_session(work)
    } else {
        let outcome = caught(work);
        let must_pass = outcome.as_ref().is_err_and(|error| needs_rollback(error));
        (outcome, must_pass)
    };
    DEPTH.set(depth);
    MUST_PASS.set(must_pass);
    // SAFETY: the owner that was current before.
    unsafe { pg_sys::CurrentResourceOwner = outer };
    if outcome.is_ok() && depth > 0 {
        return outcome;
    }
    OWNERS.with_borrow_mut(|owners| owners.truncate(depth));
    match outcome {
        Err(error) if must_pass => error.rethrow(),
        // SAFETY: the planner holds no lightweight lock, so all that are held were taken by the work.
        Err(_) => unsafe {
            pg_sys::LWLockReleaseAll();
            abort_reads();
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

/// In versions 16 and 17, the resource owner does all of it.
fn abort_reads() {
    // SAFETY: as in AbortTransaction, once the lightweight locks are released.
    #[cfg(feature = "pg15")]
    unsafe {
        pg_sys::AbortBufferIO()
    };
    #[cfg(feature = "pg18")]
    {
        unsafe extern "C-unwind" {
            fn pgaio_error_cleanup();
        }
        // SAFETY: as above.
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| pgaio_error_cleanup()) }
    }
}
