//! What it costs to fetch rows through an index, from pages that are cached.

use crate::pg::paths::list::Path;
use crate::pg::planner::costs::Costs;
use crate::pg::planner::{Clause, Rel, Root};
use crate::planner::source::coldness;
use crate::planner::statement::Planning;
use cardest_core::heuristics::changes::LARGE_BLOCKS;
use cardest_core::heuristics::plans::CACHED_PAGE_TUPLES;
use pgrx::pg_sys::NodeTag;

/// The fraction of a table's pages that its probes are likely to find cached: what the shared buffers can hold of the
/// query's pages, and none while most of the table is on the disk.
pub fn cached_fraction(root: Root, rel: Rel) -> f64 {
    let planning = Planning::of(root);
    let is_asked = rel.pages >= LARGE_BLOCKS && planning.estimation.policy.may_probe();
    let is_cold = is_asked && coldness::is_cold(&planning, root, rel);
    if is_cold { 0.0 } else { (Costs::current().shared_buffers / root.total_table_pages.max(1.0)).min(1.0) }
}

/// A bitmap's start includes its pages, but a descent of the same index is much the same for any scan.
pub fn cost_of_cached_descent(path: Path) -> f64 {
    let (costs, height) = (Costs::current(), path.index_scan().map_or(1, |scan| scan.index.levels()) as f64);
    (path.rel().tuples.max(2.0).log2() + 50.0 * height) * costs.operator + CACHED_PAGE_TUPLES * costs.tuple
}

/// One probe that fetches `rows` rows, of which the other restrictions then test each.
pub fn cost_of_cached_probe(path: Path, rows: f64) -> f64 {
    let (descent, scan) = (cost_of_cached_descent(path), path.index_scan());
    // A search that is not a matter of descents takes work that its rows do not tell, up to the whole index.
    let search = scan.map_or(0.0, |scan| scan.descents().map_or(scan.index_cost, |count| count * descent));
    // A bitmap gets no discount for sharing pages, since the sequential scan that it competes with gets none.
    search.max(descent) + cost_of_join_clauses(path, true) + rows.max(1.0) * cost_of_fetched_row(path)
}

/// What the rows cost that one scan fetches through an index, from cached pages.
pub fn cost_of_fetches(path: Path, rows: f64) -> f64 {
    if path.pathtype != NodeTag::T_BitmapHeapScan {
        return rows * cost_of_fetched_row(path);
    }
    // A bitmap reads each page once, so the more rows it has, the fewer of them lie on a new page.
    let pages = f64::from(path.rel().pages).max(1.0);
    let read = pages * -(-rows / pages).exp_m1();
    rows * cost_of_tested_row(path) + read * CACHED_PAGE_TUPLES * Costs::current().tuple
}

/// What one more row costs that a scan fetches through an index, from a cached page of its own.
pub fn cost_of_fetched_row(path: Path) -> f64 {
    let in_heap = if path.pathtype == NodeTag::T_IndexOnlyScan { 1.0 - path.rel().allvisfrac } else { 1.0 };
    cost_of_tested_row(path) + in_heap * CACHED_PAGE_TUPLES * Costs::current().tuple
}

fn cost_of_tested_row(path: Path) -> f64 {
    let costs = Costs::current();
    costs.index_tuple
        + costs.operator
        + costs.tuple
        + path.rel().baserestrictcost.per_tuple
        + cost_of_join_clauses(path, false)
}

/// What a probe's join clauses cost beyond a simple operator each, as one with a subquery does. Those that the index
/// applies are evaluated once for the probe, and the others for each row.
fn cost_of_join_clauses(path: Path, are_applied: bool) -> f64 {
    let (operator, clauses) =
        (Costs::current().operator, path.parameters().into_iter().flat_map(|all| all.clauses()));
    let is_costly =
        |clause: &Clause| clause.eval_cost.startup >= 0.0 && clause.eval_cost.per_tuple > operator;
    let is_meant =
        |&clause: &Clause| path.index_scan().is_some_and(|scan| scan.applies(clause)) == are_applied;
    clauses.filter(is_costly).filter(is_meant).map(|clause| clause.eval_cost.per_tuple - operator).sum()
}
