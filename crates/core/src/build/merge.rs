//! One sample of a partitioned table, from the stored samples of its partitions.

use super::{ColumnBuffer, Layout, Sample};
use crate::synopsis::{StoredRows, Table};
use crate::util::hash::{Stage, evenly_spread_again};
use crate::value::{ColumnId, Kind, Value};

/// Divides a budget of rows among partitions of these sizes. Half goes by size and half evenly, since a
/// query may read a small partition alone. What a partition cannot use goes to the others.
pub fn divide_rows(sizes: &[u64], budget: usize) -> Vec<usize> {
    let total = sizes.iter().sum::<u64>() as f64;
    if total <= budget as f64 {
        return sizes.iter().map(|&rows| rows as usize).collect();
    }
    let even = total / sizes.iter().filter(|&&rows| rows > 0).count() as f64;
    let fractions =
        |rate: f64| sizes.iter().map(move |&rows| rows.min((rate * (rows as f64 + even)) as u64) as usize);
    let (mut low, mut high) = (0.0, 1.0);
    for _ in 0..64 {
        let middle = (low + high) / 2.0;
        *if fractions(middle).sum::<usize>() > budget { &mut high } else { &mut low } = middle;
    }
    fractions(low).collect()
}

pub struct SampleMerger {
    /// The layout's columns, then one that tells each row's partition.
    sample: Sample,
    /// The sampled rows of the partitions so far.
    rows_seen: u64,
}

impl SampleMerger {
    pub fn new(layout: &Layout) -> Self {
        let kinds = layout.columns.iter().map(|column| column.kind).chain([Kind::Integer]);
        let columns = kinds.map(ColumnBuffer::new).collect();
        Self { sample: Sample { table_rows: 0, rows: StoredRows::default(), columns }, rows_seen: 0 }
    }

    /// Adds at most `rows` rows of a partition, whose own ids for the layout's columns are `ids`.
    /// `None` if its synopsis cannot be read.
    pub fn add(&mut self, partition: &Table, ids: &[ColumnId], rows: usize, label: i64) -> Option<()> {
        let (chosen, weights) = self.choose(partition, rows);
        let (labels, buffers) = self.sample.columns.split_last_mut()?;
        for (buffer, &id) in buffers.iter_mut().zip(ids) {
            let column = partition.column(id)?;
            chosen.iter().for_each(|&row| buffer.push(column.value(row)));
        }
        let importance = partition.order().importance();
        self.sample.rows.weights.extend(weights);
        for row in chosen {
            labels.push(Value::Integer(label));
            self.sample.rows.importance.push(importance[row]);
        }
        self.sample.table_rows += partition.manifest.rows;
        self.rows_seen += partition.sampled_rows() as u64;
        Some(())
    }

    /// A priority sample of the partition's sampled rows, in the table's order, with their new weights.
    /// The draws run on from one partition to the next, or like partitions would all keep the same places.
    fn choose(&self, partition: &Table, rows: usize) -> (Vec<usize>, Vec<f32>) {
        let order = partition.order();
        let (stored_rows, importance) = (order.stored_rows(), order.importance());
        let favour = |row: usize| f64::from(1u32 << importance[row]);
        let priority = |row: usize| {
            evenly_spread_again(Stage::Thinning, self.rows_seen + u64::from(stored_rows.at(row as u32)))
                / (order.weight(row) * favour(row))
        };
        let mut chosen: Vec<usize> = (0..partition.sampled_rows()).collect();
        let mut threshold = f64::INFINITY;
        if rows < chosen.len() {
            threshold = priority(
                *chosen.select_nth_unstable_by(rows, |&a, &b| priority(a).total_cmp(&priority(b))).1,
            );
            chosen.truncate(rows);
        }
        chosen.sort_unstable_by_key(|&row| stored_rows.at(row as u32));
        let weights =
            chosen.iter().map(|&row| order.weight(row).max(1.0 / (threshold * favour(row))) as f32).collect();
        (chosen, weights)
    }

    pub fn finish(mut self) -> Sample {
        if self.sample.rows.weights.len() as u64 == self.sample.table_rows {
            self.sample.rows.weights = Vec::new();
        }
        self.sample
    }
}
