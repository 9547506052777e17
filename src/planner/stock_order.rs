//! Keeps PostgreSQL's order and methods of joining, where ours would gain too little to be worth the risk.

use super::level::Level;
use crate::pg::paths::list::{Path, PathList};
use crate::pg::planner::costs::Costs;
use crate::pg::planner::join_tree::{self, MAX_RELATIONS};
use crate::pg::planner::{Rel, Root};
use cardest_core::auto::search::{is_clear_gain, is_worth_comparing};
use cardest_core::graph::connected_sets;
use cardest_core::util::relation_set::RelationSet;

/// `join` has all of the level's relations.
pub fn unless_beaten(root: Root, join: &PathList) -> Option<Rel> {
    let (best, count) = (join.best_path()?, root.base_rels().count());
    let cost = best.1;
    // Total costs do not tell the better plan for the first rows.
    if count > MAX_RELATIONS || root.may_end_early() || !is_worth_comparing(cost, count, || 0) {
        return None;
    }
    let level = Level::of(root)?;
    let (all, graph, rels) =
        (level.whole_set()?, level.counts.pipeline.borrow().graph().clone(), &level.numbering().rels);
    // Planning again would run the estimators of a user's operators again.
    let is_plain = |&rel: &Rel| root.is_plain_table(rel) && rel.lateral_relids.is_null();
    if !rels.iter().all(is_plain) || !level.guesses(all).clauses.is_empty() {
        return None;
    }
    if !is_worth_comparing(cost, count, || connected_sets(&graph.neighbours(), usize::MAX)) {
        return None;
    }
    let ours = join.join_tree(rels)?;
    let spread =
        |own: &[u8; 3]| Some(level.estimate_of(RelationSet((own[0] | own[1]).into())).ok()?.spread());
    let widest = ours[..count - 1].iter().filter_map(spread).fold(1.0, f64::max);
    let stock_rows: Vec<f64> = level.joined.join().inputs.iter().map(|input| input.stock_rows).collect();
    let stock = join_tree::of_stock(root, rels, &stock_rows).filter(|tree| *tree != ours)?;
    join_tree::follow(root, rels, &stock, |stock| !is_clear_gain(full_cost(best), full_cost(stock), widest))
}

/// PostgreSQL takes the fraction of outer rows that match a unique inner side to be that of all pairs. It therefore
/// charges next to nothing for the rows that such a join returns, which flatters a plan that has many.
fn full_cost((path, cost): (Path, f64)) -> f64 {
    let costs = Costs::current();
    cost + path.rows_of_unique_joins() * (costs.tuple + costs.operator)
}
