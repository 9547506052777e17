//! Builds the sketches during the second pass.

use super::batch::Batch;
use super::dependence::ranked_pairs;
use super::{BucketSketch, ColumnSketch, Histogram, PairHistogram};
use crate::build::{Layout, Limits, Profile};
use crate::synopsis::PartId;
use crate::util::hash::{HASH_RANGE, evenly_spread};
use crate::value::{ColumnId, KeyColumns, Row};
use std::rc::Rc;

const MAX_COLUMNS: usize = 48;
const MAX_KEYS: usize = 4;
const MAX_PAIRS: usize = 64;
const PAIRS_PER_COLUMN: usize = 3;
/// Of a table with more rows or more values than these, only a fraction of the rows is counted.
const MAX_COUNTED_ROWS: u64 = 1 << 20;
const MAX_COUNTED_VALUES: u64 = 1 << 23;
const MIN_BATCH_ROWS: usize = 64;
const MAX_BATCH_ROWS: usize = 8192;
const HISTOGRAM_BYTES: usize = 9 << 10;

/// Builders of one `Profile` have the same buckets, so their parts merge without loss.
#[derive(Default)]
pub struct SketchBuilder {
    columns: Vec<OpenColumn>,
    /// Indexes into `columns`, and their histogram.
    pairs: Vec<(usize, usize, PairHistogram)>,
    key_columns: Vec<KeyColumns>,
    stride: u64,
    /// A row that is not counted still shows its keys if one hashes below this. Such keys have the
    /// highest ranks, so a large bucket's registers end as if they had seen every row.
    high_rank_hashes: u64,
    rows_seen: u64,
    counted: Batch,
    uncounted: Batch,
    batch_rows: usize,
}

struct OpenColumn {
    id: ColumnId,
    /// The column's index in the layout.
    index: usize,
    histogram: Histogram,
    /// By the key's index in the layout.
    keys: Vec<(usize, BucketSketch)>,
    /// The bucket of each row of the batch being added, and then its cell.
    buckets: Vec<u8>,
}

impl SketchBuilder {
    /// `is_whole` tells whether the sample will hold every row, in which case nothing is built.
    pub fn new(layout: &Layout, profile: &Profile, limits: Limits, is_whole: bool) -> Self {
        if is_whole {
            return Self::default();
        }
        let mut memory = limits.memory_bytes / 8;
        let mut afford = |bytes: usize| memory.checked_sub(bytes).map(|left| memory = left).is_some();
        let pilot = &profile.pilot.columns;
        let open = |index: usize| {
            let info = layout.columns[index];
            let histogram =
                Histogram::fitted(info.kind, pilot[index].iter().map(|&position| (position, 1.0)));
            OpenColumn { id: info.id, index, histogram, keys: Vec::new(), buckets: Vec::new() }
        };
        let indexes = (0..pilot.len().min(MAX_COLUMNS)).take_while(|_| afford(HISTOGRAM_BYTES));
        let mut columns: Vec<OpenColumn> = indexes.map(open).collect();

        let piloted: Vec<_> =
            columns.iter().map(|column| (&column.histogram, &pilot[column.index][..])).collect();
        let pairs = ranked_pairs(&piloted)
            .into_iter()
            .take(MAX_PAIRS.min(PAIRS_PER_COLUMN * columns.len()))
            .map(|(a, b)| (a, b, PairHistogram::new(&columns[a].histogram, &columns[b].histogram)))
            .take_while(|pair| afford(pair.2.bytes()))
            .collect();
        for key in 0..layout.keys.len().min(MAX_KEYS) {
            for column in &mut columns {
                let buckets = column.histogram.buckets();
                if afford(BucketSketch::bytes(buckets)) {
                    column.keys.push((key, BucketSketch::new(buckets, BucketSketch::REGISTERS)));
                }
            }
        }
        let counted_rows = MAX_COUNTED_ROWS.min(MAX_COUNTED_VALUES / columns.len().max(1) as u64);
        // Once the counts cannot be exact, half of the work does nearly as well.
        let stride = if profile.rows <= counted_rows { 1 } else { profile.rows.div_ceil(counted_rows / 2) };
        let batch_rows = (limits.memory_bytes / 32 / (16 * columns.len() + 32 * MAX_KEYS))
            .clamp(MIN_BATCH_ROWS, MAX_BATCH_ROWS);
        let key_columns = (0..layout.keys.len()).map(|key| layout.key_columns(key)).collect();
        let high_rank_hashes = HASH_RANGE / (8 * stride.next_power_of_two());
        let keys = columns.iter().flat_map(|column| &column.keys).map(|key| key.0 + 1).max().unwrap_or(0);
        let [counted, uncounted] = [(); 2].map(|()| Batch::new(columns.len(), keys));
        Self {
            columns,
            pairs,
            key_columns,
            stride,
            high_rank_hashes,
            rows_seen: 0,
            counted,
            uncounted,
            batch_rows,
        }
    }

    /// Makes `row` the number, in the table, of the next row added.
    pub fn skip_to(&mut self, row: u64) {
        self.rows_seen = row;
    }

    /// `key_hashes` has the row's hash for each key of the layout.
    #[inline]
    pub fn add(&mut self, row: &mut impl Row, key_hashes: &[Option<u64>]) {
        if self.columns.is_empty() {
            return;
        }
        self.rows_seen += 1;
        let columns = self.columns.iter().map(|column| column.index);
        // The sampler favours rows with a low draw, so the high ones give independent evidence.
        if (1.0 - evenly_spread(self.rows_seen - 1)) * self.stride as f64 <= 1.0 {
            self.counted.push(row, self.rows_seen, columns, key_hashes);
            if self.counted.rows == self.batch_rows {
                self.add_counted();
            }
        } else if key_hashes.iter().take(MAX_KEYS).flatten().any(|&hash| hash < self.high_rank_hashes) {
            self.uncounted.push(row, self.rows_seen, columns, key_hashes);
            if self.uncounted.rows == self.batch_rows {
                self.add_uncounted();
            }
        }
    }

    fn add_counted(&mut self) {
        for (column, positions) in self.columns.iter_mut().zip(&self.counted.positions) {
            column.find_buckets(positions);
            for (&bucket, &position) in column.buckets.iter().zip(positions) {
                column.histogram.insert_in(bucket.into(), position, self.stride);
            }
            column.insert_keys(&self.counted, self.stride);
            column
                .buckets
                .iter_mut()
                .for_each(|offset| *offset = column.histogram.edges.cell((*offset).into()) as u8);
        }
        for (first, second, pair) in &mut self.pairs {
            for (&first, &second) in self.columns[*first].buckets.iter().zip(&self.columns[*second].buckets) {
                pair.insert(first.into(), second.into(), self.stride);
            }
        }
        self.counted.clear();
    }

    fn add_uncounted(&mut self) {
        for (column, positions) in self.columns.iter_mut().zip(&self.uncounted.positions) {
            column.find_buckets(positions);
            column.insert_keys(&self.uncounted, 0);
        }
        self.uncounted.clear();
    }

    pub fn write(mut self, mut store: impl FnMut(PartId, Vec<u8>)) {
        self.add_counted();
        self.add_uncounted();
        let ids: Vec<ColumnId> = self.columns.iter().map(|column| column.id).collect();
        for (index, OpenColumn { id, mut histogram, keys, .. }) in self.columns.into_iter().enumerate() {
            histogram.stride = histogram.stride.max(self.stride);
            let pairs = self.pairs.extract_if(.., |pair| pair.0 == index);
            let pairs = pairs.map(|(_, second, pair)| (ids[second], pair)).collect();
            let keys = keys.into_iter().map(|(key, sketch)| (self.key_columns[key].clone(), Rc::new(sketch)));
            store(PartId::Sketch(id), ColumnSketch { histogram, pairs, keys: keys.collect() }.encode());
        }
    }
}

impl OpenColumn {
    fn find_buckets(&mut self, positions: &[f64]) {
        self.buckets.clear();
        self.histogram.edges.extend_with_buckets(&mut self.buckets, positions);
    }

    fn insert_keys(&mut self, batch: &Batch, rows: u64) {
        for (key, sketch) in &mut self.keys {
            for (&bucket, hash) in self.buckets.iter().zip(&batch.key_hashes[*key]) {
                if let Some(hash) = *hash {
                    sketch.insert(bucket.into(), hash, rows);
                }
            }
        }
    }
}
