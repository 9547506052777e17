//! How far a table has moved from its synopsis.

use super::descriptor::{PartitionMark, StorageMark};
use crate::pg::catalog::relation::Relation;
use crate::pg::process::background::is_standby;
use crate::pg::process::configuration::counts_changes;
use cardest_core::auto::Assumed;
use cardest_core::heuristics::changes::{OUTDATED_SHARE, UNKNOWN_CHANGED_SHARE};
use pgrx::pg_sys::Oid;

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
    /// The rows updated or deleted since, as a share of those analyzed. Any of those may be among them.
    pub modified_share: f64,
    /// Likewise the rows inserted, into new blocks or into free space.
    pub inserted_share: f64,
    /// Changes went uncounted, so the shares are lower bounds and any row may have changed. That is so after
    /// a crash or a reset, on a standby, without `track_counts`, and for a foreign table.
    pub is_unknown: bool,
    /// Whether PostgreSQL's statistics are newer than the synopsis. Where `is_unknown`, a newer row count
    /// is taken to mean that, though VACUUM makes one too.
    pub is_analyze_newer: bool,
    rows: f64,
    is_rewritten: bool,
    has_lost_counts: bool,
    /// Nothing speaks for the synopsis any more, and ANALYZE has seen the table since.
    is_superseded: bool,
}

/// Why a refresh is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// A handful of rows have made a tiny table stale, as they keep doing in a queue.
    Slight,
    /// The synopsis is still in use.
    Routine,
    Urgent,
}

impl Drift {
    /// The drift of a table that had `rows` rows at `then`.
    pub fn between(table: Oid, then: &StorageMark, rows: u64, now: &StorageMark) -> Self {
        let rows = rows as f64;
        let has_fallen = now.modified_rows < then.modified_rows || now.inserted_rows < then.inserted_rows;
        let has_lost_counts = now.has_counters()
            && match (then.moment.epoch, now.moment.epoch) {
                (None, Some(epoch)) => has_fallen || epoch.reset_at > then.moment.time,
                (then, now) => then != now,
            };
        // Otherwise a counter is lower only until the connection that analyzed has reported its own changes.
        let since =
            |then: i64, now: i64| if has_lost_counts && now < then { now } else { (now - then).max(0) };
        let share_since = |then: i64, now: i64| since(then, now) as f64 / rows.max(1.0);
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
        let is_unknown = has_lost_counts || !now.has_counters() || !counts_changes();
        let was_analyzed = now.moment.analyzed_at > then.moment.time;
        // After pg_upgrade, ANALYZE is run whether or not anything has changed.
        let cluster = |mark: &StorageMark| mark.moment.epoch.map(|epoch| epoch.cluster);
        let is_same_cluster = cluster(then) == cluster(now);
        // The time of an ANALYZE is lost with the counts, but its rows tell their transaction.
        let has_later_statistics = has_lost_counts
            && is_same_cluster
            && then.stored_by != 0
            && Relation::open(table).is_some_and(|relation| relation.has_statistics_after(then.stored_by));
        Self {
            is_unknown,
            is_analyze_newer: was_analyzed || has_later_statistics || is_unknown && was_recounted,
            has_lost_counts,
            // A standby never has the counts, and its primary sees no reason to refresh a table that has not changed.
            is_superseded: has_lost_counts
                && is_same_cluster
                && (was_analyzed || has_later_statistics && !is_standby()),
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

    /// Adds its changed rows to what an estimate must allow for.
    pub fn add_to(&self, assumed: &mut Assumed) {
        let uncounted = if self.is_unknown { UNKNOWN_CHANGED_SHARE * self.rows } else { 0.0 };
        let shrunk = (1.0 - self.growth).max(self.modified_share);
        assumed.changed_rows += self.changed_rows() + uncounted;
        assumed.lost_rows += shrunk * self.rows + uncounted;
        assumed.is_provable &= !self.is_unknown;
    }

    pub fn may_have_changed(&self) -> bool {
        self.is_unknown || self.changed_share() > 0.0
    }

    /// How much the changes call for a refresh, if `threshold` of the rows are to change for one.
    pub fn need(&self, threshold: f64) -> Option<Need> {
        let is_large = self.changed_rows().max(self.inserted_share * self.rows) >= MIN_REFRESH_ROWS;
        match self.staleness() {
            Some(_) if is_large || self.has_lost_counts => Some(Need::Urgent),
            Some(_) => Some(Need::Slight),
            None if self.has_lost_counts || is_large && self.changed_share() >= threshold => {
                Some(Need::Routine)
            }
            None => None,
        }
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
            _ if self.is_superseded => Some("stale: its changes are unknown, and ANALYZE is newer"),
            _ => None,
        }
    }
}

/// Whether PostgreSQL's statistics too know little of a table's present rows. `drift` is its synopsis's.
pub fn are_statistics_outdated(table: Oid, drift: Option<Drift>) -> bool {
    let Some(relation) = Relation::open(table).filter(|own| own.has_storage() && !own.is_system()) else {
        return false;
    };
    let has_churned = drift.is_some_and(|drift| {
        !drift.is_analyze_newer && drift.modified_share + drift.inserted_share > OUTDATED_SHARE
    });
    let has_grown =
        || f64::from(relation.blocks()) > (1.0 + OUTDATED_SHARE) * f64::from(relation.recorded_blocks());
    has_churned || relation.recorded_rows() < 0.0 || !relation.has_statistics() || has_grown()
}

impl PartitionMark {
    pub fn drift(&self, partition: &Relation) -> Drift {
        Drift::between(partition.oid(), &self.storage, self.rows, &StorageMark::of(partition))
    }
}
