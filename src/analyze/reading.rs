//! Which rows of one table a pass reads, and in what order.

use super::progress::Progress;
use crate::pg::catalog::access::as_role;
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::catalog::table_expression::Declaration;
use crate::pg::errors::report::{Failure, attempt};
use crate::pg::executor::cursor::JoinQuery;
use crate::pg::process::configuration::min_parallel_blocks;
use crate::pg::storage::heap::{Snapshot, scan_blocks};
use crate::pg::storage::tuple::{RowAddress, TupleReader};
use cardest_core::build::Layout;
use cardest_core::util::hash::{evenly_spread, mix};
use cardest_core::value::{ColumnInfo, Kind};
use pgrx::pg_sys::{Oid, SelfItemPointerAttributeNumber};
use serde::{Deserialize, Serialize};

/// `block_share` is raised as far as it takes to read this many blocks.
const MIN_SHARE_BLOCKS: f64 = 256.0;
/// A segment must outweigh the cost of merging its counts: at the default setting it has 256 MB.
const SEGMENT_PER_PARALLEL_SIZE: u32 = 32;
/// Divides evenly among one, two, three and six processes.
const MAX_SEGMENTS: u32 = 6;
const BLOCKS_PER_TICK: usize = 64;
const ROWS_PER_TICK: usize = 1024;

/// A table is read in segments, which depend on its size alone and not on who reads them.
#[derive(Clone, Serialize, Deserialize)]
pub struct Reading {
    table: u32,
    pub layout: Layout,
    /// What is kept of a sampled row: the same, and its place if expressions may need to read it again.
    pub kept: Layout,
    /// Only the rows beyond this are read.
    after: RowAddress,
    blocks: u32,
    /// Below one, the chosen blocks form two interleaved segments.
    block_share: f64,
    pub segments: usize,
}

impl Reading {
    pub fn new(relation: &Relation, layout: Layout, block_share: f64, after: RowAddress) -> Self {
        let blocks = if relation.is_heap() { relation.blocks() } else { 0 };
        let block_share = block_share.max(MIN_SHARE_BLOCKS / f64::from(blocks)).min(1.0);
        let segment_blocks = min_parallel_blocks().max(1).saturating_mul(SEGMENT_PER_PARALLEL_SIZE);
        let segments = if block_share < 1.0 {
            2
        } else {
            (blocks.saturating_sub(after.block()) / segment_blocks).clamp(1, MAX_SEGMENTS)
        };
        let mut kept = layout.clone();
        if relation.is_heap() && !Declaration::all_of(relation).is_empty() {
            kept.columns.push(ColumnInfo { id: SelfItemPointerAttributeNumber as i16, kind: Kind::Integer });
        }
        Self {
            table: relation.oid().to_u32(),
            layout,
            kept,
            after,
            blocks,
            block_share,
            segments: segments as usize,
        }
    }

    pub fn table(&self) -> Oid {
        self.table.into()
    }

    /// The fraction of the table's blocks that all segments have together.
    pub fn read_fraction(&self) -> f64 {
        if self.block_share == 1.0 {
            return 1.0;
        }
        (0..self.segments).map(|segment| self.blocks_of(segment).count()).sum::<usize>() as f64
            / f64::from(self.blocks)
    }

    fn blocks_of(&self, segment: usize) -> impl Iterator<Item = u32> {
        let (first, count) = (self.after.block(), self.blocks.saturating_sub(self.after.block()));
        let edge = |segment: usize| first + (u64::from(count) * segment as u64 / self.segments as u64) as u32;
        let is_whole = self.block_share == 1.0;
        let stretch = if is_whole { edge(segment)..edge(segment + 1) } else { 0..self.blocks };
        // Tables that were loaded in the same order must not choose the same blocks.
        let offset = mix(self.blocks.into()) >> 1;
        let half =
            move |block: u32| (evenly_spread(offset + u64::from(block)) * 2.0 / self.block_share) as usize;
        stretch.filter(move |&block| is_whole || half(block) == segment)
    }

    /// Visits a segment's rows as the table's owner. Only a foreign table, or one of another access
    /// method, gives a `Failure`: other errors are raised.
    pub fn rows(
        &self,
        segment: usize,
        snapshot: &Snapshot,
        progress: &mut Progress,
        mut visit: impl FnMut(&mut TupleReader),
    ) -> Result<(), Failure> {
        let relation = Relation::open(self.table()).expect("a locked table");
        let stored = relation.columns();
        let column = |id| {
            stored.iter().copied().find(|column| column.number == id).expect("a column of a locked table")
        };
        let columns: Vec<Column> = self.layout.columns.iter().map(|info| column(info.id)).collect();
        if relation.is_heap() {
            let blocks = self.blocks_of(segment).enumerate().map(|(count, block)| {
                if count % BLOCKS_PER_TICK == 0 {
                    progress.tick(self.table(), Some(f64::from(block) / f64::from(self.blocks)));
                }
                block
            });
            as_role(relation.owner(), || {
                scan_blocks(&relation, snapshot, &columns, blocks, |_, row| {
                    if row.address > self.after {
                        visit(row)
                    }
                })
            });
            return Ok(());
        }
        let columns: Vec<_> = columns.into_iter().map(|column| (0, column)).collect();
        let query = JoinQuery::new(&[self.table()], &columns, &[]).expect("the names of a locked table");
        let mut count = 0;
        let visit = |row: &mut TupleReader| {
            if count % ROWS_PER_TICK == 0 {
                progress.tick(self.table(), None);
            }
            count += 1;
            visit(row)
        };
        attempt(|| as_role(relation.owner(), || snapshot.as_active(|| query.for_each_row(visit))))
    }
}
