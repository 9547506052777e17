//! Runs a user's query so that it changes nothing and cannot take long.

use crate::pg::errors::report::{in_subtransaction, report_of};
use pgrx::{PgSqlErrorCode, pg_sys};
use std::ffi::c_int;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

static HAS_EXPIRED: AtomicBool = AtomicBool::new(false);

unsafe extern "C-unwind" {
    fn RegisterTimeout(id: c_int, handler: extern "C" fn()) -> c_int;
    fn enable_timeout_after(id: c_int, milliseconds: c_int);
    fn disable_timeout(id: c_int, keep_indicator: bool);
}

/// Runs in a signal handler, which then sets the latch.
extern "C" fn expire() {
    HAS_EXPIRED.store(true, Relaxed);
    // SAFETY: sets the flags that the server's own handler of a cancel does.
    unsafe {
        (&raw mut pg_sys::QueryCancelPending).write_volatile(1);
        (&raw mut pg_sys::InterruptPending).write_volatile(1);
    }
}

pub fn rolled_back<T>(work: impl FnOnce() -> T) -> T {
    in_subtransaction(false, work).unwrap_or_else(|error| error.rethrow())
}

/// Runs `work` in a subtransaction that is rolled back. `None` if it took longer than `limit`.
pub fn rolled_back_within<T>(limit: Duration, may_write: bool, work: impl FnOnce() -> T) -> Option<T> {
    /// Any number beyond the server's own timeouts asks for a new one.
    const NEW_TIMEOUT: c_int = 1000;
    static TIMEOUT: OnceLock<c_int> = OnceLock::new();
    struct Running(c_int);
    impl Drop for Running {
        fn drop(&mut self) {
            // SAFETY: our own timeout. Its cancel may have come too late to be served.
            unsafe {
                disable_timeout(self.0, false);
                if HAS_EXPIRED.load(Relaxed) {
                    (&raw mut pg_sys::QueryCancelPending).write_volatile(0);
                }
            }
        }
    }
    HAS_EXPIRED.store(false, Relaxed);
    let outcome = in_subtransaction(false, || {
        // SAFETY: registers a handler once. The rollback restores the transaction's mode.
        let _running = unsafe {
            let timeout = *TIMEOUT.get_or_init(|| RegisterTimeout(NEW_TIMEOUT, expire));
            pg_sys::XactReadOnly |= !may_write;
            enable_timeout_after(timeout, limit.as_millis().clamp(1, c_int::MAX as u128) as c_int);
            Running(timeout)
        };
        work()
    });
    let is_cancel = |error| report_of(error).sql_error_code() == PgSqlErrorCode::ERRCODE_QUERY_CANCELED;
    match outcome {
        Ok(result) => Some(result),
        Err(ref error) if HAS_EXPIRED.load(Relaxed) && is_cancel(error) => None,
        Err(error) => error.rethrow(),
    }
}
