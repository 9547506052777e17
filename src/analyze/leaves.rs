//! The leaves of a partitioned table, and which of them a refresh need not open.

use crate::pg::catalog::relation::blocks_of_file;
use crate::pg::executor::spi::{self, Fields};
use crate::store::catalog::as_keeper;
use crate::store::descriptor::StorageMark;
use crate::store::family::Tree;
use crate::store::frame_files;
use crate::store::freshness::drift_between;
use crate::store::synopsis::Synopsis;
use cardest_core::util::hash::Set;
use pgrx::pg_sys::Oid;

/// A merge of this many leaves takes little longer than reading one of them.
pub const MAX_ALWAYS_MERGED_LEAVES: usize = 32;

pub struct Leaves {
    /// Ascending by OID.
    pub all: Vec<Oid>,
    untouched: Set<Oid>,
}

impl Leaves {
    pub fn of(merged: &Synopsis) -> Self {
        let all = Tree::of(merged.oid).leaves;
        let is_large = all.len() > MAX_ALWAYS_MERGED_LEAVES;
        Self { untouched: if is_large { untouched(merged) } else { Set::default() }, all }
    }

    /// Those that may have changed since the merge, or that it lacks.
    pub fn touched(&self) -> impl Iterator<Item = Oid> {
        self.all.iter().copied().filter(|leaf| !self.untouched.contains(leaf))
    }
}

/// The leaves whose rows and synopses are as the merge found them. Opening a table and its synopsis takes twenty times
/// as long as this look at its catalog row, its counters and the size of its file.
fn untouched(merged: &Synopsis) -> Set<Oid> {
    /// Only its synopsis tells whether a leaf's expressions are still those that were computed.
    const STORED: &str = "
        SELECT c.oid, relfilenode, reltuples, relpages, pg_relation_filepath(c.oid)
        FROM pg_class c JOIN cardest.synopses ON relid = c.oid
        WHERE c.oid IN (SELECT unnest($1)) AND relkind = 'r' AND stored_bytes > 0
          AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indexprs IS NOT NULL)
          AND NOT EXISTS (SELECT FROM pg_statistic_ext WHERE stxrelid = c.oid AND stxexprs IS NOT NULL)";
    let check = |row: Fields| {
        let leaf: Oid = row.get(1);
        let mark = merged.descriptor.partition(leaf.to_u32())?;
        let now = StorageMark {
            file_node: row.get::<Oid>(2).to_u32(),
            recorded_rows: row.get(3),
            recorded_blocks: row.get::<i32>(4) as u32,
            blocks: blocks_of_file(&row.get::<String>(5), mark.storage.blocks)?,
            ..StorageMark::default()
        };
        let now = now.with_counters_of(leaf);
        let is_same = now.has_rows_of(&mark.storage)
            && !drift_between(leaf, &mark.storage, mark.rows, &now).may_have_changed();
        is_same.then_some(leaf)
    };
    let merged_leaves: Vec<Oid> = merged.descriptor.partitions.iter().map(|mark| mark.oid.into()).collect();
    let mut untouched: Set<Oid> =
        as_keeper(|| spi::query(STORED, &[merged_leaves.into()], check)).into_iter().flatten().collect();
    frame_files::tables_with_complaints().for_each(|table| _ = untouched.remove(&table));
    untouched
}
