//! What `cardest_configure` has set for a table.

use super::catalog::as_keeper;
use super::rows;
use crate::pg::executor::spi::{self, Fields};
use pgrx::pg_sys::Oid;

#[derive(Default)]
pub struct Options {
    pub sample_rows: Option<u32>,
    pub block_share: Option<f64>,
    /// If the table has been analyzed, the `Request::setting` of that analysis.
    pub last_setting: Option<Option<u32>>,
}

pub fn of(table: Oid) -> Options {
    const OPTIONS: &str = "
        SELECT o.sample_rows, o.block_share, s.relid IS NOT NULL, s.sample_rows
        FROM (SELECT $1) t (relid)
        LEFT JOIN cardest.options o ON o.relation = t.relid LEFT JOIN cardest.synopses s ON s.relid = t.relid";
    let options = |row: Fields| {
        let rows = |column| row.optional::<i32>(column).map(i32::unsigned_abs);
        Options {
            sample_rows: rows(1),
            block_share: row.optional(2),
            last_setting: row.get::<bool>(3).then(|| rows(4)),
        }
    };
    as_keeper(|| spi::query(OPTIONS, &[table.into()], options)).pop().unwrap_or_default()
}

pub fn are_set(table: Oid) -> bool {
    let options = of(table);
    options.sample_rows.is_some() || options.block_share.is_some()
}

/// Replaces the options of a locked table.
pub fn set(table: Oid, sample_rows: Option<i32>, block_share: Option<f64>) {
    as_keeper(|| {
        rows::options().delete("relation = $1", &[table.into()]);
        if sample_rows.is_some() || block_share.is_some() {
            rows::options().insert(&[table.into(), sample_rows.into(), block_share.into()]);
        }
    });
}
