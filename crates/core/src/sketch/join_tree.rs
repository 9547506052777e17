//! An acyclic equi-join, as relations that meet at junctions.

use crate::graph::JoinGraph;
use crate::util::relation_set::RelationSet;
use crate::value::{ColumnId, KeyColumns};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Member {
    pub relation: usize,
    pub key: KeyColumns,
}

/// Relations whose keys are all equal, in ascending order.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Junction {
    pub members: Vec<Member>,
}

pub struct JoinTree {
    pub relations: RelationSet,
    pub junctions: Vec<Junction>,
}

impl JoinTree {
    /// `None` unless `relations` are connected by equalities alone, without a cycle.
    pub fn new(graph: &JoinGraph, relations: RelationSet) -> Option<Self> {
        if !graph.is_equi_join(relations) || graph.is_cyclic(relations) {
            return None;
        }
        let mut reached = RelationSet::single(relations.iter().next()?);
        let classes: Vec<RelationSet> = graph.class_relations().map(|class| class & relations).collect();
        let shared = |a: usize, b: usize| {
            let classes = classes.iter().enumerate();
            classes.filter(move |(_, class)| class.contains(a) && class.contains(b)).map(|(index, _)| index)
        };
        // A spanning tree that shares the most classes enforces every equality of an acyclic join.
        let mut groups: Vec<(Vec<usize>, RelationSet)> = Vec::new();
        while reached != relations {
            let edges =
                reached.iter().flat_map(|from| (relations - reached).iter().map(move |to| (from, to)));
            let (from, to) = edges.max_by_key(|&(from, to)| shared(from, to).count())?;
            let key = Some(shared(from, to).collect::<Vec<_>>()).filter(|key| !key.is_empty())?;
            reached = reached.with(to);
            match groups.iter_mut().find(|group| group.0 == key && group.1.contains(from)) {
                Some(group) => group.1 = group.1.with(to),
                None => groups.push((key, RelationSet::single(from).with(to))),
            }
        }
        let junctions = groups.into_iter().map(|(classes, members)| Junction::new(graph, classes, members));
        Some(Self { relations, junctions: junctions.collect::<Option<_>>()? })
    }

    /// The junctions of `relation`, each with the relation's position in it.
    pub fn junctions_of(&self, relation: usize) -> impl Iterator<Item = (usize, usize)> {
        self.junctions.iter().enumerate().filter_map(move |(index, junction)| {
            Some((index, junction.members.iter().position(|member| member.relation == relation)?))
        })
    }
}

impl Junction {
    fn new(graph: &JoinGraph, mut classes: Vec<usize>, relations: RelationSet) -> Option<Self> {
        let column = |class: usize, relation: usize| -> Option<ColumnId> {
            Some(graph.classes[class].iter().find(|attribute| attribute.relation == relation)?.column)
        };
        // A composite key's hash depends on the order of its columns, and so do its stored sketches.
        let stored_order = |relation: usize| {
            let table = graph.table(relation);
            let mut keys = table.manifest.keys.iter().filter(|key| table.has_degrees(&key.columns));
            keys.find_map(|key| {
                let class_of =
                    |&id| classes.iter().copied().find(|&class| column(class, relation) == Some(id));
                key.columns
                    .iter()
                    .map(class_of)
                    .collect::<Option<Vec<_>>>()
                    .filter(|order| order.len() == classes.len())
            })
        };
        if let Some(order) = relations.iter().find_map(stored_order) {
            classes = order;
        }
        let member = |relation| {
            Some(Member {
                relation,
                key: classes.iter().map(|&class| column(class, relation)).collect::<Option<_>>()?,
            })
        };
        Some(Self { members: relations.iter().map(member).collect::<Option<_>>()? })
    }
}
