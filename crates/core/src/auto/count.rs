//! Model, count, calibrate, compose: a join's rows in the tables as they were analyzed.

use super::Policy;
use super::calibrate::Calibrated;
use crate::estimate::{Effort, Estimate, Estimator, Method};
use crate::graph::{Attribute, JoinGraph};
use crate::methods::bound::Bound;
use crate::methods::bucket_sketch::BucketSketches;
use crate::methods::ceg::Ceg;
use crate::methods::drs::Drs;
use crate::methods::learned::Model;
use crate::methods::sample::Sample;
use crate::methods::translation_grid::TranslationGrids;
use crate::methods::walk::Walks;
use crate::util::bitmap::Bitmap;
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

/// The sub-plans of one query that `auto` counts directly, smallest first. It composes the others.
const DIRECT_SUB_PLANS: usize = 64;

/// Asks its estimators in turn, and takes the first answer.
pub struct Counter(Vec<Box<dyn Estimator>>);

impl Counter {
    /// Adding an estimator takes its module and a line here.
    pub fn new(policy: &Policy, graph: &Rc<JoinGraph>, mut models: Vec<Rc<Model>>) -> Self {
        let (graph, effort) = (graph.clone(), policy.effort);
        let mut counter = Self(Vec::new());
        models.retain(|model| policy.method.is_some() || model.evaluation.model_won());
        if policy.allows(Method::Learned) && !models.is_empty() {
            counter.add(Models { graph: graph.clone(), models, sample: Sample::new(graph.clone(), effort) });
        }
        match policy.method {
            None => counter.add_auto(policy, &graph),
            Some(Method::Sample) => counter.add(Sample::new(graph, effort)),
            Some(Method::Cse) => counter.add(Calibrated::new(graph, effort)),
            Some(Method::BucketSketch) => counter.add(BucketSketches::new(graph, effort)),
            Some(Method::TranslationGrid) => counter.add(TranslationGrids::new(graph, effort)),
            Some(Method::Walk) => counter.add_composing(policy, &graph, Walks::new),
            Some(Method::Ceg) => {
                counter.add(Ceg::new(graph.clone(), effort, Box::new(Sample::new(graph, composing(effort)))))
            }
            Some(Method::Bound) => counter.add(Bound::new(graph, effort)),
            Some(Method::Drs) => counter.add(Drs::new(graph, effort)),
            Some(Method::Learned) => {}
        }
        counter
    }

    fn add(&mut self, estimator: impl Estimator + 'static) {
        self.0.push(Box::new(estimator));
    }

    fn add_auto(&mut self, policy: &Policy, graph: &Rc<JoinGraph>) {
        if policy.allows(Method::Sample) && policy.allows(Method::Cse) {
            self.add_composing(policy, graph, Calibrated::new);
        } else if policy.allows(Method::Sample) {
            self.add_composing(policy, graph, Sample::new);
        }
        // Two samples that share no counted key cannot be matched up, but their sketches can.
        if policy.allows(Method::BucketSketch) {
            self.add(BucketSketches::new(graph.clone(), policy.effort));
        }
        if policy.allows(Method::TranslationGrid) {
            self.add(TranslationGrids::new(graph.clone(), policy.effort));
        }
    }

    /// Counts the whole join and the small ones directly, and composes the rest if they are too many.
    fn add_composing<E: Estimator + 'static>(
        &mut self,
        policy: &Policy,
        graph: &Rc<JoinGraph>,
        direct: impl Fn(Rc<JoinGraph>, Effort) -> E,
    ) {
        let whole = direct(graph.clone(), policy.effort);
        match graph.largest_affordable_size(policy.effort.scale(DIRECT_SUB_PLANS)) {
            Some(size) if !policy.disabled.contains(&Method::Ceg) => {
                self.add(Only(graph.all(), whole));
                let small = Box::new(direct(graph.clone(), composing(policy.effort)));
                self.add(Ceg::with_direct_size(graph.clone(), small, size));
            }
            _ => self.add(whole),
        }
    }
}

impl Estimator for Counter {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        self.0.iter_mut().find_map(|method| method.estimate(relations))
    }

    fn groups(&mut self, relations: RelationSet, attributes: &[Attribute]) -> Option<Estimate> {
        self.0.iter_mut().find_map(|method| method.groups(relations, attributes))
    }
}

/// The sampled rows of `relation` that take part in the graph's join. Only `sample` can tell them.
pub fn surviving_rows(policy: &Policy, graph: &Rc<JoinGraph>, relation: usize) -> Option<Bitmap> {
    if !policy.allows(Method::Sample) {
        return None;
    }
    Sample::new(graph.clone(), policy.effort).surviving_rows(graph.all(), relation)
}

/// Composition multiplies the errors of its parts, so they are counted with more care.
fn composing(effort: Effort) -> Effort {
    Effort(effort.0 * 8.0)
}

struct Models {
    graph: Rc<JoinGraph>,
    models: Vec<Rc<Model>>,
    sample: Sample,
}

impl Estimator for Models {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        let mut models = self.models.iter();
        models.find_map(|model| model.estimate(&self.graph, relations, || self.sample.estimate(relations)))
    }
}

/// Answers for one set alone.
struct Only<E>(RelationSet, E);

impl<E: Estimator> Estimator for Only<E> {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        if relations == self.0 { self.1.estimate(relations) } else { None }
    }

    fn groups(&mut self, relations: RelationSet, attributes: &[Attribute]) -> Option<Estimate> {
        self.1.groups(relations, attributes)
    }
}
