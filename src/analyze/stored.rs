//! Reads the synopses of earlier analyses, and never waits for their tables.

use crate::pg::catalog::relation::Lock;
use crate::store::cache;
use crate::store::synopsis::Synopsis;
use cardest_core::build::{DegreeCounter, Layout};
use cardest_core::codec::verify;
use cardest_core::synopsis::{PartId, Table};
use cardest_core::value::ColumnId;
use pgrx::pg_sys::Oid;

pub fn with_synopsis<T>(table: Oid, read: impl FnOnce(&Synopsis) -> Option<T>) -> Option<T> {
    // A command that waits for the analysis's own lock keeps even that transaction from a new, weaker one.
    let _lock = Lock::Read.try_hold(table).or_else(|| Lock::Analyze.try_hold(table))?;
    cache::synopsis(table).and_then(|synopsis| read(&synopsis))
}

/// Whether the synopsis has just the columns and every key of `layout`, with sound checksums.
pub fn covers(synopsis: &Synopsis, layout: &Layout) -> bool {
    let table = synopsis.stored_table();
    let has_column =
        |id| synopsis.columns.get(id).is_some() && table.read(PartId::Column(id), verify).is_some();
    let has_key = |key| {
        let number = table.manifest.key_number(&layout.key_columns(key));
        number.is_some_and(|number| {
            table.is_whole() || table.read(PartId::Degrees(number as u16), verify).is_some()
        })
    };
    synopsis.columns.iter().count() == layout.columns.len()
        && layout.columns.iter().all(|column| has_column(column.id))
        && (0..layout.keys.len()).all(has_key)
}

/// Adds the rows of a stored table to `counter`.
pub fn count_key(table: &Table, key: &[ColumnId], counter: &mut DegreeCounter) -> Option<()> {
    if table.is_whole() {
        table.row_hashes(key)?.into_iter().flatten().for_each(|hash| counter.add(hash, 1));
    } else {
        counter.merge(&table.degrees(key)?);
    }
    Some(())
}
