//! The MOLP bound of an inner join: the cheapest way to add its relations one at a time, where each
//! multiplies the rows so far by its greatest degree on the classes that are already there.

use super::limits::Limits;
use super::shapes::InnerBound;
use crate::graph::Attribute;
use crate::graph::hypergraph::{ClassSet, Hypergraph};
use crate::util::hash::Map;
use crate::util::relation_set::RelationSet;
use smallvec::SmallVec;

/// Up to this size, every order of a join that is not a tree is tried. Larger ones use a spanning tree.
const MAX_SEARCHED_TABLES: usize = 8;

pub struct Molp {
    pub hypergraph: Hypergraph,
    pub limits: Vec<Limits>,
    searched: Map<RelationSet, f64>,
}

/// The best path along a spanning tree of one component.
pub struct TreePath {
    pub relations: RelationSet,
    pub root: usize,
    pub rows: f64,
    /// Whether the tree uses every equality, so that no other path is shorter.
    pub is_shortest: bool,
}

impl Molp {
    pub fn new(hypergraph: Hypergraph, limits: Vec<Limits>) -> Self {
        Self { hypergraph, limits, searched: Map::default() }
    }

    /// The best path through each component of `relations`.
    pub fn tree_paths(&self, relations: RelationSet) -> impl Iterator<Item = TreePath> {
        self.paths_from(relations, |root| self.limits[root].rows)
    }

    fn paths_from(
        &self,
        mut rest: RelationSet,
        root_rows: impl Fn(usize) -> f64,
    ) -> impl Iterator<Item = TreePath> {
        std::iter::from_fn(move || {
            let path = self.tree_path(rest.iter().next()?, rest, &root_rows);
            rest = rest - path.relations;
            Some(path)
        })
    }

    /// Moving a tree's root across an edge changes the degree of that edge alone, so one traversal
    /// prices every root.
    fn tree_path(&self, start: usize, within: RelationSet, root_rows: impl Fn(usize) -> f64) -> TreePath {
        // Each relation, and the product of the degrees with it as the root over that with `start`.
        let mut queue: SmallVec<[(usize, f64); 24]> = SmallVec::new();
        queue.push((start, 1.0));
        let (mut reached, mut seen) = (RelationSet::single(start), self.hypergraph.classes(start));
        let (mut product, mut is_shortest) = (1.0, true);
        let mut best = (start, root_rows(start));
        let mut next = 0;
        while let Some(&(parent, ratio)) = queue.get(next) {
            let classes = self.hypergraph.classes(parent);
            for child in ((self.hypergraph.in_any(classes) & within) - reached).iter() {
                let key: ClassSet = classes & self.hypergraph.classes(child);
                let (down, up) = (self.limits[child].degree(key), self.limits[parent].degree(key));
                is_shortest &= (seen & self.hypergraph.classes(child)).only().is_some();
                (reached, seen) = (reached.with(child), seen | self.hypergraph.classes(child));
                // A degree of zero empties the join, and must not be divided by.
                product = if down == 0.0 || up == 0.0 { 0.0 } else { product * down };
                let ratio = ratio * up.max(1.0) / down.max(1.0);
                let rows = ratio * root_rows(child);
                if rows < best.1 {
                    best = (child, rows);
                }
                queue.push((child, ratio));
            }
            next += 1;
        }
        TreePath { relations: reached, root: best.0, rows: best.1 * product, is_shortest }
    }

    fn search(&mut self, relations: RelationSet) -> f64 {
        if let Some(&rows) = self.searched.get(&relations) {
            return rows;
        }
        let shared = self.hypergraph.shared(relations);
        let ending_in = |last: usize| self.rows(relations.without(last)) * self.limits[last].degree(shared);
        let rows = relations.iter().map(ending_in).fold(f64::INFINITY, f64::min);
        self.searched.insert(relations, rows);
        rows
    }
}

impl InnerBound for Molp {
    fn rows(&mut self, relations: RelationSet) -> f64 {
        let (rows, is_shortest) = (self.tree_paths(relations))
            .fold((1.0, true), |(rows, is_shortest), path| {
                (rows * path.rows, is_shortest && path.is_shortest)
            });
        if is_shortest || relations.len() > MAX_SEARCHED_TABLES { rows } else { self.search(relations) }
    }

    fn matches(&mut self, relations: RelationSet, given: &[Attribute]) -> f64 {
        let root_rows = |relation: usize| {
            self.limits[relation].degree_of_columns(|column| given.contains(&Attribute { relation, column }))
        };
        self.paths_from(relations, root_rows).map(|path| path.rows).product()
    }
}
