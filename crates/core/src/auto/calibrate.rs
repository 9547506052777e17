//! Calibrate: counts joins from the samples, after fitting each scan to a better estimate of it.

use crate::estimate::{Counted, Effort, Estimate, Estimator, Work};
use crate::filter::Filter;
use crate::graph::{Attribute, JoinGraph, Relation};
use crate::heuristics::counting::{FEW_ROWS, RELAXED_SPREAD};
use crate::heuristics::widening::{MAX_MISFIT, MISFIT_POWER};
use crate::methods::cse::Cse;
use crate::methods::remember::Remembered;
use crate::methods::sample::{self, Sample};
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

pub struct Calibrated {
    graph: Rc<JoinGraph>,
    effort: Effort,
    scans: Remembered<Cse>,
    /// Over the filters as they are, unless they leave no row at all.
    strict: Option<Fitted>,
    /// Over filters that leave many rows. It assumes more, and is less noisy.
    relaxed: Option<Fitted>,
}

/// A counter, and the factor that each of its relations needs to have its estimated size.
struct Fitted(Sample, Vec<f64>);

impl Fitted {
    fn count(&mut self, relations: RelationSet, work: Option<Work>) -> Option<Counted> {
        let factor: f64 = relations.iter().map(|relation| self.1[relation]).product();
        let Counted { estimate, steps } = self.0.count(relations, work)?;
        let misfit = factor.max(1.0 / factor).powf(MISFIT_POWER).min(MAX_MISFIT);
        Some(Counted { estimate: estimate.scaled(factor).widened(misfit), steps })
    }
}

impl Calibrated {
    pub fn new(graph: Rc<JoinGraph>, effort: Effort) -> Self {
        Self {
            scans: Remembered::new(graph.clone(), effort, Cse::new),
            graph,
            effort,
            strict: None,
            relaxed: None,
        }
    }

    fn count_fitted(&mut self, relations: RelationSet, work: Option<Work>) -> Option<Counted> {
        if let Some(only) = relations.only()
            && self.graph.is_equi_join(relations)
        {
            let fitted = self.needs_fitting(only).then(|| self.scans.estimate(relations)).flatten();
            return Some(Counted {
                estimate: fitted.unwrap_or_else(|| sample::scan(&self.graph.relations[only])),
                steps: 0,
            });
        }
        if self.strict.is_none() {
            self.strict = Some(self.fit(1));
        }
        let counted = self.strict.as_mut()?.count(relations, work)?;
        let strict = counted.estimate;
        // A condition on a subquery's results, such as a count, is far from independent of how its keys join.
        let has_few_rows = |relation: usize| {
            let Relation { table, filter } = &self.graph.relations[relation];
            self.needs_fitting(relation)
                && filter.passing_rows() < FEW_ROWS
                && !table.is_made_while_planning()
        };
        // With a third of the relaxed count's error, the strict one would get nine tenths of the weight.
        if strict.spread() < RELAXED_SPREAD.cbrt() || !relations.iter().any(has_few_rows) {
            return Some(counted);
        }
        if self.relaxed.is_none() {
            self.relaxed = Some(self.fit(FEW_ROWS));
        }
        let Some(relaxed) = self.relaxed.as_mut()?.count(relations, work) else { return Some(counted) };
        // Relaxing assumes independence, so however precise its count, it only moves the strict one.
        let blend = strict.blended(Estimate::within_factor(
            relaxed.estimate.rows,
            RELAXED_SPREAD.sqrt(),
            strict.method,
        ));
        let estimate =
            Estimate { low: strict.low.min(blend.low), high: strict.high.max(blend.high), ..blend };
        Some(Counted { estimate, steps: counted.steps + relaxed.steps })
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
        Some(self.count_fitted(relations, None)?.estimate)
    }

    fn count(&mut self, relations: RelationSet, work: Option<Work>) -> Option<Counted> {
        self.count_fitted(relations, work)
    }
}
