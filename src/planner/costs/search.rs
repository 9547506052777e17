//! Whether a search of all join orders would gain more than it takes.

use crate::pg::paths::list::{Path, PathList};
use crate::pg::planner::Root;
use crate::pg::planner::join_search::is_genetic;
use crate::planner::statement::Planning;
use crate::planner::translate::size;
use crate::store::cache;
use cardest_core::auto::search;
use cardest_core::estimate::NO_ANSWER;
use cardest_core::graph::connected_sets;
use cardest_core::operators::cheap;

/// `join` has all of the level's relations, in the best order that a limited search has found.
pub fn is_repaid(root: Root, join: &PathList) -> bool {
    let (planning, rels) = (Planning::of(root), root.base_rels().collect::<Vec<_>>());
    let Some((path, fraction)) = likely_path(root, join).filter(|found| !found.0.is_disabled()) else {
        return false;
    };
    let policy = &planning.estimation.policy;
    let translate = || {
        size::check_genetic(rels.len(), policy)?;
        if cache::is_installed() { planning.translator.join(root) } else { Err(NO_ANSWER) }
    };
    let Ok(joined) = planning.ask(root, translate) else { return false };
    let neighbours = cheap::neighbours(joined.join());
    let joins = |limit| if is_genetic(rels.len()) { None } else { Some(connected_sets(&neighbours, limit)) };
    // A join that never drops rows has about as many in any order.
    let dropped_fraction = 1.0 - path.rows / most_rows(path);
    search::repays_wider(dropped_fraction * cost_of(path, fraction), rels.len(), joins)
}

fn most_rows(path: Path) -> f64 {
    path.below_wrappers().join_inputs().into_iter().flatten().map(most_rows).fold(path.rows, f64::max)
}

fn cost_of(path: Path, fraction: f64) -> f64 {
    path.ranked_cost() - (1.0 - fraction) * (path.total_cost - path.startup_cost)
}

/// The fraction of the groups, or of the distinct rows, that a LIMIT wants, if they can be made of sorted `rows`.
fn fraction_of_groups(root: Root, rows: f64) -> Option<f64> {
    let query = root.query();
    let ends_early = root.tuple_fraction >= 1.0 && root.may_end_early() && root.order().is_some();
    let keys =
        ends_early.then(|| if query.aggregates() { query.group_by() } else { query.distinct_on() })??;
    Some(root.tuple_fraction / root.stock_groups(&keys, rows))
}

/// The path that the join will probably be planned with, and the fraction of it that a LIMIT leaves to run.
pub fn likely_path(root: Root, join: &PathList) -> Option<(Path<'_>, f64)> {
    let (best, cost) = join.best_path()?;
    let rows = join.rel().rows;
    let fraction = root.limit().map(|limit| limit / rows).or_else(|| fraction_of_groups(root, rows));
    let fraction = fraction.map_or(1.0, |fraction| fraction.min(1.0));
    let ends_early =
        |path: &Path| path.parameters().is_none() && (root.order().is_none() || path.order() == root.order());
    let early = join
        .whole()
        .filter(ends_early)
        .min_by(|&a, &b| cost_of(a, fraction).total_cmp(&cost_of(b, fraction)));
    Some(early.filter(|&path| cost_of(path, fraction) < cost).map_or((best, 1.0), |path| (path, fraction)))
}
