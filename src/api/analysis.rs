//! `cardest_analyze` and `cardest_forget`.

use super::required;
use crate::analyze::targets::{Targets, require_owner};
use crate::analyze::{Report, analyze};
use crate::pg::access::require_writable;
use crate::pg::error::Message;
use crate::pg::relation::Lock;
use crate::pg::spi;
use crate::store::catalog::{self, as_keeper};
use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

/// The columns of `cardest_analyze` and `cardest_refresh`.
pub type ReportRow = (Oid, Option<i64>, Option<i64>, Option<i32>, Option<i64>, f64, String);

pub fn report_row(Report { table, outcome, seconds }: Report) -> ReportRow {
    let seconds = (seconds * 1000.0).round() / 1000.0;
    match outcome {
        Ok(done) => {
            let status = if done.sampled_rows as u64 == done.total_rows { "kept whole" } else { "sampled" };
            let (rows, sampled) = (done.total_rows as i64, done.sampled_rows as i64);
            (
                table,
                Some(rows),
                Some(sampled),
                Some(done.join_keys as i32),
                Some(done.stored_bytes as i64),
                seconds,
                status.into(),
            )
        }
        Err(reason) => (table, None, None, None, None, seconds, format!("skipped: {reason}")),
    }
}

fn oids(tables: Vec<Option<Oid>>) -> Vec<Oid> {
    tables.into_iter().map(|table| required(table, "a table")).collect()
}

#[pg_extern(sql = false)]
#[allow(clippy::type_complexity, reason = "pg_extern needs the columns spelt out")]
fn cardest_analyze(
    tables: Vec<Option<Oid>>,
) -> TableIterator<
    'static,
    (
        name!(relation, Oid),
        name!(total_rows, Option<i64>),
        name!(sampled_rows, Option<i64>),
        name!(join_keys, Option<i32>),
        name!(stored_bytes, Option<i64>),
        name!(seconds, f64),
        name!(status, String),
    ),
> {
    require_writable(c"cardest_analyze()");
    let targets = if tables.is_empty() { Targets::all() } else { Targets::named(oids(tables)) };
    let reports = analyze(targets);
    advise_on_preloading();
    TableIterator::new(reports.into_iter().map(report_row))
}

#[pg_extern(sql = false)]
fn cardest_forget(tables: Vec<Option<Oid>>) {
    require_writable(c"cardest_forget()");
    for table in oids(tables) {
        require_owner(table);
        Lock::Analyze.wait_for(table);
        catalog::forget(table);
    }
}

/// Gives the statement that loads the library into other connections, keeping what they load already.
fn advise_on_preloading() {
    const STATEMENT: &str = r#"
        SELECT convert_to(format('ALTER DATABASE %I SET session_preload_libraries = %s;', current_database(),
                   concat_ws(', ', (SELECT string_agg(quote_literal(btrim(library, ' "')), ', ')
                                    FROM string_to_table(current_setting('session_preload_libraries'), ',') library),
                             'cardest')), 'UTF8')
        WHERE concat_ws(',', current_setting('session_preload_libraries'), current_setting('shared_preload_libraries'),
                        current_setting('local_preload_libraries')) !~ '\mcardest\M'"#;
    if let Some(statement) = as_keeper(|| spi::query(STATEMENT, &[], |row| row.get::<Vec<u8>>(1))).pop() {
        Message::new(
            PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION,
            "cardest is not preloaded, so only this connection uses its estimates",
        )
        .hint(format!("For new connections, run as a superuser: {}", String::from_utf8_lossy(&statement)))
        .notice();
    }
}
