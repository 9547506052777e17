//! What a join costs beyond its price, where the cost model assumes what a corrected row count refutes.

use super::fetches::{
    cached_fraction, cost_of_cached_descent, cost_of_cached_probe, cost_of_fetched_row, cost_of_fetches,
};
use super::memoize::cost_of_misses;
use crate::pg::paths::joins::{HashFractions, JoinPair, JoinPath};
use crate::pg::paths::list::Path;
use crate::pg::paths::rows::clamp_rows;
use crate::pg::planner::costs::Costs;
use crate::pg::planner::join_search::genetic_relations;
use crate::pg::planner::{Clause, Rel, Root};
use crate::planner::level::Level;
use cardest_core::estimate::Estimate;
use cardest_core::heuristics::plans::{GUESSED_OUTER_ROWS, LIGHTER_FACTOR, MAX_FETCHED_PER_ROW};
use pgrx::pg_sys::NodeTag;

/// What a hash join compares. PostgreSQL takes that from its columns' most common values, whether or not the rows
/// that are joined have those.
#[derive(Clone, Copy)]
pub struct Buckets {
    pub fractions: HashFractions,
    pub stock: HashFractions,
    pub overlooked_cost: f64,
}

impl Buckets {
    pub fn of(pair: &JoinPair, joined_rows: f64) -> Option<Self> {
        let (stock, outer, inner) = (pair.hash_fractions()?, pair.outer().rows, pair.inner().rows);
        // A row meets its matches, and about one other.
        let (compared, expected) = (joined_rows / outer + 1.0, clamp_rows(inner * stock.bucket));
        // More pairs than expected cost every method alike.
        let pairs = stock.pairs.min(joined_rows / (outer * inner));
        let costs = Costs::current();
        let overlooked_cost = outer
            * (0.5 * costs.operator * (compared - expected) + costs.tuple * inner * (pairs - stock.pairs));
        Some(Self {
            fractions: HashFractions { bucket: (compared / inner).min(1.0), pairs },
            stock,
            overlooked_cost,
        })
    }
}

/// Each probe is costed for the mean key. If the outer rows have far lighter ones, this gives the rows and the cost of
/// one, provided that a loop of them could beat the `cheapest` join.
pub fn lighter_probe(
    level: &Level,
    pair: &JoinPair,
    probe: Path,
    most_rows: f64,
    cheapest: Option<f64>,
) -> Option<(f64, f64)> {
    let root = level.root;
    let rows = most_rows / pair.outer().rows.max(1.0);
    // Each probe costs a descent at least, which rules most loops of a search out.
    if cheapest.is_some_and(|cheapest| cost_of_cached_descent(probe) * pair.outer().rows >= cheapest) {
        return None;
    }
    // A clause that the index does not apply rejects rows only after they have been fetched.
    let applies_all = |probe: Path| {
        probe
            .index_scan()
            .is_some_and(|scan| scan.clauses().filter(|clause| clause.is_join()).count() >= pair.clauses())
    };
    // The rows that an index fetches fall with those that pass, but not below one.
    let fetched = probe.index_scan()?.selectivity * probe.rel().tuples;
    // PostgreSQL's price spreads the table's pages over all the probes' rows, so it does not fall in step with them.
    let cost_of = |fraction: f64| {
        let scaled =
            probe.startup_cost + fraction.max(1.0 / fetched) * (probe.total_cost - probe.startup_cost);
        let cached = cost_of_cached_probe(probe, fraction * fetched);
        if scaled <= cached {
            cached
        } else {
            cached + (1.0 - cached_fraction(root, probe.rel())) * (scaled - cached)
        }
    };
    let could_win = |cost: f64| {
        cost * LIGHTER_FACTOR < probe.total_cost
            && cheapest.is_none_or(|cheapest| cost * pair.outer().rows < cheapest)
    };
    let mut cost = cost_of(rows / probe.rows);
    if could_win(cost) {
        match counted_fetches(level, pair.outer(), probe, !applies_all(probe)) {
            Some(counted) => cost = cost.max(cost_of(counted / (pair.outer().rows * fetched))),
            None if !applies_all(probe) => return None,
            None => {}
        }
    }
    could_win(cost).then_some((rows, cost))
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
        None => surplus_rows * fetched_per_row(level.root, inner),
    };
    let probes = outer.rows.max(1.0);
    probes * (cost_of_fetches(inner, expected + surplus / probes) - cost_of_fetches(inner, expected))
        + surplus * cost_of_further_probes(inner)
}

/// If what is probed is a loop itself, each further row that it finds takes probes of its own.
fn cost_of_further_probes(path: Path) -> f64 {
    match path.join_inputs() {
        Some([outer, inner]) if path.pathtype == NodeTag::T_NestLoop && inner.parameters().is_some() => {
            (inner.total_cost + cost_of_further_probes(outer)) / inner.rows.max(1.0)
        }
        _ => 0.0,
    }
}

/// What a nested loop risks that scans a whole input again for each outer row, if those are not surely few.
/// `outer` is their estimate, unless that is PostgreSQL's.
pub fn cost_of_rescans(pair: &JoinPair, join: &JoinPath, outer: impl FnOnce() -> Option<Estimate>) -> f64 {
    let rescan =
        if join.path.pathtype == NodeTag::T_NestLoop { cost_of_whole_scans(join.inner) } else { 0.0 };
    if rescan == 0.0 || !pair.is_hashable() {
        return 0.0;
    }
    let rows = outer()
        .map_or(GUESSED_OUTER_ROWS, |outer| outer.halfway_up().max(outer.high.min(GUESSED_OUTER_ROWS)));
    (rows - join.outer.rows).max(0.0) * rescan
}

/// What running a path again costs for those of its inputs that no outer row narrows. A join may probe one input, and
/// still read another whole.
fn cost_of_whole_scans(path: Path) -> f64 {
    match (path.parameters(), path.join_inputs()) {
        (None, _) => {
            path.rows * Costs::current().tuple
                + if path.pathtype == NodeTag::T_Material { 0.0 } else { path.total_cost }
        }
        (Some(_), Some([outer, inner]))
            if path.pathtype == NodeTag::T_HashJoin && inner.parameters().is_none() =>
        {
            cost_of_whole_scans(outer)
        }
        (Some(_), inputs) => inputs.into_iter().flatten().map(cost_of_whole_scans).sum(),
    }
}

/// The cost model has no zero. An inner join that is probably empty pays here for an input that it runs before it finds
/// that out, so that a plan which never starts it is the cheaper one.
pub fn cost_of_late_end(level: &Level, join: &JoinPath, joined: Estimate) -> f64 {
    // A genetic search tries too few orders to be steered, and would pay for this in each.
    if !joined.is_probably_empty() || genetic_relations(level.root) > 0 {
        return 0.0;
    }
    let is_empty = |input: Path| {
        let relations =
            level.numbering().set_of(input.rel().relations()).filter(|_| input.parameters().is_none());
        match relations {
            Some(pair) if pair.len() == 2 => {
                level.ask(|pipeline| Some(pipeline.has_probably_no_pair(pair))) == Some(true)
            }
            Some(set) => level.estimate_of(set).is_ok_and(|estimate| estimate.is_probably_empty()),
            None => false,
        }
    };
    // A hash join builds its table first if its outer side is slow to start.
    let is_hashed_first =
        join.path.pathtype == NodeTag::T_HashJoin && join.outer.startup_cost >= join.inner.total_cost;
    let [first, second] = if is_hashed_first { [join.inner, join.outer] } else { [join.outer, join.inner] };
    if is_empty(first) {
        0.0
    } else {
        first.startup_cost + if is_empty(second) { 0.0 } else { second.startup_cost }
    }
}

pub fn overlooked_cost(root: Root, join: &JoinPath, level: &Level) -> f64 {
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
            let rereading = reread_rows * fetched_per_row(level.root, inner) * cost_of_fetched_row(inner);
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

/// The rows that an index scan fetches for one more that passes. It fetches none that its index's conditions reject.
fn fetched_per_row(root: Root, path: Path) -> f64 {
    let table = path.rel();
    let listed = path.index_scan().map_or(table.tuples, |scan| {
        let restrictions: Vec<Clause> = scan.clauses().filter(|clause| !clause.is_join()).collect();
        scan.index.tuples * root.stock_selectivity(&restrictions)
    });
    if table.index() > 0 { (listed / table.rows.max(1.0)).clamp(1.0, MAX_FETCHED_PER_ROW) } else { 1.0 }
}
