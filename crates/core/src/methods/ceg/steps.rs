//! The edges of the estimation graph: which part of a join can be added last, and beside which few of
//! the other relations its effect can be measured.

use crate::graph::hypergraph::{ClassSet, Hypergraph};
use crate::graph::{JoinGraph, JoinKind};
use crate::util::relation_set::RelationSet;
use smallvec::SmallVec;
use std::rc::Rc;

pub type Sets = SmallVec<[RelationSet; 16]>;

/// A special join that takes place within the set at hand.
struct Special {
    /// Every relation that the join needs.
    needs: RelationSet,
    inner_side: RelationSet,
}

/// The join edges within one set of relations.
pub struct JoinEdges {
    pub relations: RelationSet,
    shared: ClassSet,
    specials: SmallVec<[Special; 4]>,
    /// The relations that are not inside a special join, and so can serve in any context.
    free: RelationSet,
}

/// What the rest of a set must offer for a part to join it.
#[derive(Clone, Copy)]
pub struct Needs {
    /// One member of each of these.
    classes: ClassSet,
    /// All of these, for conditions and special joins.
    relations: RelationSet,
}

pub struct Steps {
    graph: Rc<JoinGraph>,
    hypergraph: Hypergraph,
    neighbours: Vec<RelationSet>,
    /// By relation: its classes with their mean degrees, ascending.
    degrees: Vec<SmallVec<[(usize, f64); 4]>>,
}

impl Steps {
    pub fn new(graph: Rc<JoinGraph>) -> Self {
        let mut degrees = vec![SmallVec::<[(usize, f64); 4]>::new(); graph.relations.len()];
        for (class, members) in graph.classes.iter().take(ClassSet::CAPACITY).enumerate() {
            for member in members {
                let manifest = &graph.table(member.relation).manifest;
                let key = manifest.key_number(&[member.column]).map(|number| &manifest.keys[number]);
                let degree = key.map_or(f64::MAX, |key| key.rows as f64 / key.distinct.max(1.0));
                degrees[member.relation].push((class, degree));
            }
        }
        degrees.iter_mut().for_each(|degrees| degrees.sort_by(|a, b| a.1.total_cmp(&b.1)));
        Self { hypergraph: Hypergraph::of(&graph), neighbours: graph.neighbours(), degrees, graph }
    }

    /// `None` if the graph has more classes than can be followed.
    pub fn edges(&self, relations: RelationSet) -> Option<JoinEdges> {
        let mut specials = SmallVec::<[Special; 4]>::new();
        for join in self.graph.special_joins.iter().filter(|join| join.is_within(relations)) {
            let needs = join.on.iter().fold(join.left | join.right, |all, on| all | on.relations);
            let needs = if join.kind == JoinKind::Semi { needs & relations } else { needs };
            specials.push(Special { needs, inner_side: join.inner_side() });
        }
        let free = specials.iter().fold(relations, |free, special| free - special.inner_side);
        let edges = JoinEdges { relations, shared: self.hypergraph.shared(relations), specials, free };
        (self.graph.classes.len() <= ClassSet::CAPACITY).then_some(edges)
    }

    /// The smallest parts of a set, with those that multiply its rows least in front. Adding them last
    /// keeps a join with a parent table no larger than the join without it.
    pub fn parts(&self, edges: &JoinEdges) -> impl Iterator<Item = RelationSet> + use<> {
        let mut parts: SmallVec<[(f64, RelationSet); 20]> = SmallVec::new();
        parts.extend(edges.specials.iter().map(|special| (0.0, special.inner_side)));
        for relation in edges.free.iter() {
            let least = self.degrees[relation].iter().find(|entry| edges.shared.contains(entry.0));
            parts.push((least.map_or(0.0, |entry| entry.1), RelationSet::single(relation)));
        }
        // Most callers stop at the first, so this selects instead of sorting.
        std::iter::from_fn(move || {
            let least = (0..parts.len()).min_by(|&a, &b| parts[a].0.total_cmp(&parts[b].0))?;
            Some(parts.remove(least).1)
        })
    }

    /// `None` if the rest of the set means something else without `part`.
    pub fn needs(&self, edges: &JoinEdges, part: RelationSet) -> Option<Needs> {
        let rest = Some(edges.relations - part).filter(|rest| !rest.is_empty())?;
        let mut relations = RelationSet::EMPTY;
        for special in edges.specials.iter().filter(|special| special.needs.overlaps(part)) {
            let is_within_part = part.includes(special.inner_side);
            relations |= is_within_part.then_some(special.needs)?;
        }
        for condition in &self.graph.conditions {
            if condition.relations.overlaps(part) && edges.relations.includes(condition.relations) {
                relations |= condition.relations;
            }
        }
        let outside = if part.only().is_some() { edges.shared } else { self.hypergraph.classes_of(rest) };
        Some(Needs { classes: self.hypergraph.classes_of(part) & outside, relations: relations - part })
    }

    /// The contexts of at most one relation that meet `needs`. There are none if `part` closes a cycle
    /// or holds the rest together. Any member of a class will do, so a class is never a cycle.
    pub fn simple_contexts(&self, edges: &JoinEdges, part: RelationSet, needs: Needs) -> Sets {
        if needs.classes.is_empty() && needs.relations.is_empty() {
            return [RelationSet::EMPTY].into_iter().collect();
        }
        let offering = self.hypergraph.in_all(needs.classes, edges.free - part);
        offering.iter().map(RelationSet::single).filter(|context| context.includes(needs.relations)).collect()
    }

    /// A small connected context that meets `needs`: with `part`, the shortest cycle that it closes.
    pub fn closing_context(&self, edges: &JoinEdges, part: RelationSet, needs: Needs) -> Option<RelationSet> {
        let rest = edges.relations - part;
        let members = needs.classes.iter().map(|class| self.hypergraph.members(class) & (edges.free - part));
        let mut context = RelationSet::EMPTY;
        for targets in needs.relations.iter().map(RelationSet::single).chain(members) {
            context = match context.is_empty() {
                true => targets.iter().next().map(RelationSet::single)?,
                false => context | self.shortest_path(context, targets, rest)?,
            };
        }
        let is_cut = |special: &&Special, context: RelationSet| {
            special.inner_side.overlaps(context) && !context.includes(special.needs)
        };
        while let Some(special) = edges.specials.iter().find(|special| is_cut(special, context)) {
            context |= special.needs;
        }
        // The path may have reached a class by a second member, which makes the first one spare.
        let is_enough = |context: RelationSet| {
            let first = context.iter().next();
            self.hypergraph.classes_of(context & edges.free).includes(needs.classes)
                && first
                    .is_some_and(|first| crate::graph::component(&self.neighbours, first, context) == context)
        };
        let pinned = edges.specials.iter().fold(needs.relations, |pinned, special| pinned | special.needs);
        let without_spare = |context: RelationSet, relation: usize| {
            Some(context.without(relation)).filter(|&smaller| is_enough(smaller)).unwrap_or(context)
        };
        Some((context - pinned).iter().fold(context, without_spare))
    }

    fn shortest_path(&self, from: RelationSet, to: RelationSet, within: RelationSet) -> Option<RelationSet> {
        let mut layers: Sets = [from].into_iter().collect();
        let (mut reached, mut layer) = (from, from);
        while !layer.overlaps(to) {
            let adjacent =
                layer.iter().fold(RelationSet::EMPTY, |all, relation| all | self.neighbours[relation]);
            layer = Some((adjacent & within) - reached).filter(|layer| !layer.is_empty())?;
            reached |= layer;
            layers.push(layer);
        }
        let (mut path, mut wanted) = (RelationSet::EMPTY, to);
        for &layer in layers.iter().rev() {
            let relation = (layer & wanted).iter().next()?;
            (path, wanted) = (path.with(relation), self.neighbours[relation]);
        }
        Some(path)
    }

    /// Relations that meet `needs` between them, if each can be joined to `part` without the others.
    pub fn separate_partners(
        &self,
        edges: &JoinEdges,
        part: RelationSet,
        needs: Needs,
    ) -> Option<RelationSet> {
        let spans_partners = |relations: RelationSet| {
            relations.overlaps(part) && edges.relations.includes(relations) && (relations - part).len() > 1
        };
        if !edges.free.includes(part | needs.relations)
            || self.graph.conditions.iter().any(|condition| spans_partners(condition.relations))
        {
            return None;
        }
        let mut partners = needs.relations;
        loop {
            let open = needs.classes - self.hypergraph.classes_of(partners);
            if open.is_empty() {
                return Some(partners);
            }
            let offered = |relation: &usize| (self.hypergraph.classes(*relation) & open).len();
            let offering = self.hypergraph.in_any(open) & (edges.free - part);
            partners = partners.with(offering.iter().max_by_key(offered)?);
        }
    }

    /// The relations that a class joins to `context`.
    pub fn extensions(&self, edges: &JoinEdges, part: RelationSet, context: RelationSet) -> RelationSet {
        (self.hypergraph.in_any(self.hypergraph.classes_of(context)) & edges.free) - part - context
    }
}
