//! Runs the extension's own SQL. Every value from a user travels as a parameter.

use pgrx::datum::DatumWithOid;
use pgrx::spi::{SpiHeapTupleData, SpiResult};
use pgrx::{FromDatum, IntoDatum, Spi};

/// One row of a result.
pub struct Fields<'a, 'conn>(&'a SpiHeapTupleData<'conn>);

impl Fields<'_, '_> {
    /// The value of a column, numbered from 1.
    pub fn optional<T: IntoDatum + FromDatum>(&self, column: usize) -> Option<T> {
        checked(self.0.get(column))
    }

    pub fn get<T: IntoDatum + FromDatum + Default>(&self, column: usize) -> T {
        self.optional(column).unwrap_or_default()
    }
}

/// Runs a statement that sees this transaction's earlier writes, and maps its rows.
pub fn query<T>(sql: &str, arguments: &[DatumWithOid], read: impl Fn(Fields) -> T) -> Vec<T> {
    Spi::connect_mut(|client| {
        checked(client.update(sql, None, arguments)).map(|row| read(Fields(&row))).collect()
    })
}

pub fn execute(sql: &str, arguments: &[DatumWithOid]) {
    checked(Spi::run_with_args(sql, arguments));
}

/// PostgreSQL raises its own errors, so what is left is a mistake in our SQL.
fn checked<T>(result: SpiResult<T>) -> T {
    result.unwrap_or_else(|error| panic!("unexpected result of an internal query: {error}"))
}

/// Runs a SELECT in the calling statement's snapshot, which also works on a standby.
pub fn read<T>(sql: &str, arguments: &[DatumWithOid], read: impl Fn(Fields) -> T) -> Vec<T> {
    Spi::connect(|client| {
        checked(client.select(sql, None, arguments)).map(|row| read(Fields(&row))).collect()
    })
}
