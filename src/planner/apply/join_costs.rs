//! Corrects the costs of inner joins where the cost model assumes what a corrected row count refutes.
//!
//! No hook runs before a pair of inputs is costed, so a path that looks too cheap has already displaced
//! its rivals. After the correction, the best earlier path and this pair's hash joins are offered again.

use crate::pg::costs::Costs;
use crate::pg::join_paths::{JoinPair, JoinPath};
use crate::pg::paths::Path;
use crate::pg::planner::{Clause, Root};
use pgrx::pg_sys::NodeTag;

/// A smaller rise in cost is not worth offering the rivals again.
const TOLERATED_FACTOR: f64 = 1.25;

/// The selectivity of the only clause between two relations, given their range table indexes.
pub type PairSelectivity<'a> = dyn Fn(usize, usize) -> Option<f64> + 'a;

/// The join must have its corrected size.
pub fn correct(root: Root, pair: JoinPair, selectivity: &PairSelectivity) {
    if pair.is_offered_again() || !pair.join.fdwroutine.is_null() {
        return;
    }
    let (mut is_far_off, cheapest_before) = (false, pair.cheapest_cost());
    for join in pair.inner_join_paths() {
        let cost = join.path.total_cost + overlooked_cost(&join, selectivity);
        if cost > join.path.total_cost * TOLERATED_FACTOR {
            join.path.set_total_cost(cost);
            is_far_off = true;
        }
    }
    if is_far_off {
        pair.offer_again(root, pair.cheapest_cost() != cheapest_before);
    }
    pair.keep_cheapest();
}

fn overlooked_cost(join: &JoinPath, selectivity: &PairSelectivity) -> f64 {
    let JoinPath { path, outer, inner } = *join;
    match path.pathtype {
        NodeTag::T_MergeJoin => {
            // The discount for ending early comes from a table's statistics, NULLs included. They do
            // not describe an input that has been through a join.
            let joined =
                |input: Path| if input.rel().index() == 0 { input.total_cost } else { input.startup_cost };
            let discount = (joined(outer) + joined(inner) - path.total_cost).max(0.0);
            discount
                + cost_of_rejected_pairs(&join.partial_merge_clauses(), outer.rows * inner.rows, selectivity)
        }
        // Each probe is costed for the mean key, but the outer rows may well have the heavy ones.
        NodeTag::T_NestLoop if inner.parameters().is_some() => {
            (path.rows - outer.rows * inner.rows).max(0.0) * cost_of_fetched_row(inner)
        }
        _ => 0.0,
    }
}

/// A merge join on only some of the clauses tests the others on every pair that those let through. The cost
/// model counts those pairs from the merge clauses' stock selectivities.
fn cost_of_rejected_pairs(merge_clauses: &[Clause], all_pairs: f64, selectivity: &PairSelectivity) -> f64 {
    let (mut stock_pairs, mut pairs, costs) = (all_pairs, all_pairs, Costs::current());
    for clause in merge_clauses {
        let stock = if clause.norm_selec < 0.0 { 1.0 } else { clause.norm_selec.min(1.0) };
        stock_pairs *= stock;
        pairs *= clause.sides().and_then(|(left, right)| selectivity(left, right)).unwrap_or(stock);
    }
    (pairs - stock_pairs).max(0.0) * (costs.tuple + costs.operator)
}

/// What one more row from a probe costs. A heavy key's pages are cached after its first probe.
fn cost_of_fetched_row(inner: Path) -> f64 {
    let (costs, table) = (Costs::current(), inner.rel());
    if inner.pathtype == NodeTag::T_Memoize {
        return costs.operator;
    }
    let fetched_for_each =
        if table.index() > 0 { (table.tuples / table.rows.max(1.0)).clamp(1.0, 100.0) } else { 1.0 };
    let in_heap = if inner.pathtype == NodeTag::T_IndexOnlyScan { 0.0 } else { 2.0 * costs.tuple };
    fetched_for_each * (costs.index_tuple + costs.tuple + in_heap + table.baserestrictcost.per_tuple)
}
