//! Corrects the costs of joins where the cost model assumes what a corrected row count refutes.
//!
//! No hook runs before a pair of inputs is costed, so a path that looks too cheap has already displaced
//! its rivals. After the correction, the best earlier path and this pair's hash joins are offered again.

use crate::pg::paths::joins::{JoinPair, JoinPath};
use crate::pg::paths::list::{Path, PathList};
use crate::pg::paths::rows::clamp_rows;
use crate::pg::planner::Root;
use crate::planner::costs::joins::Buckets;
use cardest_core::heuristics::plans::{NEGLIGIBLE_COST_ERROR, TOLERATED_COST_ERROR};
use pgrx::pg_sys::NodeTag;

/// The join must have its corrected size. See `costs::joins` for the two prices.
pub fn correct(
    root: Root,
    paths: &mut PathList,
    pair: &JoinPair,
    overlooked_cost: impl Fn(&JoinPath) -> f64,
    lighter_probe: impl Fn(Path, Option<f64>) -> Option<(f64, f64)>,
) {
    let joined = paths.rel();
    if pair.is_offered_again() || !joined.fdwroutine.is_null() {
        return;
    }
    let (mut is_far_off, cheapest_before, buckets) =
        (false, cheapest_cost(paths), Buckets::of(pair, joined.rows));
    let mut is_reordered = false;
    for join in pair.paths(paths) {
        let is_hashed = join.path.pathtype == NodeTag::T_HashJoin;
        let overlooked = overlooked_cost(&join)
            + buckets.filter(|_| is_hashed).map_or(0.0, |buckets| buckets.overlooked_cost);
        let cost = join.path.total_cost + overlooked;
        if cost > join.path.total_cost * NEGLIGIBLE_COST_ERROR {
            is_far_off |= cost > join.path.total_cost * TOLERATED_COST_ERROR;
            is_reordered = true;
            join.path.set_costs(join.path.startup_cost, cost);
        }
    }
    let is_overpriced = |(buckets, cheapest): (Buckets, f64)| {
        -buckets.overlooked_cost > (TOLERATED_COST_ERROR - 1.0) * cheapest
    };
    let has_lighter_buckets = buckets.zip(cheapest_before).is_some_and(is_overpriced);
    if is_far_off || has_lighter_buckets {
        buckets.inspect(|buckets| pair.set_hash_fractions(buckets.fractions));
        let has_lost_lead = has_lighter_buckets || cheapest_cost(paths) != cheapest_before;
        pair.offer_again(root, paths, has_lost_lead, |join| {
            join.path.set_costs(join.path.startup_cost, join.path.total_cost + overlooked_cost(join));
        });
        buckets.inspect(|buckets| pair.set_hash_fractions(buckets.stock));
    } else if is_reordered {
        paths.sort();
    }
    // A loop that was overpriced is gone, so it is offered again at its own price.
    for probe in pair.probes(root, joined) {
        if let Some((rows, cost)) = lighter_probe(probe, cheapest_cost(paths))
            && let Some(lighter) = probe.copy()
        {
            lighter.get().set_rows(clamp_rows(rows));
            lighter.get().set_costs(probe.startup_cost.min(cost), cost);
            pair.offer_nested_loops(root, paths, lighter.get());
        }
    }
    paths.keep_cheapest();
}

fn cheapest_cost(paths: &PathList) -> Option<f64> {
    paths.cheapest().map(Path::ranked_cost)
}
