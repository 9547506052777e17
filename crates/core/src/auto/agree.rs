//! Agree: the counts of a join and of its parts must not contradict each other.
//!
//! Errors that agree do less harm than smaller ones that do not, since the search picks whichever sub-plan was most
//! underestimated.

use super::Pipeline;
use super::cost::Plan;
use crate::estimate::Estimate;
use crate::graph::{Attribute, JoinGraph, JoinKind};
use crate::util::relation_set::RelationSet;

/// A relation that has just one row for each row of some others, so that joining it changes no count.
pub(super) struct Lookup {
    relation: usize,
    /// A join must have one of these, and none of the relations that something else joins it to.
    partners: RelationSet,
    others: RelationSet,
}

/// `is_complete` tells whether a relation has all rows of its table.
pub(super) fn lookups(graph: &JoinGraph, is_complete: impl Fn(usize) -> bool) -> Vec<Lookup> {
    let (mut lookups, all) = (Vec::new(), graph.all());
    let special =
        graph.special_joins.iter().fold(RelationSet::EMPTY, |all, join| all | join.left | join.right);
    let compared =
        graph.conditions.iter().fold(RelationSet::EMPTY, |all, condition| all | condition.relations);
    for join in graph.special_joins.iter().filter(|join| join.kind == JoinKind::Left) {
        let is_lookup =
            |&relation: &usize| !compared.contains(relation) && graph.is_looked_up(relation, join.left);
        if let (Some(relation), Some(_)) = (join.right.only().filter(is_lookup), join.left.only()) {
            let others =
                graph.edges(all).filter(|&edge| edge.contains(relation) && edge != join.left | join.right);
            let others = others.fold(RelationSet::EMPTY, |all, edge| all | edge) - join.left - join.right;
            lookups.push(Lookup { relation, partners: join.left, others });
        }
    }
    let (candidates, neighbours) = (all - special - compared, graph.class_relations().collect::<Vec<_>>());
    for (number, class) in graph.classes.iter().enumerate() {
        for &key in class.iter().filter(|key| candidates.contains(key.relation) && is_complete(key.relation))
        {
            let referring = class.iter().filter(|&&other| {
                other.relation != key.relation && refers_to(graph, other, key) == Some(true)
            });
            let others = neighbours
                .iter()
                .enumerate()
                .filter(|edge| edge.0 != number && edge.1.contains(key.relation));
            lookups.push(Lookup {
                relation: key.relation,
                partners: referring.map(|member| member.relation).collect::<RelationSet>()
                    - graph.inner_sides(all),
                others: others.fold(RelationSet::EMPTY, |all, edge| all | *edge.1).without(key.relation),
            });
        }
    }
    lookups.retain(|lookup| !lookup.partners.is_empty());
    lookups
}

/// A key that the parent has not counted matches at a smoothed rate, which stays this far from one if no key is missing.
const UNSURE_MATCH: f32 = 0.03;

/// Whether `column` is a foreign key without NULLs, as far as its sketch shows.
fn refers_to(graph: &JoinGraph, column: Attribute, key: Attribute) -> Option<bool> {
    let [child, parent] = [column, key].map(|side| graph.table(side.relation));
    let is_unique = parent.manifest.key(&[key.column])?.max_degree <= 1;
    let has_no_null = child.manifest.key(&[column.column])?.rows == child.manifest.rows;
    let matches =
        || child.join_sketch(&*child.key_index(&[column.column])?, &*parent.key_index(&[key.column])?);
    Some(is_unique && has_no_null && matches()?.grid().iter().all(|&rows| (rows - 1.0).abs() < UNSURE_MATCH))
}

impl Pipeline {
    /// The part of a join that has as many rows as all of it.
    pub(super) fn essential(&self, relations: RelationSet) -> RelationSet {
        if self.lookups.is_empty() || relations.only().is_some() {
            return relations;
        }
        *self.essentials.borrow_mut().entry(relations).or_insert_with(|| self.without_lookups(relations))
    }

    fn without_lookups(&self, mut relations: RelationSet) -> RelationSet {
        while relations.only().is_none()
            && let Some(lookup) = self.lookups.iter().find(|lookup| {
                relations.contains(lookup.relation)
                    && relations.overlaps(lookup.partners)
                    && !relations.overlaps(lookup.others)
            })
        {
            relations = relations.without(lookup.relation);
        }
        relations
    }

    /// Keeps an unchecked join between the checked ones that differ from it only by joins to unique keys. From the
    /// second search on it is taken cautiously, or the search would wander from one low count to the next.
    pub(super) fn agree(&self, relations: RelationSet, mut estimate: Estimate) -> Estimate {
        if self.is_searched_again {
            estimate.rows = estimate.halfway_up().min(estimate.high);
        }
        for &checked in &self.checked {
            match self.known(checked) {
                Some((larger, _)) if self.adds_only_lookups(relations, checked) => {
                    estimate = estimate.at_least(larger)
                }
                Some((part, _)) if self.adds_only_lookups(checked, relations) => {
                    estimate = estimate.within(part)
                }
                _ => {}
            }
        }
        estimate
    }

    fn adds_only_lookups(&self, mut part: RelationSet, all: RelationSet) -> bool {
        let graph = self.graph();
        let is_plain = all.includes(part) && !graph.inner_sides(all).overlaps(all - part);
        while let Some(next) = (all - part).iter().find(|&next| is_plain && graph.is_looked_up(next, part)) {
            part = part.with(next);
        }
        part == all
    }

    /// Where a join that adds no rows has more than its outer side, the surer count moves the other.
    pub(super) fn make_agree(&mut self, plan: &Plan) {
        let steps = plan.steps();
        let bounded = || {
            steps.iter().filter_map(|step| {
                Some((step.relations, step.join.as_ref().filter(|join| join.adds_no_rows)?.outer.relations))
            })
        };
        for (relations, outer) in bounded().rev() {
            if let Some(((joined, _), (part, _))) = self
                .known(relations)
                .zip(self.known(outer))
                .filter(|(joined, part)| joined.0.rows > part.0.rows)
            {
                self.correct(outer, part.at_least(Estimate { rows: part.blended(joined).rows, ..joined }));
            }
        }
        for (relations, outer) in bounded() {
            if let Some(((joined, _), (part, _))) = self.known(relations).zip(self.known(outer)) {
                self.correct(relations, joined.within(part));
            }
        }
    }

    fn correct(&mut self, relations: RelationSet, estimate: Estimate) {
        if let Some(Ok(known)) = self.known.get_mut(&self.essential(relations)) {
            known.0 = estimate;
        }
    }
}
