//! The trained models of one join graph, as an estimator.

use crate::Model;
use cardest_core::estimate::{Effort, Estimate, Estimator};
use cardest_core::graph::JoinGraph;
use cardest_core::methods::sample::Sample;
use cardest_core::util::relation_set::RelationSet;
use std::rc::Rc;

pub struct Models {
    graph: Rc<JoinGraph>,
    models: Vec<Rc<Model>>,
    /// Gives each model its first guess.
    sample: Sample,
}

impl Models {
    pub fn new(graph: Rc<JoinGraph>, models: Vec<Rc<Model>>, effort: Effort) -> Self {
        Self { sample: Sample::new(graph.clone(), effort), graph, models }
    }
}

impl Estimator for Models {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        let mut models = self.models.iter();
        models.find_map(|model| model.estimate(&self.graph, relations, || self.sample.estimate(relations)))
    }
}
