//! How far a table has moved from its synopsis.

use super::descriptor::{PartitionMark, StorageMark};
use crate::pg::relation::Relation;

/// A synopsis is given up once the table is this many times its size, or a fraction of it.
const MAX_GROWTH: f64 = 5.0;
const MIN_GROWTH: f64 = 0.4;
/// Or once this share of its rows has been updated or deleted.
const MAX_MODIFIED_SHARE: f64 = 0.6;
/// ANALYZE's own row counts wander by less than this.
const RECOUNT_NOISE: f64 = 0.03;
/// As with autovacuum, fewer changed rows than this are not worth a refresh.
const MIN_REFRESH_ROWS: f64 = 50.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Drift {
    /// The table's rows now, as a multiple of those analyzed.
    pub growth: f64,
    /// The rows in blocks that were added since.
    pub appended_rows: f64,
    rows: f64,
    modified_share: f64,
    inserted_share: f64,
    is_rewritten: bool,
}

impl Drift {
    /// The drift of a table that had `rows` rows at `then`.
    pub fn between(then: &StorageMark, rows: u64, now: &StorageMark) -> Self {
        let rows = rows as f64;
        // A counter that has fallen was reset, or is a standby's own.
        let share_since =
            |then: i64, now: i64| if now < then { now } else { now - then } as f64 / rows.max(1.0);
        let modified_share = share_since(then.modified_rows, now.modified_rows);
        let inserted_share = share_since(then.inserted_rows, now.inserted_rows);
        let by_blocks = match (then.blocks, now.blocks) {
            (0, 0) => 1.0,
            (then, now) => f64::from(now) / f64::from(then.max(1)),
        };
        // A newer count tells of deletions and of bloat, as blocks do not. It scales as in the planner.
        let was_recounted =
            (now.recorded_rows, now.recorded_blocks) != (then.recorded_rows, then.recorded_blocks);
        let by_recount = f64::from(now.recorded_rows) / rows.max(1.0)
            * if now.blocks > 0 && now.recorded_blocks > 0 {
                f64::from(now.blocks) / f64::from(now.recorded_blocks)
            } else {
                1.0
            };
        let is_recount_telling = was_recounted
            && now.recorded_rows >= 0.0
            && (now.recorded_blocks > 0 || now.blocks == 0)
            && (by_recount - by_blocks).abs() > RECOUNT_NOISE * by_blocks;
        let growth = match rows {
            0.0 if now.blocks > then.blocks || inserted_share > 0.0 => f64::INFINITY,
            0.0 => 1.0,
            _ if is_recount_telling => by_recount,
            // The blocks that updates fill hold no more rows than before.
            _ => by_blocks.min((by_blocks - modified_share).max(1.0 + inserted_share)),
        };
        Self {
            growth,
            appended_rows: rows * (growth.min(by_blocks) - 1.0).max(0.0),
            rows,
            modified_share,
            inserted_share,
            is_rewritten: now.file_node != then.file_node,
        }
    }

    /// The share of the analyzed rows that has been added, updated or deleted, roughly.
    pub fn changed_share(&self) -> f64 {
        let by_size = (self.growth - 1.0).abs();
        if self.is_rewritten { 1.0 } else { by_size.max(self.modified_share + self.inserted_share).min(1e6) }
    }

    pub fn changed_rows(&self) -> f64 {
        if self.rows == 0.0 { self.inserted_share } else { self.changed_share() * self.rows }
    }

    pub fn calls_for_refresh(&self, threshold: f64) -> bool {
        self.staleness().is_some()
            || self.changed_share() >= threshold && self.changed_rows() >= MIN_REFRESH_ROWS
    }

    /// Why the synopsis cannot be trusted, if it cannot.
    pub fn staleness(&self) -> Option<&'static str> {
        match self.growth {
            _ if self.is_rewritten => Some("stale: the table was rewritten"),
            // Inserts into free space add no blocks.
            growth if growth.max(self.inserted_share) > MAX_GROWTH => {
                Some("stale: the table has grown too much")
            }
            growth if growth < MIN_GROWTH => Some("stale: the table has shrunk too much"),
            _ if self.modified_share > MAX_MODIFIED_SHARE => Some("stale: most rows have changed"),
            _ => None,
        }
    }
}

impl PartitionMark {
    pub fn drift(&self, partition: &Relation) -> Drift {
        Drift::between(&self.storage, self.rows, &StorageMark::of(partition))
    }
}
