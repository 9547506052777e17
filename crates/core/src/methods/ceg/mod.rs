//! The `ceg` method.

use crate::estimate::{Effort, Estimate, Estimator};
use crate::graph::JoinGraph;
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

pub struct Ceg;

impl Ceg {
    pub fn new(_graph: Rc<JoinGraph>, _effort: Effort, _direct: Box<dyn Estimator>) -> Self {
        Self
    }
}

impl Estimator for Ceg {
    fn estimate(&mut self, _relations: RelationSet) -> Option<Estimate> {
        None
    }
}
