//! Whether a search of all join orders would gain more than it takes.

use super::planning::Planning;
use super::size;
use crate::pg::paths::list::{Path, PathList};
use crate::pg::planner::Root;
use crate::pg::planner::join_search::is_genetic;
use crate::planner::translate::outline;
use crate::store::cache;
use cardest_core::auto::search;
use cardest_core::graph::connected_sets;
use cardest_core::heuristics::tiers::CHEAP_QUERY_MICROS;
use cardest_core::util::relation_set::RelationSet;

/// `join` has all of the level's relations, in the best order that a limited search has found.
pub fn is_repaid(root: Root, join: &PathList) -> bool {
    let (planning, rels) = (Planning::of(root), root.base_rels().collect::<Vec<_>>());
    let Some(path) = join.iter().find(|path| path.parameters().is_none() && !path.is_disabled()) else {
        return false;
    };
    let is_too_large =
        size::check(root, &planning.policy).and(size::check_genetic(rels.len(), &planning.policy)).is_err();
    if !cache::is_installed() || is_too_large || rels.len() > RelationSet::CAPACITY {
        return false;
    }
    let share = root.limit().map_or(1.0, |limit| (limit / join.rel().rows).min(1.0));
    let is_ordered = |path: &Path| root.order().is_none() || path.order() == root.order();
    let early = join
        .iter()
        .filter(|path| is_ordered(path) && !path.is_disabled())
        .map(|own| own.startup_cost + share * (own.total_cost - own.startup_cost));
    let good_micros = || match planning.cheap_level(root) {
        Some(_) => Some(CHEAP_QUERY_MICROS / planning.policy.effort.0),
        None => planning.level(root).ok()?.query_micros(),
    };
    let tied =
        |own: &outline::JoinedColumns| own.iter().fold(RelationSet::EMPTY, |all, column| all | column.others);
    let neighbours: Vec<RelationSet> = outline::joined_columns(root, &rels).iter().map(tied).collect();
    let joins = |limit| if is_genetic(rels.len()) { None } else { Some(connected_sets(&neighbours, limit)) };
    search::is_repaid(early.fold(path.total_cost, f64::min), rels.len(), joins, good_micros)
}
