//! Raising errors, and catching them outside the planner.

use super::reserve::secure_reserve;
use pgrx::pg_sys::panic::{CaughtError, ErrorReport};
use pgrx::{PgLogLevel, PgSqlErrorCode, PgTryBuilder, pg_sys};
use std::panic::AssertUnwindSafe;

/// A message in PostgreSQL's style.
pub struct Message(ErrorReport);

impl Message {
    #[track_caller]
    pub fn new(code: PgSqlErrorCode, text: impl Into<String>) -> Self {
        Self(ErrorReport::new(code, text.into(), "cardest"))
    }

    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self(self.0.set_detail(detail.into()))
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self(self.0.set_hint(hint.into()))
    }

    pub fn notice(self) {
        self.0.report(PgLogLevel::NOTICE);
    }

    /// The client does not get it.
    pub fn log(self) {
        self.0.report(PgLogLevel::LOG_SERVER_ONLY);
    }

    pub fn warn(self) {
        self.0.report(PgLogLevel::WARNING);
    }

    pub fn raise(self) -> ! {
        self.0.report(PgLogLevel::ERROR);
        unreachable!("an error does not return")
    }
}

pub(in crate::pg) fn report_of(caught: &CaughtError) -> &pg_sys::panic::ErrorReportWithLevel {
    match caught {
        CaughtError::PostgresError(report) | CaughtError::ErrorReport(report) => report,
        CaughtError::RustPanic { ereport, .. } => ereport,
    }
}

/// Whether an error is meant for the statement as a whole, whatever happened to be running.
pub(in crate::pg) fn ends_the_statement(caught: &CaughtError) -> bool {
    use PgSqlErrorCode::*;
    let (code, class) = (report_of(caught).sql_error_code(), |code: PgSqlErrorCode| code as isize & 0xfff);
    [ERRCODE_OPERATOR_INTERVENTION, ERRCODE_TRANSACTION_ROLLBACK].map(class).contains(&class(code))
}

/// Whether the server could not read a page, or a value that lies on several.
pub(in crate::pg) fn tells_of_corruption(caught: &CaughtError) -> bool {
    use PgSqlErrorCode::{ERRCODE_DATA_CORRUPTED, ERRCODE_INDEX_CORRUPTED, ERRCODE_UNDEFINED_FILE};
    matches!(caught, CaughtError::PostgresError(report)
        if [ERRCODE_DATA_CORRUPTED, ERRCODE_INDEX_CORRUPTED, ERRCODE_UNDEFINED_FILE].contains(&report.sql_error_code()))
}

/// Gives `work` to a `wrapper` that is not generic. pgrx compiles 3 kB of error handling into each call of the server,
/// so a wrapper for each closure would add megabytes to the code that a new connection maps.
pub(in crate::pg) fn wrapped<T, E>(
    work: impl FnOnce() -> T,
    wrapper: impl FnOnce(&mut dyn FnMut()) -> Result<(), E>,
) -> Result<T, E> {
    let (mut work, mut result) = (Some(work), None);
    wrapper(&mut || result = work.take().map(|work| work()))?;
    Ok(result.expect("a wrapper that succeeds has run its work"))
}

/// Runs `work` and returns the error that it raised, if any. The caller must clean up.
pub(in crate::pg) fn caught(work: &mut dyn FnMut()) -> Result<(), Box<CaughtError>> {
    // SAFETY: an error may leave any context current, among them one that the rollback deletes.
    let context = unsafe { pg_sys::CurrentMemoryContext };
    let outcome = PgTryBuilder::new(AssertUnwindSafe(|| {
        work();
        Ok(())
    }))
    .catch_others(|error| Err(Box::new(error)))
    .execute();
    // SAFETY: the context was current before, and belongs to the caller.
    unsafe { pg_sys::CurrentMemoryContext = context };
    outcome
}

/// The same in a subtransaction, which is rolled back after an error, and otherwise too unless it `commits`.
pub(in crate::pg) fn in_subtransaction<T>(
    commits: bool,
    work: impl FnOnce() -> T,
) -> Result<T, Box<CaughtError>> {
    wrapped(work, |work| run_subtransaction(commits, work))
}

fn run_subtransaction(commits: bool, work: &mut dyn FnMut()) -> Result<(), Box<CaughtError>> {
    // SAFETY: the sequence of PL/pgSQL's exception blocks.
    unsafe {
        let (owner, context) = (pg_sys::CurrentResourceOwner, pg_sys::CurrentMemoryContext);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;
        let outcome = caught(work);
        if commits && outcome.is_ok() {
            pg_sys::ReleaseCurrentSubTransaction()
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction()
        }
        (pg_sys::CurrentResourceOwner, pg_sys::CurrentMemoryContext) = (owner, context);
        outcome
    }
}

/// Runs `work`, and rolls it back if it meets a damaged page. Other errors pass.
pub fn unless_corrupt<T>(work: impl FnOnce() -> T) -> Option<T> {
    in_subtransaction(true, work)
        .map_err(|error| {
            if !tells_of_corruption(&error) {
                error.rethrow()
            }
        })
        .ok()
}

/// An error that was caught, to be reported or raised later.
pub struct Failure {
    code: PgSqlErrorCode,
    pub message: String,
    detail: Option<String>,
}

impl Failure {
    pub fn new(code: PgSqlErrorCode, message: String) -> Self {
        Self { code, message, detail: None }
    }

    /// Whether the work only gave way to another's lock.
    pub fn is_lock_conflict(&self) -> bool {
        self.code == PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE
    }

    pub fn in_partition(self, partition: pg_sys::Oid) -> Self {
        Self {
            message: format!(
                "partition {}: {}",
                crate::pg::catalog::relation::display_name(partition),
                self.message
            ),
            ..self
        }
    }

    /// This as the cause of `consequence`.
    pub fn explaining(self, consequence: String) -> Message {
        Self { message: format!("{consequence}: {}", self.message), ..self }.into_message()
    }

    pub fn raise(self) -> ! {
        self.into_message().raise()
    }

    fn into_message(self) -> Message {
        self.detail.into_iter().fold(Message::new(self.code, self.message), Message::detail)
    }
}

/// Runs `work` in a subtransaction, which is rolled back if it raises an error.
pub fn attempt<T>(work: impl FnOnce() -> T) -> Result<T, Failure> {
    in_subtransaction(true, work).map_err(|error| {
        // Work that goes on without the reserve could not report the next lack of memory.
        if ends_the_statement(&error) || !secure_reserve() {
            error.rethrow()
        }
        let report = report_of(&error);
        let (message, detail) = (report.message().into(), report.detail().map(String::from));
        Failure { code: report.sql_error_code(), message, detail }
    })
}
