//! The rows that a join handles beyond its result: those that its probes fetch, and the pairs that it compares.

use super::budget::{Budget, Role};
use super::distinct::keys_of;
use super::remember::Remembered;
use super::{Pipeline, rescale};
use crate::estimate::{Estimate, Estimator, Method};
use crate::graph::{Attribute, JoinGraph, Relation};
use crate::heuristics::plans::MAX_PROBING_RELATIONS;
use crate::methods::sample::Sample;
use crate::util::relation_set::RelationSet;
use crate::value::KeyColumns;
use std::rc::Rc;

impl Pipeline {
    /// The join of `outer` with all rows of `probed`, on the one column that is equal in both.
    pub fn fetched_rows(&mut self, outer: RelationSet, probed: usize) -> Option<Estimate> {
        let (graph, relations) = (self.graph().clone(), outer.with(probed));
        let is_plain = outer.len() <= MAX_PROBING_RELATIONS
            && self.policy.allows(Method::Sample)
            && graph.inner_sides(relations).is_empty()
            && graph.joined_columns(probed, outer).len() == 1;
        let term = self.terms.only().filter(|only| is_plain && only.check(relations).is_ok())?;
        let counter = self.unfiltered_counters.entry(probed).or_insert_with(|| {
            let mut graph = JoinGraph::clone(&graph);
            graph.relations[probed] = Relation::unfiltered(graph.table(probed).clone());
            graph.conditions.retain(|condition| !condition.relations.contains(probed));
            Remembered::new(Rc::new(graph), self.policy.effort, Sample::new)
        });
        let counted =
            counter.count(relations, Some(Budget::first_work(self.policy.effort, Role::WholeJoin)))?;
        let rescaled = rescale::join(counted.estimate, &graph, &term.inputs, relations);
        Some(rescaled.scaled(1.0 / term.inputs[probed].assumed.unevaluated))
    }

    /// The values that the columns `key` have in the join of `relations`, if that picks each table's rows at random.
    /// Of the tables that have these columns or equal ones, that with the fewest decides.
    pub fn values_in(&mut self, key: &[Attribute], relations: RelationSet) -> Option<f64> {
        let (graph, joined_rows) = (self.graph().clone(), self.known(relations)?.0.rows);
        let values_of = |relation: usize| {
            let equal_column = |attribute: &Attribute| {
                let class = graph.classes.iter().find(|class| class.contains(attribute));
                let mut members = [attribute].into_iter().chain(class.into_iter().flatten());
                Some(members.find(|member| member.relation == relation)?.column)
            };
            let (sampled, columns) =
                (&graph.relations[relation], key.iter().map(equal_column).collect::<Option<KeyColumns>>()?);
            let values = self
                .scan_values
                .entry((relation, columns))
                .or_insert_with_key(|key| keys_of(sampled, &key.1));
            let (rows, values) = (sampled.passing_weight().max(1.0), (*values)?);
            Some(values * (1.0 - (1.0 - (joined_rows / rows).min(1.0)).powf(rows / values)))
        };
        relations.iter().filter_map(values_of).reduce(f64::min)
    }

    /// The fraction of the pairs of rows of two `sides` that agree in `key`, which has a column of each.
    pub fn key_selectivity(&self, key: [Attribute; 2], sides: [RelationSet; 2]) -> Option<f64> {
        let graph = self.graph();
        let class = graph.classes.iter().find(|class| class.contains(&key[0]))?;
        let rows = |relations: RelationSet| Some(self.known(relations)?.0.rows.max(1.0));
        let values = |member: &Attribute| {
            let (table, column) = (graph.table(member.relation), member.column);
            let counted = table.manifest.key_number(&[column]).map(|key| table.manifest.keys[key].distinct);
            counted.or_else(|| Some(table.column(column)?.dictionary.len().into()))
        };
        // A side has only the values that all of its equal columns have.
        let values_of = |side: RelationSet| {
            let members = class.iter().filter(|member| side.contains(member.relation));
            Some(members.filter_map(values).fold(rows(side)?, f64::min))
        };
        let even = 1.0 / values_of(sides[0])?.max(values_of(sides[1])?).max(1.0);
        // The join of the two columns' own relations shows skew too.
        let [left, right] = key.map(|side| RelationSet::single(side.relation));
        let is_plain = graph.is_equi_join(left | right)
            && graph.shared_key(key[0].relation, key[1].relation).0.len() == 1;
        let skewed = || Some(rows(left | right)? / (rows(left)? * rows(right)?));
        Some(if is_plain { skewed().unwrap_or(0.0).max(even) } else { even })
    }
}
