//! Finds the trained models that a query can use.

use super::part::Part;
use crate::store::models::{self, MAX_CHANGED_SHARE};
use cardest_core::estimate::{Estimate, Estimator};
use cardest_core::graph::JoinGraph;
use cardest_core::methods::learned::Model;
use cardest_core::methods::sample::Sample;
use cardest_core::policy::Policy;
use cardest_core::util::relation_set::RelationSet;
use std::rc::Rc;

struct Models {
    graph: Rc<JoinGraph>,
    models: Vec<Rc<Model>>,
    sample: Sample,
}

impl Estimator for Models {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        self.models
            .iter()
            .find_map(|model| model.estimate(&self.graph, relations, || self.sample.estimate(relations)))
    }
}

/// `parts` has one part for each of the graph's relations. `auto` gets only the models that beat it, and
/// only while their tables are much as they were.
pub fn estimator(parts: &[&Part], graph: &Rc<JoinGraph>, policy: &Policy) -> Option<Box<dyn Estimator>> {
    let synopses = || parts.iter().filter_map(|part| part.synopsis.as_deref());
    let is_fresh = |id: &u64| {
        synopses().find(|synopsis| synopsis.table.id == *id).is_some_and(|synopsis| {
            synopsis.drift(Some(synopsis.blocks())).changed_share() <= MAX_CHANGED_SHARE
        })
    };
    let is_trusted =
        |model: &Rc<Model>| model.evaluation.model_won() && model.subject.synopses.iter().all(is_fresh);
    let models = synopses().flat_map(|synopsis| models::of_table(synopsis.oid));
    let models: Vec<_> = models.filter(|model| policy.method.is_some() || is_trusted(model)).collect();
    if models.is_empty() {
        return None;
    }
    Some(Box::new(Models { graph: graph.clone(), models, sample: Sample::new(graph.clone(), policy.effort) }))
}
