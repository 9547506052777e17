//! How the planner's relations map to the inputs of a join.

use crate::pg::planner::{Rel, Root};
use cardest_core::util::relation_set::RelationSet;

pub struct Numbering {
    /// The base relations, in the order of the inputs.
    pub rels: Vec<Rel>,
    /// By range table index: the inputs that it stands for. That of an outer join stands for both of its sides.
    sets: Vec<Option<RelationSet>>,
}

impl Numbering {
    pub fn new(root: Root) -> Self {
        let mut numbering =
            Self { rels: root.base_rels().collect(), sets: vec![None; root.simple_rel_array_size as usize] };
        for (input, rel) in numbering.rels.iter().enumerate() {
            numbering.sets[rel.index()] = Some(RelationSet::single(input));
        }
        for join in root.special_joins() {
            if let Some(index) = join.index() {
                numbering.sets[index] = numbering.set_of(join.left().chain(join.right()));
            }
        }
        numbering
    }

    pub fn input_of(&self, range_index: usize) -> Option<usize> {
        (*self.sets.get(range_index)?)?.only()
    }

    pub fn set_of(&self, mut range_indexes: impl Iterator<Item = usize>) -> Option<RelationSet> {
        range_indexes.try_fold(RelationSet::EMPTY, |set, index| Some(set | (*self.sets.get(index)?)?))
    }
}
