//! Widen: the errors that a synopsis cannot see in itself, and that its intervals therefore leave out.

use super::Input;
use crate::estimate::{Estimate, Method, Z_95};
use crate::graph::JoinGraph;
use crate::heuristics::widening::{
    BLIND_ROWS, CYCLE_ERROR, HIDDEN_ADDED_FRACTION, HIDDEN_SAMPLED_ROWS, IMPUTATION_FRACTION,
};
use crate::methods::hidden_error::imputation_variance;
use crate::util::relation_set::RelationSet;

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
        let is_same = assumed.growth == 1.0 && assumed.added_fraction == 0.0 && assumed.changed_rows == 0.0;
        match is_same && !relation.table.manifest.extrapolated {
            _ if assumed.is_refuted => Self::NewRows,
            true => Self::None,
            false => Self::Some,
        }
    }
}

/// The relations whose synopses lack some of their rows.
pub struct BlindSpots {
    pub changed: RelationSet,
    pub sampled: RelationSet,
    /// The relations that a unique index limits to one row.
    points: RelationSet,
    /// For each relation, the rows that could pass its filter without a trace in its synopsis.
    hidden_rows: Vec<f64>,
}

impl BlindSpots {
    pub fn new(inputs: &[Vec<Input>], is_point_lookup: impl Fn(usize) -> bool) -> Self {
        let those =
            |test: &dyn Fn(usize) -> bool| (0..inputs.len()).filter(|&relation| test(relation)).collect();
        let hidden_rows: Vec<f64> = inputs.iter().map(|parts| parts.iter().map(hidden_rows).sum()).collect();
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
    table.rows() * (unsampled + HIDDEN_ADDED_FRACTION * input.assumed.added_fraction)
}

/// Any changed row may pass its filter now, or have stopped passing, and joins as many rows as a passing one does.
/// Few changes meet any one filter, so plans are chosen without this, once `changes::check` has found nothing.
pub fn for_changes(
    graph: &JoinGraph,
    inputs: &[Vec<Input>],
    relations: RelationSet,
    estimate: Estimate,
) -> Estimate {
    let (mut low, mut high) = (estimate.low, estimate.high);
    for relation in relations.iter() {
        let sum = |rows: fn(&Input) -> f64| inputs[relation].iter().map(rows).sum::<f64>();
        let changed = sum(|input| input.assumed.changed_rows);
        if changed > 0.0 {
            let rows_each = (estimate.rows / sum(Input::rough_rows).max(1.0)).max(1.0);
            // A new row on the inner side of an anti join takes rows away.
            let is_inner = graph.inner_sides(relations).contains(relation);
            low -= rows_each * if is_inner { changed } else { sum(|input| input.assumed.lost_rows) };
            high += rows_each * changed;
        }
    }
    Estimate { low: low.max(0.0), high, ..estimate }
}

/// Imputed rows err together, which no count of them shows and no larger batch mends.
pub fn for_imputed_rows(graph: &JoinGraph, relations: RelationSet, estimate: Estimate) -> Estimate {
    if estimate.method != Method::Sample || estimate.low == estimate.high {
        return estimate;
    }
    let variance = estimate.log_variance();
    let hidden = IMPUTATION_FRACTION * imputation_variance(graph, relations, estimate.rows);
    estimate.widened((Z_95 * ((variance + hidden).sqrt() - variance.sqrt())).exp())
}
