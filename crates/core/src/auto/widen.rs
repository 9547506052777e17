//! Widen: the errors that a synopsis cannot see in itself, and that its intervals therefore leave out.

use super::Input;
use crate::estimate::Estimate;
use crate::graph::JoinGraph;
use crate::util::relation_set::RelationSet;

/// A sample with no more passing rows than this says next to nothing of what they join.
const BLIND_ROWS: usize = 2;
/// The rows that this many sampled rows stand for can go unsampled.
const HIDDEN_SAMPLED_ROWS: f64 = 3.0;
/// The share of the rows added since the analysis that could pass a filter and be missed by their sample.
const HIDDEN_ADDED_SHARE: f64 = 0.01;
/// A sample seldom holds all the rows of a cycle, so its count of them may be off by this factor.
const CYCLE_ERROR: f64 = 30.0;

/// How a relation differs from what was analyzed.
#[derive(Clone, Copy, PartialEq)]
pub enum Change {
    None,
    Some,
    /// Rows were added that are unlike the sampled ones, so the sample cannot stand for the table.
    NewRows,
}

impl Change {
    pub fn of(inputs: &[Input]) -> Self {
        let [Input { relation, assumed }] = inputs else { return Self::NewRows };
        let is_same = assumed.growth == 1.0 && assumed.added_share == 0.0;
        if is_same && !relation.table.manifest.extrapolated { Self::None } else { Self::Some }
    }
}

/// The relations whose synopses lack some of their rows.
pub struct BlindSpots {
    pub changed: RelationSet,
    sampled: RelationSet,
    /// The relations that a unique index limits to one row.
    points: RelationSet,
    /// For each relation, the rows that could pass its filter without a trace in its synopsis.
    hidden_rows: Vec<f64>,
}

impl BlindSpots {
    pub fn new(inputs: &[Vec<Input>], is_point_lookup: impl Fn(usize) -> bool) -> Self {
        let those =
            |test: &dyn Fn(usize) -> bool| (0..inputs.len()).filter(|&relation| test(relation)).collect();
        let hidden_rows: Vec<f64> = inputs.iter().map(|own| own.iter().map(hidden_rows).sum()).collect();
        Self {
            changed: those(&|relation| Change::of(&inputs[relation]) != Change::None),
            sampled: those(&|relation| !inputs[relation][0].relation.table.is_whole()),
            points: those(&|relation| hidden_rows[relation] > 0.0 && is_point_lookup(relation)),
            hidden_rows,
        }
    }

    /// Whether an index could tell more of `relations` than their synopses do.
    pub fn concern(&self, relations: RelationSet) -> bool {
        relations.overlaps(self.changed | self.sampled)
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
        relations.len() > 2 && relations.overlaps(self.sampled) && graph.is_cyclic(relations)
    }

    /// Whether every relation is reached from a point lookup through unique keys.
    fn is_one_row(&self, graph: &JoinGraph, relations: RelationSet) -> bool {
        let mut reached = relations & self.points;
        while let Some(next) = (relations - reached).iter().find(|&next| graph.is_looked_up(next, reached)) {
            reached = reached.with(next);
        }
        reached == relations
    }
}

fn hidden_rows(input: &Input) -> f64 {
    let (table, filter) = (&input.relation.table, &input.relation.filter);
    if filter.predicates().is_empty() {
        return 0.0;
    }
    let is_blind = !table.is_whole() && filter.passing_rows() <= BLIND_ROWS;
    let unsampled = if is_blind { HIDDEN_SAMPLED_ROWS / table.sampled_rows().max(1) as f64 } else { 0.0 };
    table.rows() * (unsampled + HIDDEN_ADDED_SHARE * input.assumed.added_share)
}
