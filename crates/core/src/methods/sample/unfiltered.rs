//! Keeps the counts of joins without filters from one query to the next.

use crate::estimate::{Effort, Estimate};
use crate::graph::JoinGraph;
use crate::util::hash::{Map, mix};
use crate::util::relation_set::RelationSet;
use std::cell::RefCell;

const MAX_REMEMBERED: usize = 2048;

/// A number that is the same for the same unfiltered equi-join in any query, or `None` for other joins.
/// It holds all that the count depends on, so a remembered count is the one that would be made anew.
pub fn signature(graph: &JoinGraph, relations: RelationSet, effort: Effort) -> Option<u64> {
    let is_unfiltered = |relation: usize| graph.relations[relation].filter.predicates().is_empty();
    if !relations.iter().all(is_unfiltered) || !graph.is_equi_join(relations) {
        return None;
    }
    let place = |relation: usize| (relations & RelationSet::first(relation)).len() as u64;
    let mut signature = mix(effort.0.to_bits());
    for class in &graph.classes {
        let members = class.iter().filter(|member| relations.contains(member.relation));
        if members.clone().count() > 1 {
            signature = mix(members.fold(signature, |sum, member| {
                sum.wrapping_add(mix(place(member.relation) << 16 | member.column as u16 as u64))
            }));
        }
    }
    Some(signature)
}

/// The count is kept with the first of the tables, and so goes when that is analyzed again.
pub fn remembered(
    graph: &JoinGraph,
    relations: RelationSet,
    signature: u64,
    count: impl FnOnce() -> Option<Estimate>,
) -> Option<Estimate> {
    let name = relations.iter().fold(signature, |name, relation| mix(name ^ graph.table(relation).id));
    let counts = graph
        .table(relations.iter().next()?)
        .cached(0, || Some(RefCell::new(Map::<u64, Estimate>::default())))?;
    if let Some(&known) = counts.borrow().get(&name) {
        return Some(known);
    }
    let estimate = count()?;
    let mut counts = counts.borrow_mut();
    if counts.len() >= MAX_REMEMBERED {
        counts.clear();
    }
    counts.insert(name, estimate);
    Some(estimate)
}
