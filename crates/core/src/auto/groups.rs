//! The groups of a query level's whole join.

use super::{Counter, Pipeline, Policy, Variant, rescale};
use crate::estimate::{Effort, Estimate, Estimator};
use crate::graph::{Attribute, JoinGraph};
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

impl Pipeline {
    /// The distinct combinations of `attributes` in `variant`, which is the whole join with their columns.
    pub fn groups(&mut self, variant: &Variant, attributes: &[Attribute]) -> Option<Estimate> {
        let (graph, all) = (&variant.graph, variant.graph.all());
        variant.check(all).ok()?;
        let policy = Policy { effort: self.grouping_effort(), ..self.policy.clone() };
        let count = |graph: &Rc<JoinGraph>, relations, attributes: &[Attribute]| {
            Counter::new(&policy, graph, Vec::new()).groups(relations, attributes)
        };
        // A computed column makes a new table, and indexing all degrees of a sampled one again takes tens of
        // milliseconds. So its groups are counted apart from the join, and multiplied in.
        let is_new = |own: usize| {
            !Rc::ptr_eq(graph.table(own), self.graph().table(own)) && !self.graph().table(own).is_whole()
        };
        let grouped: RelationSet = attributes.iter().map(|attribute| attribute.relation).collect();
        let apart: RelationSet = grouped.iter().filter(|&own| policy.is_tiered() && is_new(own)).collect();
        let of = |relations: RelationSet| -> Vec<Attribute> {
            attributes.iter().copied().filter(|own| relations.contains(own.relation)).collect()
        };
        let mut counted = count(if apart.is_empty() { graph } else { self.graph() }, all, &of(all - apart))?;
        for alone in apart.iter().map(RelationSet::single) {
            counted = counted.times(count(graph, alone, &of(alone))?);
        }
        if !apart.is_empty() && all.len() > 1 {
            counted.low = 0.0;
        }
        Some(rescale::groups(counted, &variant.inputs, grouped))
    }

    /// The effort at which a batch for counting groups is affordable.
    pub fn grouping_effort(&mut self) -> Effort {
        let relations = self.graph().relations.len();
        if self.policy.is_tiered() { self.budget().grouping_effort(relations) } else { self.policy.effort }
    }
}
