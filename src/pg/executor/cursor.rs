//! Streams the rows of a join of tables, as the caller's own query would return them.

use crate::pg::catalog::relation::{Column, Relation, RelationKind};
use crate::pg::process::memory::ScratchMemory;
use crate::pg::storage::tuple::TupleReader;
use pgrx::pg_sys::{self, Oid};
use std::ffi::{CStr, CString, c_char};

const BATCH_ROWS: i64 = 1000;

/// A column of one of a query's tables, which are numbered from zero.
pub type TableColumn = (usize, i16);

/// An inner join. Names from the catalogs are quoted, and stay in the database's encoding.
pub struct JoinQuery {
    text: CString,
    columns: Vec<Column>,
}

impl JoinQuery {
    /// Selects `columns` from the locked `tables` where the two columns of each pair in `on` are equal.
    pub fn new(tables: &[Oid], columns: &[(usize, Column)], on: &[[TableColumn; 2]]) -> Option<Self> {
        let quoted = |name: *const c_char| {
            // SAFETY: catalog lookups of locked tables and their columns. Quoting returns a C string.
            (!name.is_null()).then(|| unsafe { CStr::from_ptr(pg_sys::quote_identifier(name)) }.to_bytes())
        };
        let column = |(table, number): TableColumn| {
            // SAFETY: as above.
            Some(
                [
                    format!("t{table}.").as_bytes(),
                    quoted(unsafe { pg_sys::get_attname(tables[table], number, true) })?,
                ]
                .concat(),
            )
        };
        let table = |(position, &oid): (usize, &Oid)| {
            // SAFETY: as above.
            let (schema, name) = unsafe {
                (pg_sys::get_namespace_name(pg_sys::get_rel_namespace(oid)), pg_sys::get_rel_name(oid))
            };
            let only: &[u8] =
                if Relation::open(oid)?.kind() == RelationKind::Partitioned { b"" } else { b"ONLY " };
            Some([only, quoted(schema)?, b".", quoted(name)?, format!(" t{position}").as_bytes()].concat())
        };
        let equality = |&[left, right]: &[TableColumn; 2]| {
            Some([b" AND ".as_slice(), &column(left)?, b" = ", &column(right)?].concat())
        };
        let selected: Vec<_> = columns
            .iter()
            .map(|(table, selected_column)| column((*table, selected_column.number)))
            .collect::<Option<_>>()?;
        let from: Vec<_> = tables.iter().enumerate().map(table).collect::<Option<_>>()?;
        let conditions: Vec<_> = on.iter().map(equality).collect::<Option<_>>()?;
        let text = [
            b"SELECT ".as_slice(),
            &selected.join(&b','),
            b" FROM ",
            &from.join(&b','),
            b" WHERE true",
            &conditions.concat(),
        ]
        .concat();
        let columns = (1..).zip(columns).map(|(number, (_, column))| Column { number, ..*column }).collect();
        Some(Self { text: CString::new(text).ok()?, columns })
    }

    /// Runs the query under the statement's snapshot and the caller's privileges.
    pub fn for_each_row(&self, mut visit: impl FnMut(&mut TupleReader)) {
        let (none, options) = (std::ptr::null_mut(), pg_sys::CURSOR_OPT_NO_SCROLL as i32);
        // SAFETY: the usual sequence of SPI, which cleans up after an error. A batch's tuples have the types
        // of `columns`, since their tables are locked, and stay in place until the batch is freed.
        unsafe {
            pg_sys::SPI_connect();
            let portal = pg_sys::SPI_cursor_open_with_args(
                std::ptr::null(),
                self.text.as_ptr(),
                0,
                none,
                none.cast(),
                none.cast(),
                true,
                options,
            );
            // Hash functions of user types may leak.
            let mut scratch = ScratchMemory::new();
            let mut is_done = false;
            while !is_done {
                pg_sys::SPI_cursor_fetch(portal, true, BATCH_ROWS);
                let (batch, rows) = (pg_sys::SPI_tuptable, pg_sys::SPI_processed as usize);
                let mut reader = TupleReader::new((*batch).tupdesc, &self.columns);
                scratch.run(|| {
                    for row in 0..rows {
                        reader.point_at((**(*batch).vals.add(row)).t_data);
                        visit(&mut reader);
                    }
                });
                pg_sys::SPI_freetuptable(batch);
                is_done = rows == 0;
            }
            drop(scratch);
            pg_sys::SPI_cursor_close(portal);
            pg_sys::SPI_finish();
        }
    }
}
