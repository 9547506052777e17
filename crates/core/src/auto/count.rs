//! Model, count, calibrate, compose: a join's rows in the tables as they were analyzed.

use super::Policy;
use super::calibrate::Calibrated;
use super::distinct::ByDistinctKeys;
use super::remember::Remembered;
use crate::estimate::{Counted, Effort, Estimate, Estimator, Method, Work};
use crate::graph::{Attribute, JoinGraph};
use crate::heuristics::tiers::{COMPOSING_EFFORT, DIRECT_SUB_PLANS, TIERED_COMPOSING_EFFORT};
use crate::methods::bound::Bound;
use crate::methods::bucket_sketch::BucketSketches;
use crate::methods::ceg::Ceg;
use crate::methods::sample::Sample;
use crate::methods::translation_grid::TranslationGrids;
use crate::methods::walk::Walks;
use crate::util::bitmap::Bitmap;
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

pub struct Counter {
    whole_join: RelationSet,
    models: Option<Box<dyn Estimator>>,
    direct: Option<Box<dyn Estimator>>,
    /// Present if the sub-plans are too many to count one by one.
    composer: Option<Ceg>,
    /// Two samples that share no counted key cannot be matched up, but their sketches can.
    sketches: Vec<Box<dyn Estimator>>,
}

impl Counter {
    /// `models` are asked before any method.
    pub fn new(policy: &Policy, graph: &Rc<JoinGraph>, models: Option<Box<dyn Estimator>>) -> Self {
        let effort = policy.effort;
        let may_compose =
            matches!(policy.method, None | Some(Method::Walk)) && !policy.disabled.contains(&Method::Ceg);
        let mut composer = None;
        if may_compose && let Some(size) = graph.largest_affordable_size(effort.scale(DIRECT_SUB_PLANS)) {
            let factor = if policy.is_tiered() { TIERED_COMPOSING_EFFORT } else { COMPOSING_EFFORT };
            let small = estimator(policy, graph, Effort(effort.0 * factor));
            composer = small.map(|small| Ceg::with_direct_size(graph.clone(), small, size));
        }
        let fallbacks = [Method::BucketSketch, Method::TranslationGrid].into_iter();
        let fallbacks = fallbacks.filter(|&method| policy.method.is_none() && policy.allows(method));
        let sketches = fallbacks
            .filter_map(|method| estimator(&Policy { method: Some(method), ..Policy::AUTO }, graph, effort));
        Self {
            whole_join: graph.all(),
            models,
            direct: estimator(policy, graph, effort),
            composer,
            sketches: sketches.collect(),
        }
    }

    /// Takes the first answer. Without `work`, each method decides how much it takes.
    pub fn count_within(&mut self, relations: RelationSet, work: Option<Work>) -> Option<Counted> {
        let free = |estimate| Counted { estimate, steps: 0 };
        if let Some(estimate) = self.models.as_mut().and_then(|models| models.estimate(relations)) {
            return Some(free(estimate));
        }
        let counted = match &mut self.composer {
            Some(composer) if relations != self.whole_join && relations.len() > 1 => {
                composer.estimate(relations).map(free)
            }
            _ => self.direct.as_mut().and_then(|direct| direct.count(relations, work)),
        };
        counted
            .or_else(|| self.sketches.iter_mut().find_map(|sketches| sketches.estimate(relations)).map(free))
    }

    pub fn count_directly(&mut self, relations: RelationSet, work: Work) -> Option<Counted> {
        self.direct.as_mut()?.count(relations, Some(work))
    }
}

impl Estimator for Counter {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        Some(self.count_within(relations, None)?.estimate)
    }

    fn groups(&mut self, relations: RelationSet, attributes: &[Attribute]) -> Option<Estimate> {
        self.direct.as_mut()?.groups(relations, attributes)
    }
}

/// `ceg` alone takes the largest of many paths, which noise in its small joins would inflate.
const CEG_EFFORT: f64 = 4.0 * COMPOSING_EFFORT;

/// The method that counts. Adding an estimator takes its module and a line here.
fn estimator(policy: &Policy, graph: &Rc<JoinGraph>, effort: Effort) -> Option<Box<dyn Estimator>> {
    let (whole, graph) = (graph, graph.clone());
    let direct: Box<dyn Estimator> = match policy.method {
        None if !policy.allows(Method::Sample) => return None,
        None if policy.allows(Method::Cse) => Box::new(Remembered::new(graph, effort, Calibrated::new)),
        Some(Method::Cse) => Box::new(Calibrated::new(graph, effort)),
        None | Some(Method::Sample) => Box::new(Remembered::new(graph, effort, Sample::new)),
        Some(Method::BucketSketch) => Box::new(BucketSketches::new(graph, effort)),
        Some(Method::TranslationGrid) => Box::new(TranslationGrids::new(graph, effort)),
        Some(Method::Walk) => Box::new(Walks::new(graph, effort)),
        Some(Method::Ceg) => {
            let small = Sample::new(graph.clone(), Effort(effort.0 * CEG_EFFORT));
            Box::new(Ceg::new(graph, effort, Box::new(small)))
        }
        Some(Method::Bound) => Box::new(Bound::new(graph, effort)),
        Some(Method::Drs) => policy.join_sampler?(graph, effort),
        Some(Method::Learned | Method::Keys) => return None,
    };
    Some(if policy.method.is_none() { ByDistinctKeys::around(direct, whole) } else { direct })
}

/// The sampled rows of `relation` that take part in the graph's join. Only `sample` can tell them, of whole tables.
pub fn surviving_rows(policy: &Policy, graph: &Rc<JoinGraph>, relation: usize) -> Option<Bitmap> {
    if !policy.allows(Method::Sample) || graph.relations.iter().any(|sampled| !sampled.table.is_whole()) {
        return None;
    }
    Sample::new(graph.clone(), policy.effort).surviving_rows(graph.all(), relation)
}
