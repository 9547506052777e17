//! Which relations have an attribute in which equivalence classes, as bit sets.

use crate::graph::JoinGraph;
use crate::util::relation_set::RelationSet;
use crate::value::{ColumnId, KeyColumns};

/// Classes by their number, in the same 64 bits as relations.
pub type ClassSet = RelationSet;

#[derive(Clone, Debug)]
pub struct Hypergraph {
    /// By relation.
    classes: Vec<ClassSet>,
    /// By class.
    members: Vec<RelationSet>,
}

/// A relation that meets the others through just one of them, so that it can be summed into that one.
#[derive(Clone, Copy, Debug)]
pub struct Ear {
    pub relation: usize,
    pub key: ClassSet,
    /// `None` for the last relation of a component, whose key is empty.
    pub parent: Option<usize>,
}

impl Hypergraph {
    /// From the classes of each relation.
    pub fn new(classes: Vec<ClassSet>) -> Self {
        let mut members = vec![RelationSet::EMPTY; ClassSet::CAPACITY];
        for (relation, classes) in classes.iter().enumerate() {
            classes.iter().for_each(|class| members[class] = members[class].with(relation));
        }
        Self { classes, members }
    }

    /// Leaves out the classes that a `ClassSet` has no room for.
    pub fn of(graph: &JoinGraph) -> Self {
        let mut classes = vec![ClassSet::EMPTY; graph.relations.len()];
        for (class, members) in graph.classes.iter().take(ClassSet::CAPACITY).enumerate() {
            members.iter().for_each(|member| classes[member.relation] |= ClassSet::single(class));
        }
        Self::new(classes)
    }

    pub fn classes(&self, relation: usize) -> ClassSet {
        self.classes[relation]
    }

    pub fn classes_of(&self, relations: RelationSet) -> ClassSet {
        relations.iter().fold(ClassSet::EMPTY, |all, relation| all | self.classes[relation])
    }

    pub fn members(&self, class: usize) -> RelationSet {
        self.members[class]
    }

    /// The classes that join two or more of `relations`.
    pub fn shared(&self, relations: RelationSet) -> ClassSet {
        let (mut once, mut twice) = (ClassSet::EMPTY, ClassSet::EMPTY);
        for relation in relations.iter() {
            twice |= once & self.classes[relation];
            once |= self.classes[relation];
        }
        twice
    }

    /// The relations of `among` that are in every one of `classes`.
    pub fn in_all(&self, classes: ClassSet, among: RelationSet) -> RelationSet {
        classes.iter().fold(among, |found, class| found & self.members[class])
    }

    pub fn in_any(&self, classes: ClassSet) -> RelationSet {
        classes.iter().fold(RelationSet::EMPTY, |found, class| found | self.members[class])
    }

    /// The ear with the fewest classes. Removing ears empties an acyclic join, and leaves another's cycles.
    pub fn ear(&self, relations: RelationSet) -> Option<Ear> {
        let shared = self.shared(relations);
        let ear = |relation: usize| {
            let key = self.classes[relation] & shared;
            let parent =
                self.in_all(key, relations.without(relation)).iter().next().filter(|_| !key.is_empty());
            (key.is_empty() || parent.is_some()).then_some(Ear { relation, key, parent })
        };
        relations.iter().filter_map(ear).min_by_key(|ear| self.classes[ear.relation].len())
    }
}

/// The column that `relation` has in each of `classes`, in the order of the classes.
pub fn class_columns(graph: &JoinGraph, relation: usize, classes: ClassSet) -> KeyColumns {
    let column = |class: usize| -> Option<ColumnId> {
        Some(graph.classes[class].iter().find(|member| member.relation == relation)?.column)
    };
    classes.iter().filter_map(column).collect()
}

/// The greatest size such that a graph of `relations` has at most `budget` sets of that size or less.
///
/// Spending work on just those sets bounds a query's total, whichever sets are asked for and in any order.
pub fn affordable_size(relations: usize, budget: usize) -> usize {
    let (mut of_size, mut total) = (1.0, 0.0);
    let fits = |&size: &usize| {
        of_size *= (relations + 1 - size) as f64 / size as f64;
        total += of_size;
        total <= budget as f64
    };
    (1..=relations).take_while(fits).count()
}
