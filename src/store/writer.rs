//! Stores synopses, and forgets them.

use super::catalog::{Catalog, as_keeper};
use super::descriptor::Descriptor;
use super::rows::{self, Rows};
use super::synopsis::Blobs;
use super::{cache, cleanup, frame_files, names};
use crate::pg::catalog::counters::now;
use crate::pg::catalog::relation::{Relation, invalidate};
use crate::pg::executor::spi::Fields;
use crate::pg::process::memory::ScratchMemory;
use cardest_core::codec;
use cardest_core::synopsis::PartId;
use cardest_core::util::hash::Map;
use pgrx::datum::TimestampWithTimeZone;
use pgrx::pg_sys::{ItemPointerData, Oid};

/// Replaces a table's synopsis, part by part, and leaves a part that is the same as it is.
/// The table's lock keeps other writers out.
pub struct Writer {
    table: Oid,
    /// A temporary table's parts stay in memory, so that none outlives the session.
    in_memory: Option<Map<PartId, Vec<u8>>>,
    parts: Rows,
    /// The stored parts that have not been written again: the place and the columns of each.
    earlier: Map<(i16, i16), (ItemPointerData, Vec<i16>)>,
    bytes: usize,
}

impl Writer {
    /// `is_unlogged` if any of the rows are an unlogged table's.
    pub fn begin(relation: &Relation, is_unlogged: bool) -> Self {
        let table = relation.oid();
        let (parts, earlier) = as_keeper(|| {
            let (parts, was_stored) = (rows::parts(is_unlogged), delete_all_but_parts(table));
            for twin in rows::all_parts().filter(|&twin| was_stored && twin != parts) {
                twin.delete("relid = $1", &[table.into()]);
            }
            let describe = |row: &Fields| ((row.get(1), row.get(2)), row.get(3));
            (parts, parts.select("sort, number, columns", "relid = $1", &[table.into()], describe))
        });
        let earlier =
            earlier.into_iter().map(|(position, (part, columns))| (part, (position, columns))).collect();
        Self { table, in_memory: relation.is_temporary().then(Map::default), parts, earlier, bytes: 0 }
    }

    /// `columns` are those whose values went into the part. It is deleted if one of them is dropped.
    pub fn add(&mut self, part: PartId, blob: Vec<u8>, columns: Vec<i16>) {
        self.bytes += blob.len();
        if let Some(parts) = &mut self.in_memory {
            parts.insert(part, blob);
            return;
        }
        let (sort, number) = part.to_stored();
        ScratchMemory::new().run(|| {
            if let Some((position, earlier_columns)) = self.earlier.remove(&(sort, number)) {
                let stored = Catalog::find().and_then(|catalog| catalog.part(self.table, part).ok()?);
                if earlier_columns == columns && stored.is_some_and(|stored| stored.1 == blob) {
                    return;
                }
                self.parts.delete_at(position);
            }
            self.parts.insert(&[self.table.into(), sort.into(), number.into(), blob.into(), columns.into()]);
        });
    }

    /// Returns the stored size.
    pub fn finish(mut self, descriptor: &Descriptor) -> usize {
        self.add(PartId::Addendum, descriptor.encode_addendum(), Vec::new());
        for (position, _) in self.earlier.into_values() {
            self.parts.delete_at(position);
        }
        let blob = codec::encode(descriptor);
        let bytes = self.bytes + blob.len();
        if let Some(parts) = self.in_memory {
            cache::keep_temporary(self.table, Some((descriptor.clone(), Blobs::InMemory(parts.into()))));
        } else {
            let partitions: Vec<Oid> =
                descriptor.partitions.iter().map(|partition| partition.oid.into()).collect();
            let setting = descriptor.request.setting.map(|rows| rows as i32);
            let (table, time, size) =
                (self.table.into(), TimestampWithTimeZone::try_from(now()).ok(), bytes as i64);
            rows::synopses().insert(&[
                table,
                blob.into(),
                time.into(),
                size.into(),
                partitions.into(),
                setting.into(),
            ]);
            names::note_analysis(self.table, setting);
        }
        invalidate(self.table);
        bytes
    }
}

/// Returns whether the table had a stored synopsis.
fn delete_all_but_parts(table: Oid) -> bool {
    let was_stored = rows::synopses().delete("relid = $1", &[table.into()]);
    if was_stored {
        cleanup::forget_models(&[table]);
    }
    cache::keep_temporary(table, None);
    frame_files::remove_table_at_commit(table);
    was_stored
}

/// Drops the synopses of locked tables, and withdraws the merged ones that hold their rows.
pub fn forget(tables: &[Oid]) {
    as_keeper(|| {
        for &table in tables {
            delete_all_but_parts(table);
            invalidate(table);
        }
        for parts in rows::all_parts() {
            parts.delete("relid = ANY ($1)", &[tables.to_vec().into()]);
        }
        rows::known_joins().delete_unlocked("relid = ANY ($1)", tables);
        names::forget_analyses(tables);
        cleanup::withdraw("partitions && $1", tables);
    });
    Catalog::find().inspect(Catalog::invalidate);
}
