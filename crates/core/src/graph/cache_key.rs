//! What a count of some of a graph's relations depends on, alike in every statement that has the same join.

use super::{Attribute, JoinGraph, Test};
use crate::util::cache::key_of;
use crate::util::hash::mix;
use crate::util::relation_set::RelationSet;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

#[derive(Clone, Copy)]
pub struct SubJoin<'a>(pub &'a Rc<JoinGraph>, pub RelationSet);

impl Hash for SubJoin<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self(graph, relations) = *self;
        // Conditions and special joins can matter from outside the set.
        if !graph.conditions.is_empty() || !graph.special_joins.is_empty() {
            return (graph, relations).hash(state);
        }
        relations.iter().for_each(|relation| graph.relations[relation].hash(state));
        graph.seed(relations).hash(state);
    }
}

impl Hash for Test {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let parts = match self {
            Self::Equal(left, right) => key_of(&(left, right)),
            Self::Compare(left, comparison, right) => key_of(&(left, comparison, right)),
            Self::Rows { relation, passing, null_row_passes } => {
                key_of(&(relation, passing, null_row_passes))
            }
            Self::Opaque(_, key) => *key,
            Self::Guess(selectivity) => selectivity.to_bits(),
        };
        (std::mem::discriminant(self), parts).hash(state);
    }
}

impl JoinGraph {
    /// Tells how classes join `relations`, whatever else the graph has. It seeds their draws.
    pub fn seed(&self, relations: RelationSet) -> u64 {
        let extend = |seed: u64, number: u64| mix(seed.rotate_left(23) ^ number);
        let number = |member: &Attribute| {
            ((relations & RelationSet::first(member.relation)).len() as u64) << 16
                | member.column as u16 as u64
        };
        let of_class = |class: &Vec<Attribute>| {
            let members = class.iter().filter(|member| relations.contains(member.relation));
            members.clone().nth(1).map(|_| members.map(number).fold(1, extend))
        };
        self.classes.iter().filter_map(of_class).fold(1, extend)
    }
}
