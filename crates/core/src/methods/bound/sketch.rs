//! The bound sketch: a MOLP path, with the greatest degree taken in each hash partition of a key.
//!
//! A heavy key then inflates its own partition only. The partitions are summed up the join tree, so
//! their number adds over the keys of a query where the paper's multiplies.

use super::limits::exact_index;
use super::molp::{Molp, TreePath};
use crate::graph::JoinGraph;
use crate::graph::hypergraph::class_columns;
use crate::synopsis::{Degrees, KeyIndex};
use crate::util::bitmap::Bitmap;
use crate::util::hash::HASH_BITS;
use crate::value::{ColumnId, KeyColumns};
use std::rc::Rc;

/// For each range of hashes, the most rows of a subtree that any one key in it joins.
struct Partitions(Vec<f64>);

impl Partitions {
    fn number(&self, hash: u64) -> usize {
        (hash >> (HASH_BITS - self.0.len().trailing_zeros())) as usize
    }

    fn at(&self, hash: u64) -> f64 {
        self.0[self.number(hash)]
    }

    fn raise(&mut self, hash: u64, rows: f64) {
        let number = self.number(hash);
        self.0[number] = self.0[number].max(rows);
    }

    /// The greatest entry for any hash from `hash` up.
    fn max_from(&self, hash: u64) -> f64 {
        self.0.iter().skip(self.number(hash)).copied().fold(0.0, f64::max)
    }
}

/// What the sampled rows of a relation join, by key. A sample has its table's heavy keys, so knowing
/// that their rows fail a filter, or which other keys they have, removes the worst cases.
struct SampledKeys {
    index: Rc<KeyIndex>,
    /// By slot: the most rows that the key's sampled rows join.
    joined: Vec<f64>,
}

impl SampledKeys {
    /// How many rows of a key are sampled, and the most rows that those join.
    fn of(keys: &Option<Self>, hash: u64) -> (u64, f64) {
        let slot = keys.as_ref().map(|keys| (keys, keys.index.find(hash)));
        let held = slot.filter(|(keys, slot)| *slot < keys.index.absent());
        held.map_or((0, 0.0), |(keys, slot)| {
            (keys.index.range(slot).len() as u64, keys.joined[slot as usize])
        })
    }
}

/// A subtree, and the columns of its parent that it joins.
type Branch = (KeyColumns, Partitions);

pub struct Sketch<'a> {
    pub graph: &'a JoinGraph,
    pub molp: &'a Molp,
    /// By relation: the sampled rows that may pass its filter.
    pub candidates: &'a [Bitmap],
    pub max_partitions: usize,
}

impl Sketch<'_> {
    pub fn rows(&self, path: &TreePath) -> f64 {
        let branches = self.branches(&self.spanning_tree(path), path.root);
        let (table, greatest) = (self.graph.table(path.root), greatest_product(branches.iter()));
        let weights = self.row_weights(path.root, &branches);
        let unsampled = table.rows() - table.sampled_rows() as f64;
        let by_rows = weights
            .as_ref()
            .map_or(f64::INFINITY, |weights| weights.iter().sum::<f64>() + unsampled * greatest);
        let by_key = |(key, _): &Branch| {
            let degrees = self.degrees(path.root, key)?;
            let sampled = self.sampled_keys(path.root, key, weights.as_deref());
            let (joined, beyond) = joined_rows(key, &branches, degrees.sketch.threshold());
            let (mut rows, mut uncounted) = (0.0, degrees.rows);
            for &(hash, degree) in degrees.sketch.entries().iter().chain(&degrees.frequent) {
                let (seen, seen_rows) = SampledKeys::of(&sampled, hash);
                rows += seen_rows + degree.saturating_sub(seen) as f64 * joined(hash);
                uncounted = uncounted.saturating_sub(degree.max(seen));
            }
            Some(rows + uncounted as f64 * beyond)
        };
        let plain = self.molp.limits[path.root].rows * greatest;
        branches.iter().filter_map(by_key).fold(plain.min(by_rows), f64::min)
    }

    /// Pairs of parent and child. Taking the widest keys first finds a join tree if there is one.
    fn spanning_tree(&self, path: &TreePath) -> Vec<(usize, usize)> {
        let hypergraph = &self.molp.hypergraph;
        let rank = |&(parent, child): &(usize, usize)| {
            let key = hypergraph.classes(parent) & hypergraph.classes(child);
            (std::cmp::Reverse(key.len()), self.molp.limits[child].degree(key) as u64)
        };
        let (mut edges, mut reached, mut rest) =
            (Vec::new(), vec![path.root], path.relations.without(path.root));
        while let Some(edge) =
            reached.iter().flat_map(|&parent| rest.iter().map(move |child| (parent, child))).min_by_key(rank)
        {
            edges.push(edge);
            reached.push(edge.1);
            rest = rest.without(edge.1);
        }
        edges
    }

    fn branches(&self, tree: &[(usize, usize)], parent: usize) -> Vec<Branch> {
        let branch = |&(_, child): &(usize, usize)| {
            let (parent_key, key) = self.edge_key(parent, child);
            (parent_key, self.partitions(child, &key, &self.branches(tree, child)))
        };
        tree.iter().filter(|edge| edge.0 == parent).map(branch).collect()
    }

    /// The columns that join two relations, narrowed to a counted key if one of them is only sampled.
    fn edge_key(&self, parent: usize, child: usize) -> (KeyColumns, KeyColumns) {
        let classes = self.molp.hypergraph.classes(parent) & self.molp.hypergraph.classes(child);
        let columns = |relation| class_columns(self.graph, relation, classes);
        let (of_parent, of_child) = (columns(parent), columns(child));
        let counted_positions = |relation: usize, columns: &KeyColumns| {
            let table = Some(self.graph.table(relation)).filter(|table| !table.is_whole())?;
            let position = |id: &ColumnId| columns.iter().position(|column| column == id);
            let keys = table.manifest.keys.iter().filter_map(|key| {
                Some((key.max_degree, key.columns.iter().map(position).collect::<Option<Vec<usize>>>()?))
            });
            Some(keys.min()?.1)
        };
        match counted_positions(child, &of_child).or_else(|| counted_positions(parent, &of_parent)) {
            Some(positions) => {
                positions.iter().map(|&position| (of_parent[position], of_child[position])).unzip()
            }
            None => (of_parent, of_child),
        }
    }

    fn partitions(&self, relation: usize, key: &[ColumnId], branches: &[Branch]) -> Partitions {
        let sized = |keys: usize| {
            Partitions(vec![0.0; keys.saturating_mul(16).min(self.max_partitions).next_power_of_two()])
        };
        let limit = self.molp.limits[relation].degree_of_columns(|column| key.contains(&column));
        let sampled = self.sampled_keys(relation, key, self.row_weights(relation, branches).as_deref());
        if let Some(SampledKeys { index, joined }) =
            sampled.as_ref().filter(|_| self.graph.table(relation).is_whole())
        {
            let mut partitions = sized(index.keys());
            index.hashes().iter().zip(joined).for_each(|(hash, &rows)| partitions.raise(hash, rows));
            return partitions;
        }
        let Some(degrees) = self.degrees(relation, key) else {
            return Partitions(vec![limit * greatest_product(branches.iter())]);
        };
        let threshold = degrees.sketch.threshold();
        let (joined, beyond) = joined_rows(key, branches, threshold);
        let mut partitions = sized(degrees.distinct() as usize);
        let frequent = degrees.frequent.iter().map(|&(hash, degree)| (hash, degree + degrees.slack));
        for (hash, degree) in degrees.sketch.entries().iter().copied().chain(frequent) {
            let (seen, seen_rows) = SampledKeys::of(&sampled, hash);
            let rows = seen_rows + degree.saturating_sub(seen) as f64 * joined(hash);
            partitions.raise(hash, rows.min(limit * joined(hash)));
        }
        let (first_uncounted, uncounted) = (partitions.number(threshold), limit.min(degrees.slack as f64));
        partitions.0.iter_mut().skip(first_uncounted).for_each(|rows| *rows = rows.max(uncounted * beyond));
        partitions
    }

    fn sampled_keys(
        &self,
        relation: usize,
        key: &[ColumnId],
        weights: Option<&[f64]>,
    ) -> Option<SampledKeys> {
        let (weights, index) = (weights?, exact_index(self.graph.table(relation), key)?);
        let (mut joined, slots) = (vec![0.0; index.keys() + 2], index.slot_of_row());
        let rows = self.candidates[relation].ones();
        rows.zip(weights).for_each(|(row, weight)| joined[slots.at(row as u32) as usize] += weight);
        Some(SampledKeys { index, joined })
    }

    /// For each candidate, the most rows that its branches join to it.
    fn row_weights(&self, relation: usize, branches: &[Branch]) -> Option<Vec<f64>> {
        let table = self.graph.table(relation);
        let mut weights = vec![1.0; self.candidates[relation].count()];
        for (key, partitions) in branches {
            let index = exact_index(table, key)?;
            let (hashes, slots) = (index.hashes(), index.slot_of_row());
            for (row, weight) in self.candidates[relation].ones().zip(&mut weights) {
                *weight *= hashes.get(slots.at(row as u32)).map_or(0.0, |hash| partitions.at(hash));
            }
        }
        Some(weights)
    }

    fn degrees(&self, relation: usize, key: &[ColumnId]) -> Option<Rc<Degrees>> {
        let table = self.graph.table(relation);
        table.cached(table.manifest.key_number(key)? as u64, || table.degrees(key))
    }
}

/// The most rows that `branches` join to a row of which only `key` is known: as a function of its
/// hash, and for any hash from `threshold` up.
fn joined_rows(key: &[ColumnId], branches: &[Branch], threshold: u64) -> (impl Fn(u64) -> f64, f64) {
    let (on_key, others): (Vec<&Branch>, Vec<&Branch>) =
        branches.iter().partition(|branch| *branch.0 == *key);
    let others = greatest_product(others.into_iter());
    let beyond = on_key.iter().fold(others, |rows, branch| rows * branch.1.max_from(threshold));
    (move |hash| on_key.iter().fold(others, |rows, branch| rows * branch.1.at(hash)), beyond)
}

fn greatest_product<'a>(branches: impl Iterator<Item = &'a Branch>) -> f64 {
    branches.map(|branch| branch.1.max_from(0)).product()
}
