//! Fragments of rows that were gathered while planning.

use super::fragment::Fragment;
use crate::pg::catalog::relation::Column;
use crate::pg::values::numeric;
use crate::pg::values::types::Family;
use crate::store::synopsis::{Blobs, Columns, TableHost};
use cardest_core::auto::{Assumed, Input};
use cardest_core::build::ColumnBuffer;
use cardest_core::derive::{Rows, Values};
use cardest_core::graph::Relation;
use cardest_core::synopsis::{KeyInfo, Table};
use cardest_core::util::memo::name_of;
use cardest_core::util::recent::recent;
use pgrx::pg_sys::Oid;
use std::rc::Rc;

pub fn values(column: &Column, buffer: &ColumnBuffer) -> Values {
    Values::new(column.value_type.kind, buffer, numeric::position)
}

/// The same for the same numbers and types.
pub fn name_of_columns(columns: &[Column]) -> u64 {
    name_of(columns.iter().flat_map(|Column { number, value_type }| {
        let Family(_, collation) = value_type.family();
        [*number as u64, value_type.base.to_u32().into(), collation.to_u32().into()]
    }))
}

/// `id` names the rows and `columns`, which are theirs. The size is for `recent`.
pub fn table(id: u64, columns: &[Column], rows: &Rows, keys: Vec<KeyInfo>) -> Option<(Table, usize)> {
    let host = TableHost::new(Oid::INVALID, id, Blobs::InMemory(Rc::default()), Columns::of_table(columns));
    let ids: Vec<i16> = columns.iter().map(|column| column.number).collect();
    // Hashes and indexes come to about twice the values.
    Some((rows.to_table(id, &ids, keys, host)?, 3 * rows.bytes()))
}

pub fn of_table(table: Rc<Table>, columns: &[Column], assumed: Assumed) -> Fragment {
    let input = Input { relation: Relation::unfiltered(table), assumed };
    Fragment { input, columns: Columns::of_table(columns), synopsis: None, is_private: false }
}

pub fn fragment(columns: &[Column], rows: &Rows) -> Option<Fragment> {
    let id = name_of([name_of_columns(columns), rows.name(), rows.is_exact.into()]);
    let table = recent(id, || table(id, columns, rows, Vec::new()))?;
    let unevaluated = if rows.total() < rows.len() as f64 { rows.total() / rows.len() as f64 } else { 1.0 };
    Some(of_table(table, columns, Assumed { unevaluated, is_provable: false, ..Assumed::NOTHING }))
}
