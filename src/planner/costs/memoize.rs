//! What a Memoize costs beyond its price, for the keys that it misses.

use super::fetches::cost_of_fetched_row;
use crate::pg::paths::joins::{JoinPath, Memoized};
use crate::pg::planner::Root;
use crate::pg::planner::costs::Costs;
use crate::planner::level::Level;
use cardest_core::heuristics::plans::TOLERATED_COST_ERROR;

/// More than the bytes of the headers that Memoize stores with a row or a key.
const MEMOIZED_ROW_OVERHEAD: f64 = 64.0;

/// What a Memoize's scans cost beyond their price: for more keys than PostgreSQL expects, and for the fraction of the
/// `surplus_rows` that they fetch.
pub fn cost_of_misses(root: Root, join: &JoinPath, level: &Level, surplus_rows: f64) -> Option<f64> {
    let (Memoized { keys, scan, entries }, outer_rows) = (join.memoized()?, join.outer.rows);
    let cost_of = |values: f64, expected: f64| {
        // The keys that repeat are mostly the heavy ones, so the misses have less than their part of the surplus.
        let fetched = (surplus_rows * (values / outer_rows).powi(2)).min(scan.rel().rows);
        (values - expected).max(0.0) * scan.total_cost
            + scan.index_scan().map_or(0.0, |_| fetched * cost_of_fetched_row(scan))
    };
    let could_matter =
        |values| cost_of(values, entries) > (TOLERATED_COST_ERROR - 1.0) * join.path.total_cost;
    if !could_matter(outer_rows) || keys.iter().any(|key| key.as_var().is_none()) {
        return None;
    }
    let values = level.values_in(&keys, join.outer.rel()).map(|values| values.min(outer_rows));
    if values.is_some_and(|values| !could_matter(values)) {
        return None;
    }
    // Only a full cache hides how many keys PostgreSQL expects.
    let cached_bytes = entries * (1.0 + scan.rows) * (scan.width() + MEMOIZED_ROW_OVERHEAD);
    let expected =
        if cached_bytes < Costs::current().work_mem { entries } else { root.stock_groups(&keys, outer_rows) };
    Some(cost_of(values.unwrap_or(expected), expected))
}
