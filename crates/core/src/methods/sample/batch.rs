//! Weighted tuples of sampled rows, held by column.

use crate::graph::NULL_ROW;
use crate::util::relation_set::RelationSet;
use smallvec::SmallVec;

/// The draw of a tuple that no chance has touched.
pub const CERTAIN: u32 = 0;

#[derive(Clone, Default)]
pub struct Batch {
    /// The row of each relation that a later step needs.
    columns: SmallVec<[(usize, Vec<u32>); 4]>,
    pub weights: Vec<f64>,
    /// The first random draw that each tuple descends from. Tuples of different draws are independent.
    pub draws: Vec<u32>,
}

impl Batch {
    pub fn new(weights: Vec<f64>, draws: Vec<u32>) -> Self {
        Self { columns: SmallVec::new(), weights, draws }
    }

    pub fn len(&self) -> usize {
        self.weights.len()
    }

    pub fn is_empty(&self) -> bool {
        self.weights.is_empty()
    }

    pub fn total_weight(&self) -> f64 {
        self.weights.iter().sum()
    }

    /// Empty for a relation that the batch does not hold.
    pub fn rows(&self, relation: usize) -> &[u32] {
        self.columns.iter().find(|column| column.0 == relation).map_or(&[], |column| &column.1)
    }

    pub fn add_column(&mut self, relation: usize, rows: Vec<u32>) {
        self.columns.push((relation, rows));
    }

    pub fn keep_only(&mut self, relations: RelationSet) {
        self.columns.retain(|column| relations.contains(column.0));
    }

    /// Writes one tuple into an array indexed by relation.
    pub fn fill(&self, tuple: usize, rows: &mut [u32]) {
        self.columns.iter().for_each(|(relation, column)| rows[*relation] = column[tuple]);
    }

    /// A batch whose tuples extend those at `parents`.
    pub fn descend(
        &self,
        parents: &[u32],
        relations: RelationSet,
        weights: Vec<f64>,
        draws: Vec<u32>,
    ) -> Batch {
        let kept = self.columns.iter().filter(|column| relations.contains(column.0));
        let columns = kept.map(|(relation, rows)| (*relation, gather(rows, parents))).collect();
        Batch { columns, weights, draws }
    }

    /// Drops the tuples whose weight is zero.
    pub fn prune(&mut self) {
        if self.weights.contains(&0.0) {
            let kept = positions(self.weights.iter().map(|&weight| weight > 0.0));
            *self = self.descend(
                &kept,
                RelationSet(u64::MAX),
                gather(&self.weights, &kept),
                gather(&self.draws, &kept),
            );
        }
    }

    pub fn extend_with_nulls(&mut self, relations: RelationSet) {
        relations.iter().for_each(|relation| self.add_column(relation, vec![NULL_ROW; self.len()]));
    }

    /// Appends the tuples of a batch that holds at least the same relations.
    pub fn append(&mut self, other: &Batch) {
        self.columns.iter_mut().for_each(|(relation, rows)| rows.extend(other.rows(*relation)));
        self.weights.extend(&other.weights);
        self.draws.extend(&other.draws);
    }
}

#[inline]
pub fn gather<T: Copy>(values: &[T], indexes: &[u32]) -> Vec<T> {
    indexes.iter().map(|&index| values[index as usize]).collect()
}

/// The indexes of the flags that are set, found without a branch on the flags.
#[inline]
pub fn positions(flags: impl ExactSizeIterator<Item = bool>) -> Vec<u32> {
    let mut positions = vec![0; flags.len() + 1];
    let mut count = 0;
    for (index, flag) in flags.enumerate() {
        positions[count] = index as u32;
        count += usize::from(flag);
    }
    positions.truncate(count);
    positions
}
