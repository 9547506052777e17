//! The `drs` method.

use crate::estimate::{Effort, Estimate, Estimator};
use crate::graph::JoinGraph;
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

pub struct Drs;

impl Drs {
    pub fn new(_graph: Rc<JoinGraph>, _effort: Effort) -> Self {
        Self
    }
}

impl Estimator for Drs {
    fn estimate(&mut self, _relations: RelationSet) -> Option<Estimate> {
        None
    }
}
