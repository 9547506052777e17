//! Which estimator answers what. Adding an estimator takes its module and a line here.

use crate::estimate::{Effort, Estimate, Estimator, Method};
use crate::graph::JoinGraph;
use crate::methods::bound::{Bound, QuickBound};
use crate::methods::bucket_sketch::BucketSketches;
use crate::methods::ceg::Ceg;
use crate::methods::cse::Cse;
use crate::methods::drs::Drs;
use crate::methods::sample::{Calibrated, Sample};
use crate::methods::translation_grid::TranslationGrids;
use crate::methods::walk::Walks;
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

/// The sub-plans of one query that `auto` counts directly, smallest first. It composes the others.
const DIRECT_SUB_PLANS: usize = 64;

#[derive(Clone, Debug)]
pub struct Policy {
    /// `None` is `auto`.
    pub method: Option<Method>,
    /// What `auto` must do without.
    pub disabled: Vec<Method>,
    pub effort: Effort,
}

impl Policy {
    pub const AUTO: Policy = Policy { method: None, disabled: Vec::new(), effort: Effort::DEFAULT };

    pub fn allows(&self, method: Method) -> bool {
        self.method.map_or(!self.disabled.contains(&method), |only| only == method)
    }

    /// `model` answers for the sub-plans that a trained model covers.
    pub fn estimator(&self, graph: &Rc<JoinGraph>, model: Option<Box<dyn Estimator>>) -> Box<dyn Estimator> {
        let (graph, effort) = (graph.clone(), self.effort);
        match self.method {
            None => Box::new(Capped {
                bound: self.allows(Method::Bound).then(|| QuickBound::new(graph.clone())),
                inner: self.auto(graph, model),
            }),
            Some(Method::Sample) => Box::new(Sample::new(graph, effort)),
            Some(Method::Cse) => {
                Box::new(Calibrated::new(graph.clone(), effort, Box::new(Cse::new(graph, effort))))
            }
            Some(Method::BucketSketch) => Box::new(BucketSketches::new(graph, effort)),
            Some(Method::TranslationGrid) => Box::new(TranslationGrids::new(graph, effort)),
            Some(Method::Walk) => {
                Box::new(self.within_budget(&graph, |effort| Box::new(Walks::new(graph.clone(), effort))))
            }
            Some(Method::Ceg) => Box::new(Ceg::new(
                graph.clone(),
                effort,
                Box::new(Sample::new(graph, self.composing_effort())),
            )),
            Some(Method::Bound) => Box::new(Bound::new(graph, effort)),
            Some(Method::Drs) => Box::new(Drs::new(graph, effort)),
            Some(Method::Learned) => Box::new(FirstAnswer(model.into_iter().collect())),
        }
    }

    /// Counts the whole join and the small ones directly, and composes the rest if they are too many.
    fn within_budget(
        &self,
        graph: &Rc<JoinGraph>,
        counter: impl Fn(Effort) -> Box<dyn Estimator>,
    ) -> FirstAnswer {
        let may_compose = !self.disabled.contains(&Method::Ceg);
        FirstAnswer(
            match graph.largest_affordable_size(self.effort.scale(DIRECT_SUB_PLANS)).filter(|_| may_compose) {
                None => vec![counter(self.effort)],
                Some(size) => vec![
                    Box::new(Only(graph.all(), counter(self.effort))),
                    Box::new(Ceg::with_direct_size(graph.clone(), counter(self.composing_effort()), size)),
                ],
            },
        )
    }

    /// Composition multiplies the errors of its parts, so they are counted with more care.
    fn composing_effort(&self) -> Effort {
        Effort(self.effort.0 * 8.0)
    }

    fn auto(&self, graph: Rc<JoinGraph>, model: Option<Box<dyn Estimator>>) -> FirstAnswer {
        let effort = self.effort;
        let counter = |effort| -> Box<dyn Estimator> {
            match self.allows(Method::Cse) {
                true => Box::new(Calibrated::new(
                    graph.clone(),
                    effort,
                    Box::new(Cse::new(graph.clone(), effort)),
                )),
                false => Box::new(Sample::new(graph.clone(), effort)),
            }
        };
        let mut methods: Vec<Box<dyn Estimator>> =
            model.filter(|_| self.allows(Method::Learned)).into_iter().collect();
        if self.allows(Method::Sample) {
            methods.extend(self.within_budget(&graph, counter).0);
        }
        if self.allows(Method::BucketSketch) {
            methods.push(Box::new(BucketSketches::new(graph.clone(), effort)));
        }
        if self.allows(Method::TranslationGrid) {
            methods.push(Box::new(TranslationGrids::new(graph, effort)));
        }
        FirstAnswer(methods)
    }
}

struct FirstAnswer(Vec<Box<dyn Estimator>>);

impl Estimator for FirstAnswer {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        self.0.iter_mut().find_map(|method| method.estimate(relations))
    }
}

/// Answers for one set alone.
struct Only(RelationSet, Box<dyn Estimator>);

impl Estimator for Only {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        (relations == self.0).then(|| self.1.estimate(relations))?
    }
}

struct Capped {
    inner: FirstAnswer,
    bound: Option<QuickBound>,
}

impl Estimator for Capped {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        let estimate = self.inner.estimate(relations)?;
        let bound = self
            .bound
            .as_mut()
            .filter(|_| estimate.low < estimate.high)
            .and_then(|bound| bound.estimate(relations));
        Some(bound.map_or(estimate, |bound| estimate.at_most(bound.rows)))
    }
}
