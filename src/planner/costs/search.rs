//! Whether a search of all join orders would gain more than it takes.

use crate::pg::paths::list::{Path, PathList};
use crate::pg::planner::Root;
use crate::pg::planner::join_search::is_genetic;
use crate::planner::level::Level;
use crate::planner::statement::Planning;
use crate::planner::translate::size;
use crate::store::cache;
use cardest_core::auto::search;
use cardest_core::graph::connected_sets;
use cardest_core::heuristics::tiers::CHEAP_QUERY_MICROS;
use cardest_core::operators::cheap;

/// `join` has all of the level's relations, in the best order that a limited search has found.
pub fn is_repaid(root: Root, join: &PathList) -> bool {
    let (planning, rels) = (Planning::of(root), root.base_rels().collect::<Vec<_>>());
    let Some(path) = join.iter().find(|path| path.parameters().is_none() && !path.is_disabled()) else {
        return false;
    };
    let policy = &planning.estimation.policy;
    let translated = planning
        .ask(root, || size::check_genetic(rels.len(), policy).and_then(|()| planning.translator.join(root)));
    let Some(joined) = translated.ok().filter(|_| cache::is_installed()) else { return false };
    let fraction = root.limit().map_or(1.0, |limit| (limit / join.rel().rows).min(1.0));
    let is_ordered = |path: &Path| root.order().is_none() || path.order() == root.order();
    let early = join
        .iter()
        .filter(|path| is_ordered(path) && !path.is_disabled())
        .map(|path| path.startup_cost + fraction * (path.total_cost - path.startup_cost));
    let good_micros = || match planning.is_cheap(root) {
        true => Some(CHEAP_QUERY_MICROS / policy.effort.0),
        false => Level::of(root)
            .filter(|level| level.whole_set().is_some())?
            .ask(|pipeline| Some(pipeline.good_plan().micros)),
    };
    let neighbours = cheap::neighbours(joined.join());
    let joins = |limit| if is_genetic(rels.len()) { None } else { Some(connected_sets(&neighbours, limit)) };
    search::is_repaid(early.fold(path.total_cost, f64::min), rels.len(), joins, good_micros)
}
