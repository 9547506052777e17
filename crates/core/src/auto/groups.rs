//! The groups of a query level's whole join.

use super::{Counter, JoinTerm, Pipeline, Policy, dependencies, rescale};
use crate::estimate::{Effort, Estimate, Estimator, Method};
use crate::graph::{Attribute, JoinGraph};
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

impl Pipeline {
    /// The distinct combinations of `attributes` in `term`, which is the whole join with their columns.
    /// `expected` is PostgreSQL's guess.
    pub fn groups(&mut self, term: &JoinTerm, attributes: &[Attribute], expected: f64) -> Option<Estimate> {
        let graph = &term.graph;
        term.check(graph.all()).ok()?;
        if self.policy.method.is_some() {
            return self.count_groups(term, attributes);
        }
        let attributes = dependencies::essential(graph, attributes);
        let rows_of = |relation: usize| {
            self.known(RelationSet::single(relation)).map_or(f64::INFINITY, |known| known.0.rows)
        };
        let growth = term.inputs.iter().map(|input| input.assumed.growth).fold(1.0, f64::max);
        let most = dependencies::most_groups(graph, &attributes, rows_of) * growth;
        match self.count_groups(term, &attributes) {
            Some(counted) if counted.low == counted.high => Some(counted),
            Some(counted) => Some(Estimate { high: counted.high, ..counted.at_most(most) }),
            None => {
                (most < expected).then_some(Estimate { low: 0.0, ..Estimate::exact(most, Method::Sample) })
            }
        }
    }

    fn count_groups(&mut self, term: &JoinTerm, attributes: &[Attribute]) -> Option<Estimate> {
        let (graph, all) = (&term.graph, term.graph.all());
        let policy = Policy { effort: self.grouping_effort(), ..self.policy.clone() };
        let count = |graph: &Rc<JoinGraph>, relations, attributes: &[Attribute]| {
            Counter::new(&policy, graph, None).groups(relations, attributes)
        };
        // A computed column makes a new table, and indexing all degrees of a sampled one again takes tens of
        // milliseconds. So its groups are counted apart from the join, and multiplied in.
        let is_new = |relation: usize| {
            !Rc::ptr_eq(graph.table(relation), self.graph().table(relation))
                && !self.graph().table(relation).is_whole()
        };
        let grouped: RelationSet = attributes.iter().map(|attribute| attribute.relation).collect();
        let apart: RelationSet =
            grouped.iter().filter(|&relation| policy.is_tiered() && is_new(relation)).collect();
        let of = |relations: RelationSet| -> Vec<Attribute> {
            attributes.iter().copied().filter(|attribute| relations.contains(attribute.relation)).collect()
        };
        let mut counted = count(if apart.is_empty() { graph } else { self.graph() }, all, &of(all - apart))?;
        for alone in apart.iter().map(RelationSet::single) {
            counted = counted.times(count(graph, alone, &of(alone))?);
        }
        if !apart.is_empty() && all.len() > 1 {
            counted.low = 0.0;
        }
        Some(rescale::groups(counted, &term.inputs, grouped))
    }

    /// The effort at which a batch for counting groups is affordable.
    pub fn grouping_effort(&mut self) -> Effort {
        let relations = self.graph().relations.len();
        if self.policy.is_tiered() { self.budget(4).grouping_effort(relations) } else { self.policy.effort }
    }
}
