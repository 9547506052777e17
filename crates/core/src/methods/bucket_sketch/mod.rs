//! The `bucket_sketch` method.

use crate::estimate::{Effort, Estimate, Estimator};
use crate::graph::JoinGraph;
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

pub struct BucketSketches;

impl BucketSketches {
    pub fn new(_graph: Rc<JoinGraph>, _effort: Effort) -> Self {
        Self
    }
}

impl Estimator for BucketSketches {
    fn estimate(&mut self, _relations: RelationSet) -> Option<Estimate> {
        None
    }
}
