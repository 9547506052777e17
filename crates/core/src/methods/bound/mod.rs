//! The `bound` method.

use crate::estimate::{Effort, Estimate, Estimator};
use crate::graph::JoinGraph;
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

pub struct Bound;

impl Bound {
    pub fn new(_graph: Rc<JoinGraph>, _effort: Effort) -> Self {
        Self
    }
}

impl Estimator for Bound {
    fn estimate(&mut self, _relations: RelationSet) -> Option<Estimate> {
        None
    }
}
