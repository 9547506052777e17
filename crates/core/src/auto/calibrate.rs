//! Calibrate: counts joins from the samples, after fitting each scan to a better estimate of it.

use crate::estimate::{Effort, Estimate, Estimator};
use crate::filter::Filter;
use crate::graph::{Attribute, JoinGraph, Relation};
use crate::methods::cse::Cse;
use crate::methods::sample::{self, Sample};
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

/// A filter that leaves fewer sampled rows than this may have missed the keys that matter.
const FEW_ROWS: usize = 64;
/// A count whose interval's ends are this far apart is mixed with one from relaxed filters, half and half.
const RELAXED_SPREAD: f64 = 20.0;

pub struct Calibrated {
    graph: Rc<JoinGraph>,
    effort: Effort,
    scans: Cse,
    /// Over the filters as they are, unless they leave no row at all.
    strict: Option<Fitted>,
    /// Over filters that leave many rows. It assumes more, and is less noisy.
    relaxed: Option<Fitted>,
}

/// A counter, and the factor that each of its relations needs to have its estimated size.
struct Fitted(Sample, Vec<f64>);

impl Fitted {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        let factor: f64 = relations.iter().map(|relation| self.1[relation]).product();
        let estimate = self.0.estimate(relations)?.scaled(factor);
        // The further the sample was from the better estimate, the less its rows say about the join.
        Some(estimate.widened(factor.max(1.0 / factor).sqrt().sqrt().min(4.0)))
    }
}

impl Calibrated {
    pub fn new(graph: Rc<JoinGraph>, effort: Effort) -> Self {
        Self { scans: Cse::new(graph.clone(), effort), graph, effort, strict: None, relaxed: None }
    }

    fn needs_fitting(&self, relation: usize) -> bool {
        let relation = &self.graph.relations[relation];
        !relation.is_exact() && !relation.filter.predicates().is_empty()
    }

    /// Relaxes each filter that leaves fewer than `min_rows`.
    fn fit(&mut self, min_rows: usize) -> Fitted {
        let mut graph = self.graph.clone();
        let mut factors = vec![1.0; graph.relations.len()];
        for index in (self.graph.all() - self.graph.inner_sides(self.graph.all())).iter() {
            if self.needs_fitting(index)
                && let Some(scan) = self.scans.estimate(RelationSet::single(index))
            {
                if let Some(relaxed) = relax(&graph.relations[index], min_rows) {
                    Rc::make_mut(&mut graph).relations[index] = relaxed;
                }
                let sampled = graph.relations[index].passing_weight();
                factors[index] = if sampled > 0.0 { scan.rows / sampled } else { 1.0 };
            }
        }
        Fitted(Sample::new(graph, self.effort), factors)
    }
}

/// Drops the predicates that leave too few rows. The rest still tell which keys the rows tend to have.
fn relax(relation: &Relation, min_rows: usize) -> Option<Relation> {
    if relation.filter.passing_rows() >= min_rows {
        return None;
    }
    let mut predicates = relation.filter.predicates().to_vec();
    predicates.sort_by_cached_key(|predicate| predicate.passing.count());
    let mut filter = Filter::new(relation.table.sampled_rows(), Vec::new());
    for predicate in predicates {
        let narrower = filter.and(predicate);
        if narrower.passing_rows() >= (4 * min_rows).max(8) {
            filter = narrower;
        }
    }
    Some(Relation { table: relation.table.clone(), filter: filter.into() })
}

impl Estimator for Calibrated {
    fn groups(&mut self, relations: RelationSet, attributes: &[Attribute]) -> Option<Estimate> {
        Sample::new(self.graph.clone(), self.effort).groups(relations, attributes)
    }

    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        if let Some(only) = relations.only().filter(|_| self.graph.is_equi_join(relations)) {
            let fitted = self.needs_fitting(only).then(|| self.scans.estimate(relations)).flatten();
            return fitted.or_else(|| Some(sample::scan(&self.graph.relations[only])));
        }
        if self.strict.is_none() {
            self.strict = Some(self.fit(1));
        }
        let strict = self.strict.as_mut()?.estimate(relations)?;
        let has_few_rows = |relation: usize| {
            self.needs_fitting(relation) && self.graph.relations[relation].filter.passing_rows() < FEW_ROWS
        };
        if strict.spread() < RELAXED_SPREAD.cbrt() || !relations.iter().any(has_few_rows) {
            return Some(strict);
        }
        if self.relaxed.is_none() {
            self.relaxed = Some(self.fit(FEW_ROWS));
        }
        let Some(relaxed) = self.relaxed.as_mut()?.estimate(relations) else { return Some(strict) };
        // Relaxing assumes independence, so however precise its count, it only moves the strict one.
        let blend =
            strict.blended(Estimate::within_factor(relaxed.rows, RELAXED_SPREAD.sqrt(), strict.method));
        Some(Estimate { low: strict.low.min(blend.low), high: strict.high.max(blend.high), ..blend })
    }
}
