//! The `translation_grid` method: joins as products of AKMV sketches, from Müller's *Selected Problems in
//! Cardinality Estimation*.
//!
//! A table's keyed sample serves as its lossless grid: it pairs the hashes of all its join keys, and
//! unlike a stored grid it can take a filter.

mod translator;

use super::bucket_sketch::BucketSketches;
use super::cse::{Cse, MIN_ROWS};
use super::hidden_error::{SKEW_ALLOWANCE, imputation_variance};
use crate::estimate::{Effort, Estimate, Estimator, Method};
use crate::graph::JoinGraph;
use crate::sketch::{JoinTree, Junction, KeySample};
use crate::util::hash::Map;
use crate::util::relation_set::RelationSet;
use std::rc::Rc;
use translator::Translator;

/// The light keys of a junction at the default effort. Alike keys then give an error of 1%.
const SKETCH_KEYS: usize = 8192;
/// When no hash survives, sketches this much larger are tried before bucket sketches take over.
const RETRY_FACTOR: usize = 16;
/// Bounds the memory of a query with very many sub-plans.
const MAX_KEPT_SAMPLES: usize = 32;

pub struct TranslationGrids {
    graph: Rc<JoinGraph>,
    sketch_keys: usize,
    scans: Cse,
    fallback: BucketSketches,
    samples: Map<(Junction, usize), Option<Rc<KeySample>>>,
}

impl TranslationGrids {
    pub fn new(graph: Rc<JoinGraph>, effort: Effort) -> Self {
        Self {
            sketch_keys: effort.scale(SKETCH_KEYS).max(SKETCH_KEYS / 8),
            scans: Cse::new(graph.clone(), effort),
            fallback: BucketSketches::new(graph.clone(), effort),
            samples: Map::default(),
            graph,
        }
    }

    fn sample(&mut self, junction: &Junction, keys: usize) -> Option<Rc<KeySample>> {
        if self.samples.len() >= MAX_KEPT_SAMPLES {
            self.samples.clear();
        }
        let build = || KeySample::new(&self.graph, junction, keys, true).map(Rc::new);
        self.samples.entry((junction.clone(), keys)).or_insert_with(build).clone()
    }

    /// The size of the join, from a sample of each junction's keys. `None` if no hash survives.
    pub fn translate(&mut self, tree: &JoinTree, samples: &[Rc<KeySample>]) -> Option<Estimate> {
        let mut translator = Translator::new(&self.graph, tree, samples, &mut self.scans);
        let (mut estimates, mut variance) = (Vec::new(), 0.0);
        // Each junction gives an estimate. They differ where a table is sampled.
        for junction in 0..tree.junctions.len() {
            let joined = translator.join(junction, None)?;
            let rows = joined.cardinality();
            if rows > 0.0 && rows.is_finite() {
                variance += SKEW_ALLOWANCE * (joined.variance() / rows / rows).min(1.0);
                estimates.push(rows);
            }
        }
        let (rows, relations) = (trimmed_average(&mut estimates)?.max(MIN_ROWS), tree.relations);
        variance += imputation_variance(&self.graph, relations, rows);
        variance += relations.iter().map(|relation| self.scans.scan(relation).log_variance()).sum::<f64>();
        Some(Estimate::with_log_variance(rows, variance, Method::TranslationGrid))
    }
}

impl Estimator for TranslationGrids {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        if let Some(relation) = relations.only() {
            return Some(Estimate { method: Method::TranslationGrid, ..self.scans.scan(relation) });
        }
        let tree = JoinTree::new(&self.graph, relations)?;
        for keys in [self.sketch_keys, RETRY_FACTOR * self.sketch_keys] {
            let samples = tree.junctions.iter().map(|junction| self.sample(junction, keys));
            let samples: Vec<_> = samples.collect::<Option<_>>()?;
            if let Some(estimate) = self.translate(&tree, &samples) {
                return Some(estimate);
            }
            let is_exact = |relation: usize| self.graph.relations[relation].is_exact();
            if samples.iter().all(|sample| sample.is_complete()) && relations.iter().all(is_exact) {
                return Some(Estimate {
                    rows: MIN_ROWS,
                    low: 0.0,
                    high: 1.0,
                    method: Method::TranslationGrid,
                });
            }
        }
        self.fallback.estimate(relations).map(|estimate| Estimate { low: 0.0, ..estimate })
    }
}

/// The mean without the lowest and the highest quarter: the thesis's incomplete average.
fn trimmed_average(estimates: &mut [f64]) -> Option<f64> {
    estimates.sort_unstable_by(f64::total_cmp);
    let trimmed = (estimates.len() + 1) / 4;
    let kept = &estimates[trimmed..estimates.len() - trimmed];
    (!kept.is_empty()).then(|| kept.iter().sum::<f64>() / kept.len() as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_diverging_estimates_of_experiment_5_average_to_5615() {
        let mut estimates = [21564.0, 2666.0, 32346.0, 10449.0, 1650.0, 3680.0, 4651.0, 3680.0];
        assert_eq!(trimmed_average(&mut estimates), Some(5615.0));
        assert_eq!(trimmed_average(&mut []), None);
    }
}
