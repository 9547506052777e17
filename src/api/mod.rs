//! The SQL functions, views and settings. `sql/` declares them.

#![allow(unsafe_code, reason = "pg_extern generates the C entry points")]

mod analysis;
mod compare;
mod decisions;
mod exclusions;
mod explain;
#[cfg(feature = "pg18")]
pub mod explain_option;
mod joins;
mod sample;
mod sealed;
mod steps;
mod train;
mod upkeep;
mod views;
mod watch;

use crate::pg::errors::relay::relaying_errors;
use crate::pg::errors::report::Message;
use crate::store::repair::repairing;
use pgrx::PgSqlErrorCode;

/// Runs the body of a function that writes synopses.
fn writing<T>(work: impl Fn() -> T) -> T {
    relaying_errors(|| repairing(work))
}

fn invalid(text: impl Into<String>) -> Message {
    Message::new(PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE, text)
}

fn required<T>(value: Option<T>, name: &str) -> T {
    let missing = || {
        Message::new(PgSqlErrorCode::ERRCODE_NULL_VALUE_NOT_ALLOWED, format!("{name} must not be null"))
            .raise()
    };
    value.unwrap_or_else(missing)
}
