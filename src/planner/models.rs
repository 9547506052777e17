//! Finds the trained models that a query can use.

use super::part::Part;
use cardest_core::estimate::Estimator;
use cardest_core::graph::JoinGraph;
use cardest_core::policy::Policy;
use std::rc::Rc;

/// `parts` has one part for each of the graph's relations.
pub fn estimator(_parts: &[&Part], _graph: &Rc<JoinGraph>, _policy: &Policy) -> Option<Box<dyn Estimator>> {
    None
}
