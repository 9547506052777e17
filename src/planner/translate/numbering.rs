//! How the planner's relations map to the join graph's.

use crate::pg::planner::{Rel, Root};
use cardest_core::auto::{NO_ANSWER, Reason};
use cardest_core::util::relation_set::RelationSet;

pub struct Numbering {
    /// The base relations that the graph has.
    pub rels: Vec<Rel>,
    /// By range table index: the graph's relations that the index stands for, or why there are none.
    sets: Vec<Result<RelationSet, Reason>>,
}

impl Numbering {
    /// Takes each base relation, with the reason if it is left out.
    pub fn new(root: Root, base_rels: Vec<(Rel, Option<Reason>)>) -> Self {
        let mut numbering =
            Self { rels: Vec::new(), sets: vec![Err(NO_ANSWER); root.simple_rel_array_size as usize] };
        for (rel, obstacle) in base_rels {
            numbering.sets[rel.index()] =
                obstacle.map_or_else(|| Ok(RelationSet::single(numbering.rels.len())), Err);
            numbering.rels.extend(obstacle.is_none().then_some(rel));
        }
        for join in root.special_joins() {
            if let Some(index) = join.index() {
                numbering.sets[index] = numbering.try_set_of(join.left().chain(join.right()));
            }
        }
        numbering
    }

    pub fn index_of(&self, range_index: usize) -> Option<usize> {
        self.sets.get(range_index)?.ok()?.only()
    }

    pub fn set_of(&self, range_indexes: impl Iterator<Item = usize>) -> Option<RelationSet> {
        self.try_set_of(range_indexes).ok()
    }

    pub fn try_set_of(&self, mut range_indexes: impl Iterator<Item = usize>) -> Result<RelationSet, Reason> {
        range_indexes.try_fold(RelationSet::EMPTY, |set, index| {
            Ok(set | self.sets.get(index).copied().unwrap_or(Err(NO_ANSWER))?)
        })
    }
}
