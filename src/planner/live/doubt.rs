//! The errors that a synopsis cannot see in itself, and that its intervals therefore leave out.

use super::Request;
use crate::planner::part::Part;
use cardest_core::estimate::Estimate;
use cardest_core::graph::{JoinGraph, Test};
use cardest_core::util::relation_set::RelationSet;
use cardest_core::value::KeyColumns;
use smallvec::SmallVec;

/// A sample with no more passing rows than this says next to nothing of what they join.
const BLIND_ROWS: usize = 2;
/// The rows that this many sampled rows stand for can go unsampled.
const HIDDEN_SAMPLED_ROWS: f64 = 3.0;
/// The share of the rows added since the analysis that could pass a filter and be missed by their sample.
const HIDDEN_ADDED_SHARE: f64 = 0.01;
/// A sample seldom holds all the rows of a cycle, so its count of them may be off by this factor.
const CYCLE_ERROR: f64 = 30.0;

/// How a synopsis differs from its table now.
#[derive(Clone, Copy, PartialEq)]
pub enum Change {
    None,
    Some,
    /// Rows were added that are unlike the sampled ones, so the sample cannot stand for the table.
    NewRows,
}

impl Change {
    pub fn of(parts: &[Part]) -> Self {
        match parts {
            [part]
                if part.growth == 1.0
                    && added_share(part) == 0.0
                    && !part.relation.table.manifest.extrapolated =>
            {
                Self::None
            }
            [_] => Self::Some,
            _ => Self::NewRows,
        }
    }
}

pub fn has_unseen_rows(parts: &[Part]) -> bool {
    Change::of(parts) != Change::None || !parts[0].relation.table.is_whole()
}

pub struct Doubts {
    /// The relations that have rows which their synopses lack.
    unseen: RelationSet,
    sampled: RelationSet,
    /// The relations that a unique index limits to one row.
    points: RelationSet,
    /// For each relation, the rows that could pass its filter without a trace in its synopsis.
    hidden_rows: Vec<f64>,
}

impl Doubts {
    pub fn new(&Request { root, rels, slots, .. }: &Request) -> Self {
        let those =
            |test: &dyn Fn(usize) -> bool| (0..slots.len()).filter(|&relation| test(relation)).collect();
        let hidden_rows: Vec<f64> = slots.iter().map(|parts| parts.iter().map(hidden_rows).sum()).collect();
        Self {
            unseen: those(&|relation| has_unseen_rows(&slots[relation])),
            sampled: those(&|relation| !slots[relation][0].relation.table.is_whole()),
            points: those(&|relation| hidden_rows[relation] > 0.0 && root.is_point_lookup(rels[relation])),
            hidden_rows,
        }
    }

    /// Whether an index could tell more of `relations` than their synopses do.
    pub fn concern(&self, relations: RelationSet) -> bool {
        relations.overlaps(self.unseen)
    }

    pub fn widen(&self, graph: &JoinGraph, relations: RelationSet, mut estimate: Estimate) -> Estimate {
        let hidden_rows = relations.iter().map(|relation| self.hidden_rows[relation]).fold(0.0, f64::max);
        if hidden_rows > 0.0 && !self.is_one_row(graph, relations) {
            estimate.high += hidden_rows;
        }
        if self.is_sampled_cycle(graph, relations) {
            estimate.low = estimate.low.min(estimate.rows / CYCLE_ERROR);
            estimate.high = estimate.high.max(estimate.rows * CYCLE_ERROR);
        }
        estimate
    }

    pub fn is_sampled_cycle(&self, graph: &JoinGraph, relations: RelationSet) -> bool {
        relations.overlaps(self.sampled) && is_cyclic(graph, relations)
    }

    /// Whether every relation is reached from a point lookup through unique keys.
    fn is_one_row(&self, graph: &JoinGraph, relations: RelationSet) -> bool {
        let mut reached = relations & self.points;
        let is_looked_up = |relation: usize, from: RelationSet| {
            let joined = joined_columns(graph, relation, from.with(relation));
            let mut keys = graph.table(relation).manifest.keys.iter();
            keys.any(|key| key.max_degree <= 1 && key.columns.iter().all(|id| joined.contains(id)))
        };
        while let Some(next) = (relations - reached).iter().find(|&next| is_looked_up(next, reached)) {
            reached = reached.with(next);
        }
        reached == relations
    }
}

fn hidden_rows(part: &Part) -> f64 {
    let (table, filter) = (&part.relation.table, &part.relation.filter);
    if filter.predicates().is_empty() {
        return 0.0;
    }
    let is_blind = !table.is_whole() && filter.passing_rows() <= BLIND_ROWS;
    let unsampled = if is_blind { HIDDEN_SAMPLED_ROWS / table.sampled_rows().max(1) as f64 } else { 0.0 };
    table.rows() * (unsampled + HIDDEN_ADDED_SHARE * added_share(part))
}

/// The blocks added since the analysis, over those analyzed. The part's growth leaves them out if their
/// sample has no passing row.
fn added_share(part: &Part) -> f64 {
    part.synopsis.as_ref().map_or(0.0, |synopsis| {
        let analyzed = synopsis.descriptor.storage.blocks;
        f64::from(synopsis.blocks().saturating_sub(analyzed)) / f64::from(analyzed.max(1))
    })
}

/// Whether more equalities tie the relations than a tree has. A class that only adds a column to
/// another's key does not count.
fn is_cyclic(graph: &JoinGraph, relations: RelationSet) -> bool {
    let mut ties: SmallVec<[RelationSet; 16]> =
        graph.class_relations().map(|tied| tied & relations).filter(|tied| tied.len() > 1).collect();
    ties.sort_unstable();
    ties.dedup();
    let widest =
        ties.iter().filter(|&&tied| !ties.iter().any(|&other| other != tied && other.includes(tied)));
    widest.map(|tied| tied.len() - 1).sum::<usize>() >= relations.len()
}

/// The columns of a relation that equal a column of another one in `relations`.
pub fn joined_columns(graph: &JoinGraph, relation: usize, relations: RelationSet) -> KeyColumns {
    let mut columns: KeyColumns =
        relations.without(relation).iter().flat_map(|other| graph.shared_key(relation, other).0).collect();
    for condition in
        graph.special_joins.iter().flat_map(|join| &join.on).filter(|on| relations.includes(on.relations))
    {
        if let Test::Equal(left, right) = condition.test {
            columns.extend(
                [left, right].iter().filter(|side| side.relation == relation).map(|side| side.column),
            );
        }
    }
    columns.sort_unstable();
    columns.dedup();
    columns
}
