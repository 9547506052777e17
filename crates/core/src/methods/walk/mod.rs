//! The `walk` method: random walks, after Hu and Motik, "Accurate Sampling-Based Cardinality Estimation
//! for Complex Graph Queries".
//!
//! A walk picks one row of the first relation, one of the rows that join it, and so on. The product of
//! the numbers of choices, or zero if it gets stuck, is an unbiased estimate of the join's rows.

mod lookups;
mod order;
mod query;
mod runs;
mod sampled_rows;
mod source;
mod translate;
mod walker;

pub use lookups::{Found, IndexLookups, KeptValue, KeyValues};
pub use order::order_by_fanout;
pub use query::{Binding, Query, Scan, Variable};
pub use runs::{StoppingRule, Tally};
pub use sampled_rows::SampledRows;
pub use source::{Candidates, Fanout, Fetched, Key, RowSource, Spent, Steps};
pub use walker::{Breadth, Walker};

use super::hidden_error::{SKEW_ALLOWANCE, imputation_variance};
use super::sample::Sample;
use crate::estimate::{Effort, Estimate, Estimator, Method, Z_95};
use crate::graph::{Attribute, JoinGraph, Test};
use crate::util::relation_set::RelationSet;
use std::rc::Rc;
use translate::{Translation, translate};

/// The lookups and fetches for a whole join at the default effort. Its sub-plans share a few times as many.
const STEPS: usize = 60_000;
const SUB_PLAN_STEPS: usize = 4 * STEPS;
/// Even at no effort a set gets a few walks.
const MIN_STEPS: usize = 200;

/// Walks over the synopses.
pub struct Walks {
    graph: Rc<JoinGraph>,
    effort: Effort,
    sources: Vec<Option<Rc<dyn RowSource>>>,
}

impl Walks {
    pub fn new(graph: Rc<JoinGraph>, effort: Effort) -> Self {
        Self { sources: vec![None; graph.relations.len()], graph, effort }
    }

    /// A join of `n` relations may have 2^n sub-plans. Their share cannot depend on how many were asked for.
    fn steps(&self, relations: RelationSet) -> Steps {
        let shared = SUB_PLAN_STEPS.checked_shr(self.graph.relations.len() as u32).unwrap_or(0);
        let steps = if relations == self.graph.all() { STEPS } else { shared };
        Steps(self.effort.scale(steps).max(MIN_STEPS))
    }
}

impl Estimator for Walks {
    /// Walks count rows and not distinct values, so groups are the `sample` method's.
    fn groups(&mut self, relations: RelationSet, attributes: &[Attribute]) -> Option<Estimate> {
        Sample::new(self.graph.clone(), self.effort).groups(relations, attributes)
    }

    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        for relation in relations.iter() {
            if self.sources[relation].is_none() {
                self.sources[relation] = Some(Rc::new(SampledRows::new(&self.graph, relation)?));
            }
        }
        let estimate = walk(&self.graph, &self.sources, relations, &mut self.steps(relations))?.estimate;
        let (variance, added) =
            (estimate.log_variance(), imputation_variance(&self.graph, relations, estimate.rows));
        Some(estimate.widened((Z_95 * ((variance + added).sqrt() - variance.sqrt())).exp()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Walked {
    /// Never less than one row.
    pub estimate: Estimate,
    /// Whether any answer turned up. If not, only the estimate's `high` is evidence.
    pub found: bool,
    /// Whether every row was followed, and none of them was only a sample.
    pub is_exact: bool,
}

/// Estimates the join of `relations` over any sources, indexed by relation, and takes its work from `steps`.
///
/// The relations of `needing_sampled_rows` must have sources whose rows are those of their synopses.
pub fn walk(
    graph: &JoinGraph,
    sources: &[Option<Rc<dyn RowSource>>],
    relations: RelationSet,
    steps: &mut Steps,
) -> Option<Walked> {
    let translation = translate(graph, sources, relations)?;
    let mut walker = Walker::new(&translation.query, translation.variables, relations.0, steps.0);
    let walked = count(&mut walker, &translation);
    *steps = walker.steps;
    walked
}

/// The relations that some condition can test only by their rows' numbers in the sample.
pub fn needing_sampled_rows(graph: &JoinGraph) -> RelationSet {
    let conditions = graph.conditions.iter().chain(graph.special_joins.iter().flat_map(|join| &join.on));
    conditions.fold(RelationSet::EMPTY, |all, condition| match condition.test {
        Test::Rows { relation, .. } => all.with(relation),
        Test::Opaque(..) => all | condition.relations,
        _ => all,
    })
}

fn count(walker: &mut Walker, translation: &Translation) -> Option<Walked> {
    /// A small join is counted outright. The attempt gets one part in this many of the steps.
    const EXACT_PARTS: usize = 3;
    let is_small = translation.exact_steps < (walker.steps.0 / EXACT_PARTS) as f64;
    let exact = is_small.then(|| walker.with_fraction(EXACT_PARTS, |walker| walker.run(Breadth::All)));
    let (rows, variance, runs) = match exact {
        Some(Ok(rows)) => (rows, 0.0, None),
        _ => {
            let tally = walker.combined();
            let counted = exact.and_then(Result::err).unwrap_or(0.0);
            if tally.runs == 0 && counted == 0.0 {
                return None;
            }
            (tally.mean.max(counted), tally.variance(), Some(tally.runs))
        }
    };
    let estimate = if rows > 0.0 {
        Estimate::with_log_variance(rows, SKEW_ALLOWANCE * variance + walker.sample_variance(), Method::Walk)
    } else {
        unseen(translation, runs, walker)
    };
    let Estimate { rows: scaled, low, high, method } = estimate.scaled(translation.guessed_fraction);
    let estimate = Estimate { rows: scaled.max(1.0), low, high: high.max(1.0), method };
    Some(Walked { estimate, found: rows > 0.0, is_exact: runs.is_none() && !walker.met_sample })
}

/// The estimate after `runs` runs, or an exhaustive search, found nothing: what independence predicts, but
/// no more than could have gone unseen.
fn unseen(translation: &Translation, runs: Option<usize>, walker: &Walker) -> Estimate {
    /// If this many hits were expected, none would turn up only 5% of the time.
    const MISSED_HITS: f64 = 3.0;
    // Walks from the same few sampled rows are no more evidence than those rows are.
    let starts = walker.starting_sample.map(|rows| rows as usize);
    let trials = runs.into_iter().chain(starts).min().or(walker.met_sample.then_some(1));
    let one_hit = trials.map_or(0.0, |trials| translation.walk_weight / trials.max(1) as f64);
    let rows = translation.independent_rows.min(one_hit / 2.0);
    Estimate { rows, low: 0.0, high: MISSED_HITS * one_hit, method: Method::Walk }
}
