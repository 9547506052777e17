//! Counts joins from the samples, after fitting each scan to a better estimate of it.

use super::Sample;
use crate::estimate::{Effort, Estimate, Estimator};
use crate::filter::Filter;
use crate::graph::{JoinGraph, JoinKind, Relation};
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

/// A filter that leaves fewer sampled rows than this says nothing of how they join.
const MIN_PASSING_ROWS: usize = 1;

pub struct Calibrated {
    graph: Rc<JoinGraph>,
    effort: Effort,
    scans: Box<dyn Estimator>,
    /// The counter over the relaxed filters, and the factor that each relation then needs.
    joins: Option<(Sample, Vec<f64>)>,
}

impl Calibrated {
    pub fn new(graph: Rc<JoinGraph>, effort: Effort, scans: Box<dyn Estimator>) -> Self {
        Self { graph, effort, scans, joins: None }
    }

    fn needs_fitting(&self, relation: usize) -> bool {
        let relation = &self.graph.relations[relation];
        !relation.is_exact() && !relation.filter.predicates().is_empty()
    }

    fn fit(&mut self) -> (Sample, Vec<f64>) {
        let mut graph = self.graph.clone();
        let mut factors = vec![1.0; graph.relations.len()];
        // The rows of these do not multiply the count.
        let inner_sides = self.graph.special_joins.iter().fold(RelationSet::EMPTY, |sides, join| {
            sides | if join.kind == JoinKind::Full { join.left | join.right } else { join.right }
        });
        for index in (self.graph.all() - inner_sides).iter() {
            if self.needs_fitting(index)
                && let Some(scan) = self.scans.estimate(RelationSet::single(index))
            {
                if let Some(relaxed) = relax(&graph.relations[index]) {
                    Rc::make_mut(&mut graph).relations[index] = relaxed;
                }
                let sampled = graph.relations[index].passing_weight();
                factors[index] = if sampled > 0.0 { scan.rows / sampled } else { 1.0 };
            }
        }
        (Sample::new(graph, self.effort), factors)
    }
}

/// Drops the predicates that leave too few rows. The rest still tell which keys the rows tend to have.
fn relax(relation: &Relation) -> Option<Relation> {
    if relation.filter.passing_rows() >= MIN_PASSING_ROWS {
        return None;
    }
    const ENOUGH_ROWS: usize = 8;
    let mut predicates = relation.filter.predicates().to_vec();
    predicates.sort_by_cached_key(|predicate| predicate.passing.count());
    let mut filter = Filter::new(relation.table.sampled_rows(), Vec::new());
    for predicate in predicates {
        let narrower = filter.and(predicate);
        if narrower.passing_rows() >= ENOUGH_ROWS {
            filter = narrower;
        }
    }
    Some(Relation { table: relation.table.clone(), filter: filter.into() })
}

impl Estimator for Calibrated {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        if let Some(only) = relations.only().filter(|_| self.graph.is_equi_join(relations)) {
            let fitted = self.needs_fitting(only).then(|| self.scans.estimate(relations)).flatten();
            return fitted.or_else(|| Some(super::tally::scan(&self.graph.relations[only])));
        }
        if self.joins.is_none() {
            self.joins = Some(self.fit());
        }
        let (counter, factors) = self.joins.as_mut()?;
        let factor: f64 = relations.iter().map(|relation| factors[relation]).product();
        let estimate = counter.estimate(relations)?.scaled(factor);
        // The further the sample was from the better estimate, the less its rows say about the join.
        let doubt = factor.max(1.0 / factor).powf(0.25).min(4.0);
        Some(Estimate { low: estimate.low / doubt, high: estimate.high * doubt, ..estimate })
    }
}
