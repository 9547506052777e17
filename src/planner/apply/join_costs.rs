//! Corrects the costs of inner joins where the cost model assumes what a corrected row count refutes.
//!
//! No hook runs before a pair of inputs is costed, so a path that looks too cheap has already displaced
//! its rivals. After the correction, the best earlier path and this pair's hash joins are offered again.

use super::index_costs::{cached_share, cost_of_cached_probe, cost_of_fetched_row, cost_of_fetches};
use super::memoize_costs::{cost_of_misses, futile_memoize};
use crate::pg::paths::joins::{HashShares, JoinPair, JoinPath};
use crate::pg::paths::list::{Path, PathList};
use crate::pg::paths::rows::clamp_rows;
use crate::pg::planner::costs::Costs;
use crate::pg::planner::{Clause, Rel, Root};
use crate::planner::estimate::Level;
use cardest_core::estimate::Estimate;
use cardest_core::heuristics::plans::{
    LIGHTER_FACTOR, MAX_FETCHED_PER_ROW, NEGLIGIBLE_COST_ERROR, TOLERATED_COST_ERROR,
};
use pgrx::pg_sys::NodeTag;

/// The join must have its corrected size, which is `estimate`.
pub fn correct(root: Root, paths: &mut PathList, pair: &JoinPair, level: &Level, estimate: Estimate) {
    let joined = paths.rel();
    if pair.is_offered_again() || !joined.fdwroutine.is_null() {
        return;
    }
    let (mut is_far_off, cheapest_before, buckets) =
        (false, cheapest_cost(paths), Buckets::of(pair, joined.rows));
    let (mut is_reordered, mut unmemoized) = (false, None);
    for join in pair.inner_join_paths(paths) {
        let is_hashed = join.path.pathtype == NodeTag::T_HashJoin;
        let overlooked = if is_hashed {
            buckets.map_or(0.0, |own| own.overlooked_cost)
        } else if let Some((probe, storing)) = futile_memoize(&join) {
            unmemoized = pair.probes(root, joined).find(|&own| own == probe);
            storing + overlooked_cost(root, &join, level)
        } else {
            overlooked_cost(root, &join, level)
        };
        let cost = join.path.total_cost + overlooked;
        if cost > join.path.total_cost * NEGLIGIBLE_COST_ERROR {
            is_far_off |= cost > join.path.total_cost * TOLERATED_COST_ERROR;
            is_reordered = true;
            join.path.set_costs(join.path.startup_cost, cost);
        }
    }
    let is_overpriced =
        |(own, cheapest): (Buckets, f64)| -own.overlooked_cost > (TOLERATED_COST_ERROR - 1.0) * cheapest;
    let has_lighter_buckets = buckets.zip(cheapest_before).is_some_and(is_overpriced);
    if is_far_off || has_lighter_buckets {
        buckets.inspect(|own| pair.set_hash_shares(own.shares));
        let has_lost_lead = has_lighter_buckets || cheapest_cost(paths) != cheapest_before;
        pair.offer_again(root, paths, has_lost_lead);
        buckets.inspect(|own| pair.set_hash_shares(own.stock));
    } else if is_reordered {
        paths.sort();
    }
    if let Some(probe) = unmemoized {
        pair.offer_nested_loops(root, paths, probe);
    }
    offer_lighter_probes(root, paths, pair, level, estimate.high);
    paths.keep_cheapest();
}

fn cheapest_cost(paths: &PathList) -> Option<f64> {
    paths.cheapest().map(Path::ranked_cost)
}

/// What a hash join compares. PostgreSQL takes that from its columns' most common values, whether or not the rows
/// that are joined have those.
#[derive(Clone, Copy)]
struct Buckets {
    shares: HashShares,
    stock: HashShares,
    overlooked_cost: f64,
}

impl Buckets {
    fn of(pair: &JoinPair, joined_rows: f64) -> Option<Self> {
        let (stock, outer, inner) = (pair.hash_shares()?, pair.outer().rows, pair.inner().rows);
        // A row meets its matches, and about one other.
        let (compared, expected) = (joined_rows / outer + 1.0, clamp_rows(inner * stock.bucket));
        // More pairs than expected cost every method alike.
        let pairs = stock.pairs.min(joined_rows / (outer * inner));
        let costs = Costs::current();
        let overlooked_cost = outer
            * (0.5 * costs.operator * (compared - expected) + costs.tuple * inner * (pairs - stock.pairs));
        Some(Self {
            shares: HashShares { bucket: (compared / inner).min(1.0), pairs },
            stock,
            overlooked_cost,
        })
    }
}

/// Each probe is costed for the mean key. If the outer rows have far lighter ones, a loop was overpriced and
/// is gone, so it is offered again at its own price.
fn offer_lighter_probes(root: Root, paths: &mut PathList, pair: &JoinPair, level: &Level, most_rows: f64) {
    let rows = most_rows / pair.outer().rows.max(1.0);
    // A clause that the index does not apply rejects rows only after they have been fetched.
    let applies_all = |probe: Path| {
        probe
            .index_scan()
            .is_some_and(|scan| scan.clauses().filter(|clause| clause.is_join()).count() >= pair.clauses())
    };
    for probe in pair.probes(root, paths.rel()) {
        // The rows that an index fetches fall with those that pass, but not below one.
        let Some(fetched) = probe.index_scan().map(|scan| scan.selectivity * probe.rel().tuples) else {
            continue;
        };
        // PostgreSQL's price spreads the table's pages over all the probes' rows, so it does not fall in step with them.
        let cost_of = |share: f64| {
            let scaled =
                probe.startup_cost + share.max(1.0 / fetched) * (probe.total_cost - probe.startup_cost);
            let cached = cost_of_cached_probe(probe, share * fetched);
            cached + (1.0 - cached_share(root)) * (scaled - cached).max(0.0)
        };
        let cheapest = cheapest_cost(paths);
        let could_win = |cost: f64| {
            cost * LIGHTER_FACTOR < probe.total_cost
                && cheapest.is_none_or(|cheapest| cost * pair.outer().rows < cheapest)
        };
        let mut cost = cost_of(rows / probe.rows);
        if could_win(cost) {
            match counted_fetches(level, pair.outer(), probe, !applies_all(probe)) {
                Some(counted) => cost = cost.max(cost_of(counted / (pair.outer().rows * fetched))),
                None if !applies_all(probe) => continue,
                None => {}
            }
        }
        if could_win(cost)
            && let Some(lighter) = probe.copy()
        {
            lighter.get().set_rows(clamp_rows(rows));
            lighter.get().set_costs(probe.startup_cost.min(cost), cost);
            pair.offer_nested_loops(root, paths, lighter.get());
        }
    }
}

/// What all the probes fetch for the keys that `outer` really has. It is counted only where the join's own count
/// does not tell it: for a filtered table or a join with `more_clauses`, and an index that applies the key alone.
fn counted_fetches(level: &Level, outer: Rel, probe: Path, more_clauses: bool) -> Option<f64> {
    let (scan, table) = (probe.index_scan()?, probe.rel());
    let is_hidden = !scan.index.unique
        && scan.index.indpred.is_null()
        && scan.clauses().count() == 1
        && (more_clauses || table.rows * LIGHTER_FACTOR < table.tuples);
    Some(is_hidden.then(|| level.fetched_rows(outer, table))??.rows)
}

/// What the probes of a nested loop cost beyond their price, which is that of the mean key.
fn cost_of_heavier_keys(level: &Level, JoinPath { outer, inner, .. }: JoinPath, surplus_rows: f64) -> f64 {
    let expected = inner.index_scan().map_or(0.0, |scan| scan.selectivity * inner.rel().tuples);
    let surplus = match counted_fetches(level, outer.rel(), inner, false) {
        Some(fetched) => (fetched - outer.rows * expected).max(surplus_rows),
        None => surplus_rows * fetched_per_row(inner),
    };
    let probes = outer.rows.max(1.0);
    probes * (cost_of_fetches(inner, expected + surplus / probes) - cost_of_fetches(inner, expected))
}

fn overlooked_cost(root: Root, join: &JoinPath, level: &Level) -> f64 {
    let JoinPath { path, outer, inner } = *join;
    let surplus_rows = (path.rows - outer.rows * inner.rows).max(0.0);
    match path.pathtype {
        NodeTag::T_MergeJoin => {
            // The discount for ending early comes from a table's statistics, NULLs included. They do not describe
            // an input that has been through a join.
            let (is_outer_sorted, is_inner_sorted) = join.sorts_inputs();
            let comparison = join.merged_clauses() as f64 * Costs::current().operator;
            let least = |input: Path, is_sorted: bool| match input.rel().index() {
                0 => input.total_cost + input.rows * comparison,
                _ if is_sorted => input.total_cost,
                _ => input.startup_cost,
            };
            let discount =
                (least(outer, is_outer_sorted) + least(inner, is_inner_sorted) - path.total_cost).max(0.0);
            let is_reread = join.rereads_inner() && inner.index_scan().is_some();
            let reread_rows = if is_reread { (path.rows - inner.rows).max(0.0) } else { 0.0 };
            let rereading = reread_rows * fetched_per_row(inner) * cost_of_fetched_row(inner);
            discount + rereading + cost_of_rejected_pairs(join, level)
        }
        NodeTag::T_NestLoop if inner.pathtype == NodeTag::T_Memoize => {
            surplus_rows * Costs::current().operator
                + cost_of_misses(root, join, level, surplus_rows).unwrap_or(0.0)
        }
        NodeTag::T_NestLoop if inner.parameters().is_some() => {
            cost_of_heavier_keys(level, *join, surplus_rows)
        }
        _ => 0.0,
    }
}

/// A merge join on only some of the clauses tests the others on every pair that those let through. The cost
/// model counts those pairs from the merge clauses' stock selectivities.
fn cost_of_rejected_pairs(join: &JoinPath, level: &Level) -> f64 {
    let (all_pairs, costs) = (join.outer.rows * join.inner.rows, Costs::current());
    let (mut stock_pairs, mut pairs) = (all_pairs, all_pairs);
    for clause in join.partial_merge_clauses() {
        let stock = if clause.norm_selec < 0.0 { 1.0 } else { clause.norm_selec.min(1.0) };
        stock_pairs *= stock;
        pairs *= level.key_selectivity(clause, [join.outer.rel(), join.inner.rel()]).unwrap_or(stock);
    }
    (pairs - stock_pairs).max(0.0) * (costs.tuple + costs.operator)
}

/// The rows that an index scan fetches for one more that passes.
fn fetched_per_row(scan: Path) -> f64 {
    let table = scan.rel();
    if table.index() > 0 { (table.tuples / table.rows.max(1.0)).clamp(1.0, MAX_FETCHED_PER_ROW) } else { 1.0 }
}

/// To see whether a merge join could end early, the planner reads both ends of both columns' indexes. That is a
/// quarter of a lookup's planning, and a query that is cheap by its keys has no use for the answer.
pub fn spare_merge_ranges(root: Root) {
    root.merge_clauses().for_each(Clause::assume_whole_merge);
}
