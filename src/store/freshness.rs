//! Measures a table's drift from its size and the server's counters.

use super::descriptor::{PartitionMark, StorageMark};
use crate::pg::catalog::counters::Counters;
use crate::pg::catalog::relation::Relation;
use crate::pg::process::background::is_standby;
use crate::pg::process::configuration::counts_changes;
use cardest_core::heuristics::changes::OUTDATED_FRACTION;
use cardest_core::tree::Drift;
use pgrx::pg_sys::Oid;

/// ANALYZE's own row counts wander by less than this.
const RECOUNT_NOISE: f64 = 0.03;

/// The drift of a table that had `rows` rows at `then`.
pub fn drift_between(table: Oid, then: &StorageMark, rows: u64, now: &StorageMark) -> Drift {
    let rows = rows as f64;
    let has_fallen = now.modified_rows < then.modified_rows || now.inserted_rows < then.inserted_rows;
    let has_lost_counts = now.has_counters()
        && match (then.moment.epoch, now.moment.epoch) {
            (None, Some(epoch)) => has_fallen || epoch.reset_at > then.moment.time,
            (then, now) => then != now,
        };
    // Otherwise a counter is lower only until the connection that analyzed has reported its own changes.
    let since = |then: i64, now: i64| if has_lost_counts && now < then { now } else { (now - then).max(0) };
    let fraction_since = |then: i64, now: i64| since(then, now) as f64 / rows.max(1.0);
    let modified_fraction = fraction_since(then.modified_rows, now.modified_rows);
    let inserted_fraction = fraction_since(then.inserted_rows, now.inserted_rows);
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
        0.0 if now.blocks > then.blocks || inserted_fraction > 0.0 => f64::INFINITY,
        0.0 => 1.0,
        _ if is_recount_telling => by_recount,
        // The blocks that updates fill hold no more rows than before.
        _ => by_blocks.min((by_blocks - modified_fraction).max(1.0 + inserted_fraction)),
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
    Drift {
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
        modified_fraction,
        inserted_fraction,
        is_rewritten: now.file_node != then.file_node,
    }
}

/// Whether PostgreSQL's statistics too know little of a table's present rows. `drift` is its synopsis's.
pub fn are_statistics_outdated(table: Oid, drift: Option<Drift>) -> bool {
    let Some(relation) = Relation::open(table).filter(|table| table.has_storage() && !table.is_system())
    else {
        return false;
    };
    let has_churned = drift.is_some_and(|drift| {
        !drift.is_analyze_newer && drift.modified_fraction + drift.inserted_fraction > OUTDATED_FRACTION
    });
    let has_grown =
        || f64::from(relation.blocks()) > (1.0 + OUTDATED_FRACTION) * f64::from(relation.recorded_blocks());
    has_churned || relation.recorded_rows() < 0.0 || !relation.has_statistics() || has_grown()
}

/// Of a table that has so many blocks and rows now. Its growth also tells of the rows that have not been reported yet.
pub fn rows_changed_since_analyze(table: Oid, blocks: u32, rows: f64) -> Option<f64> {
    let counters =
        Some(Counters::of(table)).filter(|counters| counters.analyzed_at != 0 && counts_changes())?;
    let new_blocks = blocks.saturating_sub(Relation::open(table)?.recorded_blocks());
    Some((rows * f64::from(new_blocks) / f64::from(blocks.max(1))).max(counters.changed_since_analyze as f64))
}

impl PartitionMark {
    pub fn drift(&self, partition: &Relation) -> Drift {
        drift_between(partition.oid(), &self.storage, self.rows, &StorageMark::of(partition))
    }
}
