//! Finds the trained models of a query's tables.

use crate::store::models::{self, MAX_CHANGED_FRACTION};
use crate::store::synopsis::Synopsis;
use cardest_core::auto::Policy;
use cardest_core::estimate::{Estimator, Method};
use cardest_core::graph::JoinGraph;
use cardest_core::operators::Host;
use std::cell::RefCell;
use std::rc::Rc;

pub struct Models {
    pub policy: Policy,
    pub opened: Rc<RefCell<Vec<Rc<Synopsis>>>>,
}

impl Host for Models {
    fn check_for_interrupts(&self) {
        crate::pg::errors::guard::check_stack();
    }

    /// `auto` gets a model only if it beat the sample in training, and while its tables are much as they were.
    fn models(&self, graph: &Rc<JoinGraph>) -> Option<Box<dyn Estimator>> {
        let opened = self.policy.allows(Method::Learned).then(|| self.opened.borrow())?;
        let synopsis = |id: u64| opened.iter().find(|synopsis| synopsis.table.id == id);
        let is_fresh = |&id: &u64| {
            synopsis(id).is_some_and(|synopsis| {
                synopsis.drift(Some(synopsis.blocks())).changed_fraction() <= MAX_CHANGED_FRACTION
            })
        };
        let synopses = graph.relations.iter().filter_map(|relation| synopsis(relation.table.id));
        let mut models: Vec<_> = synopses.flat_map(|synopsis| models::of_table(synopsis.oid)).collect();
        models.retain(|model| {
            self.policy.method.is_some()
                || model.evaluation.model_won() && model.subject.synopses.iter().all(is_fresh)
        });
        (!models.is_empty())
            .then(|| Box::new(cardest_learned::Models::new(graph.clone(), models, self.policy.effort)) as _)
    }
}
