//! The rows that a join handles beyond its result: those that its probes fetch, and the pairs that it compares.

use super::budget::first_work;
use super::{Pipeline, rescale};
use crate::estimate::{Estimate, Estimator, Method};
use crate::graph::{Attribute, JoinGraph, Relation};
use crate::heuristics::plans::MAX_PROBING_RELATIONS;
use crate::methods::remember::Remembered;
use crate::methods::sample::Sample;
use crate::synopsis::Table;
use crate::util::relation_set::RelationSet;
use crate::value::{ColumnId, KeyColumns};
use std::rc::Rc;

/// Each relation that has a key, and the key's values in its table.
pub type Holders = Vec<(usize, f64)>;

/// The combinations of `columns` in the whole table: as they were counted, or else the most that the sample has.
fn values_of(table: &Table, columns: &[ColumnId]) -> Option<f64> {
    let counted = table.manifest.key_number(columns).map(|key| table.manifest.keys[key].distinct);
    let sampled = || columns.iter().map(|&id| Some(f64::from(table.column(id)?.dictionary.len()))).product();
    Some(counted.or_else(sampled)?.min(table.rows()))
}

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
        let counted = counter.count(relations, Some(first_work(self.policy.effort, true)))?;
        let rescaled = rescale::join(counted.estimate, &graph, &term.inputs, relations);
        Some(rescaled.scaled(1.0 / term.inputs[probed].assumed.unevaluated))
    }

    /// The relations that have the columns `key` or equal ones.
    pub fn holders_of(&self, key: &[Attribute]) -> Holders {
        let graph = self.graph();
        let of_relation = |relation: usize| {
            let equal_column = |attribute: &Attribute| {
                let class = graph.classes.iter().find(|class| class.contains(attribute));
                let mut members = [attribute].into_iter().chain(class.into_iter().flatten());
                Some(members.find(|member| member.relation == relation)?.column)
            };
            let columns = key.iter().map(equal_column).collect::<Option<KeyColumns>>()?;
            Some((relation, values_of(graph.table(relation), &columns)?.max(1.0)))
        };
        graph.all().iter().filter_map(of_relation).collect()
    }

    /// The values that a key has in the join of `relations`, if that picks each table's rows at random. Of the key's
    /// `holders`, that with the fewest decides. This reads no synopsis.
    pub fn values_in(&self, holders: &Holders, relations: RelationSet) -> Option<f64> {
        let (graph, joined_rows) = (self.graph(), self.known(relations)?.0.rows);
        let in_join = |&(relation, values): &(usize, f64)| {
            let rows = self.known(RelationSet::single(relation))?.0.rows.max(1.0);
            let table_rows = graph.table(relation).rows().max(rows);
            let kept = (joined_rows.min(rows) / table_rows).min(1.0);
            Some(values * (1.0 - (1.0 - kept).powf(table_rows / values)))
        };
        holders.iter().filter(|holder| relations.contains(holder.0)).filter_map(in_join).reduce(f64::min)
    }

    /// The fraction of the pairs of rows of two `sides` that agree in `key`, which has a column of each.
    pub fn key_selectivity(&self, key: [Attribute; 2], sides: [RelationSet; 2]) -> Option<f64> {
        let graph = self.graph();
        let class = graph.classes.iter().find(|class| class.contains(&key[0]))?;
        let rows = |relations: RelationSet| Some(self.known(relations)?.0.rows.max(1.0));
        let values = |member: &Attribute| values_of(graph.table(member.relation), &[member.column]);
        // A side has only the values that all of its equal columns have.
        let of_side = |side: RelationSet| {
            let members = class.iter().filter(|member| side.contains(member.relation));
            Some(members.filter_map(values).fold(rows(side)?, f64::min))
        };
        let even = 1.0 / of_side(sides[0])?.max(of_side(sides[1])?).max(1.0);
        // The join of the two columns' own relations shows skew too.
        let [left, right] = key.map(|side| RelationSet::single(side.relation));
        let is_plain = graph.is_equi_join(left | right)
            && graph.shared_key(key[0].relation, key[1].relation).0.len() == 1;
        let skewed = || Some(rows(left | right)? / (rows(left)? * rows(right)?));
        Some(if is_plain { skewed().unwrap_or(0.0).max(even) } else { even })
    }
}
