//! Finds the trained models of a query's tables.

use crate::planner::translate::fragment::Fragment;
use crate::store::models::{self, MAX_CHANGED_SHARE};
use cardest_core::auto::Policy;
use cardest_core::estimate::{Estimator, Method};
use cardest_core::graph::JoinGraph;
use cardest_learned::Models;
use std::rc::Rc;

/// `auto` gets a model only if it beat the sample in training, and while its tables are much as they were.
pub fn of(fragments: &[&Fragment], graph: &Rc<JoinGraph>, policy: &Policy) -> Option<Box<dyn Estimator>> {
    if !policy.allows(Method::Learned) {
        return None;
    }
    let synopses = || fragments.iter().filter_map(|fragment| fragment.synopsis.as_deref());
    let is_fresh = |id: &u64| {
        synopses().find(|synopsis| synopsis.table.id == *id).is_some_and(|synopsis| {
            synopsis.drift(Some(synopsis.blocks())).changed_share() <= MAX_CHANGED_SHARE
        })
    };
    let mut models: Vec<_> = synopses().flat_map(|synopsis| models::of_table(synopsis.oid)).collect();
    models.retain(|model| {
        policy.method.is_some() || model.evaluation.model_won() && model.subject.synopses.iter().all(is_fresh)
    });
    (!models.is_empty()).then(|| Box::new(Models::new(graph.clone(), models, policy.effort)) as _)
}
