//! Runs the extension's own SQL. Every value from a user travels as a parameter.

use pgrx::datum::DatumWithOid;
use pgrx::pg_sys::{self, Datum};
use pgrx::{FromDatum, IntoDatum};
use std::ffi::{CString, c_char};

/// One row of a result.
pub struct Fields {
    tuple: pg_sys::HeapTuple,
    descriptor: pg_sys::TupleDesc,
}

impl Fields {
    /// The value of a column, numbered from 1.
    pub fn optional<T: IntoDatum + FromDatum>(&self, column: usize) -> Option<T> {
        let mut is_null = false;
        // SAFETY: `query` keeps the row while it is read, and the conversion checks the type.
        let value = unsafe {
            let datum = pg_sys::SPI_getbinval(self.tuple, self.descriptor, column as i32, &mut is_null);
            T::try_from_datum(datum, is_null, pg_sys::SPI_gettypeid(self.descriptor, column as i32))
        };
        value.unwrap_or_else(|error| panic!("unexpected result of an internal query: {error}"))
    }

    pub fn columns(&self) -> usize {
        // SAFETY: `query` keeps the descriptor while the row is read.
        unsafe { (*self.descriptor).natts as usize }
    }

    /// They are valid for as long as the row is.
    pub fn values(&self) -> Vec<DatumWithOid<'_>> {
        // SAFETY: each column's datum with its own type.
        let value = |column: i32| unsafe {
            let (mut is_null, kind) = (false, pg_sys::SPI_gettypeid(self.descriptor, column));
            let datum = pg_sys::SPI_getbinval(self.tuple, self.descriptor, column, &mut is_null);
            if is_null { DatumWithOid::null_oid(kind) } else { DatumWithOid::new(datum, kind) }
        };
        (1..=self.columns() as i32).map(value).collect()
    }

    pub fn get<T: IntoDatum + FromDatum + Default>(&self, column: usize) -> T {
        self.optional(column).unwrap_or_default()
    }
}

/// Runs a statement and maps its rows to values that own their memory. As with the catalogs, it sees
/// all that is committed now, whatever the transaction's isolation level.
pub fn query<T>(sql: &str, arguments: &[DatumWithOid], read: impl Fn(Fields) -> T) -> Vec<T> {
    let mut rows = Vec::new();
    for_each_row(sql, arguments, &mut |fields| rows.push(read(fields)));
    rows
}

fn for_each_row(sql: &str, arguments: &[DatumWithOid], read: &mut dyn FnMut(Fields)) {
    let text = CString::new(sql).expect("SQL without a zero byte");
    let mut types: Vec<_> = arguments.iter().map(DatumWithOid::oid).collect();
    let (mut values, nulls): (Vec<Datum>, Vec<c_char>) = (arguments.iter())
        .map(|argument| match argument.datum() {
            Some(datum) => (datum.sans_lifetime(), b' ' as c_char),
            None => (Datum::null(), b'n' as c_char),
        })
        .unzip();
    // SAFETY: the usual sequence of SPI, which cleans up after an error.
    unsafe {
        pg_sys::SPI_connect();
        let plan = pg_sys::SPI_prepare(text.as_ptr(), types.len() as i32, types.as_mut_ptr());
        let (snapshot, none) = (pg_sys::GetLatestSnapshot(), std::ptr::null_mut());
        let status = pg_sys::SPI_execute_snapshot(
            plan,
            values.as_mut_ptr(),
            nulls.as_ptr(),
            snapshot,
            none,
            false,
            true,
            0,
        );
        assert!(status > 0, "an internal query failed with status {status}");
        if let Some(table) = pg_sys::SPI_tuptable.as_ref() {
            let fields = |row| Fields { tuple: *table.vals.add(row), descriptor: table.tupdesc };
            (0..table.numvals as usize).map(fields).for_each(read);
        }
        pg_sys::SPI_finish();
    }
}

pub fn execute(sql: &str, arguments: &[DatumWithOid]) {
    query(sql, arguments, drop);
}
