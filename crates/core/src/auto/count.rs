//! Model, count, calibrate, compose: a join's rows in the tables as they were analyzed.

use super::Policy;
use super::calibrate::Calibrated;
use super::distinct::ByDistinctKeys;
use crate::estimate::{Counted, Effort, Estimate, Estimator, Method, Work};
use crate::graph::{Attribute, JoinGraph, Relation};
use crate::heuristics::tiers::{COMPOSING_EFFORT, DIRECT_SUB_PLANS, TIERED_COMPOSING_EFFORT};
use crate::methods::bound::Bound;
use crate::methods::ceg::Ceg;
use crate::methods::remember::Remembered;
use crate::methods::sample::Sample;
use crate::methods::sketches::Sketches;
use crate::methods::walk::Walks;
use crate::util::bitmap::Bitmap;
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

pub struct Counter {
    models: Option<Box<dyn Estimator>>,
    direct: Option<Box<dyn Estimator>>,
    /// What the sub-plans of a search get, if they are not counted directly.
    for_search: Option<Box<dyn Estimator>>,
    /// Two samples that share no counted key cannot be matched up, but their sketches can.
    sketches: Option<Sketches>,
}

/// The first estimator serves the joins that it can, and the second all others.
struct Either(Remembered<Sketches>, Box<dyn Estimator>);

impl Estimator for Either {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        self.count(relations, None).map(|counted| counted.estimate)
    }

    fn count(&mut self, relations: RelationSet, work: Option<Work>) -> Option<Counted> {
        (relations.len() > 1)
            .then(|| self.0.count(relations, work))
            .flatten()
            .or_else(|| self.1.count(relations, work))
    }
}

impl Counter {
    /// `models` are asked before any method.
    pub fn new(policy: &Policy, graph: &Rc<JoinGraph>, models: Option<Box<dyn Estimator>>) -> Self {
        let (effort, is_join) = (policy.effort, graph.relations.len() > 1);
        let allowed = [Method::TranslationGrid, Method::BucketSketch]
            .into_iter()
            .find(|&method| is_join && policy.method.is_none() && policy.allows(method));
        let has_sketches =
            |relation: &Relation| !relation.table.is_made_while_planning() || relation.table.is_whole();
        let is_sketched = policy.is_tiered()
            && allowed == Some(Method::TranslationGrid)
            && graph.relations.iter().all(has_sketches);
        let small_joins = |effort: Effort| match estimator(policy, graph, effort)? {
            direct if is_sketched => Some(Box::new(Either(
                Remembered::new(graph.clone(), policy.effort, Sketches::for_search),
                direct,
            )) as _),
            direct => Some(direct),
        };
        let may_compose =
            matches!(policy.method, None | Some(Method::Walk)) && !policy.disabled.contains(&Method::Ceg);
        let for_search =
            match graph.largest_affordable_size(effort.scale(DIRECT_SUB_PLANS)).filter(|_| may_compose) {
                Some(size) => {
                    let factor = if policy.is_tiered() { TIERED_COMPOSING_EFFORT } else { COMPOSING_EFFORT };
                    small_joins(Effort(effort.0 * factor))
                        .map(|small| Box::new(Ceg::with_direct_size(graph.clone(), small, size)) as _)
                }
                None => is_sketched.then(|| small_joins(effort)).flatten(),
            };
        let sketches = allowed.map(|method| Sketches::new(graph.clone(), effort, method));
        Self { models, direct: estimator(policy, graph, effort), for_search, sketches }
    }

    /// Takes the first answer for a sub-plan. Without `work`, each method decides how much it takes.
    pub fn count_within(&mut self, relations: RelationSet, work: Option<Work>) -> Option<Counted> {
        let modelled = self.models.as_mut().and_then(|models| models.estimate(relations)).map(free);
        let searched = || self.for_search.as_mut().filter(|_| relations.len() > 1)?.count(relations, work);
        modelled.or_else(searched).or_else(|| self.count_whole(relations, work))
    }

    /// The same for a join that is never composed of its parts.
    pub fn count_whole(&mut self, relations: RelationSet, work: Option<Work>) -> Option<Counted> {
        let modelled = self.models.as_mut().and_then(|models| models.estimate(relations)).map(free);
        let counted = modelled.or_else(|| self.direct.as_mut()?.count(relations, work));
        counted.or_else(|| self.sketches.as_mut()?.estimate(relations).map(free))
    }

    pub fn count_directly(&mut self, relations: RelationSet, work: Work) -> Option<Counted> {
        self.direct.as_mut()?.count(relations, Some(work))
    }
}

fn free(estimate: Estimate) -> Counted {
    Counted { estimate, steps: 0 }
}

impl Estimator for Counter {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        Some(self.count_whole(relations, None)?.estimate)
    }

    fn groups(&mut self, relations: RelationSet, attributes: &[Attribute]) -> Option<Estimate> {
        self.direct.as_mut()?.groups(relations, attributes)
    }
}

/// `ceg` alone takes the greatest of several rates, which noise in its small joins would inflate.
const CEG_EFFORT: f64 = 4.0 * COMPOSING_EFFORT;

/// The method that counts. Adding an estimator takes its module and a line here.
fn estimator(policy: &Policy, graph: &Rc<JoinGraph>, effort: Effort) -> Option<Box<dyn Estimator>> {
    let (whole, graph) = (graph, graph.clone());
    let direct: Box<dyn Estimator> = match policy.method {
        None if !policy.allows(Method::Sample) => return None,
        None if policy.allows(Method::Cse) => Box::new(Remembered::new(graph, effort, Calibrated::new)),
        Some(Method::Cse) => Box::new(Calibrated::new(graph, effort)),
        None | Some(Method::Sample) => Box::new(Remembered::new(graph, effort, Sample::new)),
        Some(method @ (Method::BucketSketch | Method::TranslationGrid)) => {
            Box::new(Sketches::new(graph, effort, method))
        }
        Some(Method::Walk) => Box::new(Walks::new(graph, effort)),
        Some(Method::Ceg) => {
            let small = Sample::new(graph.clone(), Effort(effort.0 * CEG_EFFORT));
            Box::new(Ceg::new(graph, Box::new(small)))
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
