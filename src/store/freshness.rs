//! How far a table has moved from its synopsis.

use super::descriptor::StorageMark;

/// A synopsis is given up once the table is this many times its size, or a fraction of it.
const MAX_GROWTH: f64 = 5.0;
const MIN_GROWTH: f64 = 0.4;
/// Or once this share of its rows has been updated or deleted.
const MAX_MODIFIED_SHARE: f64 = 0.6;
/// ANALYZE's own row counts wander by less than this.
const RECOUNT_NOISE: f64 = 0.03;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Drift {
    /// The table's rows now, as a multiple of those analyzed.
    pub growth: f64,
    /// The rows in blocks that were added since.
    pub appended_rows: f64,
    modified_share: f64,
    is_rewritten: bool,
}

impl Drift {
    /// The drift of a table that had `rows` rows at `then`.
    pub fn between(then: &StorageMark, rows: u64, now: &StorageMark) -> Self {
        let rows = rows as f64;
        let by_blocks = f64::from(now.blocks.max(1)) / f64::from(then.blocks.max(1));
        let by_recount = f64::from(now.recorded_rows) / rows.max(1.0);
        // A newer count tells of deletions, and of updates that only bloat the table; blocks do not.
        let was_recounted = now.recorded_rows != then.recorded_rows && now.recorded_rows >= 0.0;
        let modified_rows = (now.modified_rows - then.modified_rows).max(0) as f64;
        let growth = match by_recount {
            _ if rows == 0.0 && now.blocks > then.blocks => f64::INFINITY,
            _ if !was_recounted || rows == 0.0 => by_blocks,
            recount if (recount - 1.0).abs() > RECOUNT_NOISE && by_blocks <= 1.0 => recount,
            recount if modified_rows > RECOUNT_NOISE * rows => recount,
            _ => by_blocks,
        };
        Self {
            growth,
            appended_rows: rows * (growth.min(by_blocks) - 1.0).max(0.0),
            modified_share: modified_rows / rows.max(1.0),
            is_rewritten: now.file_node != then.file_node,
        }
    }

    /// The share of the analyzed rows that has been added, updated or deleted, roughly.
    pub fn changed_share(&self) -> f64 {
        if self.is_rewritten { 1.0 } else { self.modified_share.max((self.growth - 1.0).abs()).min(1e6) }
    }

    /// Why the synopsis cannot be trusted, if it cannot.
    pub fn staleness(&self) -> Option<&'static str> {
        match self.growth {
            _ if self.is_rewritten => Some("stale: the table was rewritten"),
            growth if growth > MAX_GROWTH => Some("stale: the table has grown too much"),
            growth if growth < MIN_GROWTH => Some("stale: the table has shrunk too much"),
            _ if self.modified_share > MAX_MODIFIED_SHARE => Some("stale: most rows have changed"),
            _ => None,
        }
    }
}
