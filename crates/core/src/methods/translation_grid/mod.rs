//! The `translation_grid` method.

use crate::estimate::{Effort, Estimate, Estimator};
use crate::graph::JoinGraph;
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

pub struct TranslationGrids;

impl TranslationGrids {
    pub fn new(_graph: Rc<JoinGraph>, _effort: Effort) -> Self {
        Self
    }
}

impl Estimator for TranslationGrids {
    fn estimate(&mut self, _relations: RelationSet) -> Option<Estimate> {
        None
    }
}
