//! The weights of sampled rows, and the order that makes every prefix a valid sample.

use super::Manifest;
use crate::codec::{Damage, Reader, Writer, ensure, verify};
use crate::util::frame::{Array, Buffer, FrameReader, FrameWriter};
use crate::util::hash::{Stage, evenly_spread, evenly_spread_again, sort_uniform};
use crate::util::packed::{Blocks, Integers, Packed};

/// Weights keep 8 bits of mantissa: an error of 0.2% at most, in either direction.
const DROPPED_WEIGHT_BITS: u32 = 15;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct StoredRows {
    /// One over each row's inclusion probability. Empty for a whole table.
    pub weights: Vec<f32>,
    /// The base-2 logarithm of how much each row is expected to add to a join, relative to the least.
    pub importance: Vec<u8>,
}

impl StoredRows {
    pub const MAX_IMPORTANCE: u8 = 24;

    pub fn encode(&self) -> Vec<u8> {
        let round =
            |weight: &f32| (weight.to_bits() + (1 << (DROPPED_WEIGHT_BITS - 1))) >> DROPPED_WEIGHT_BITS;
        let mut writer = Writer::default();
        writer.integers(&self.weights.iter().map(round).collect::<Vec<u32>>());
        writer.bytes(&self.importance);
        writer.finish()
    }

    pub fn decode(blob: &[u8], rows: usize, whole: bool) -> Result<Self, Damage> {
        let body = verify(blob)?;
        let mut reader = Reader::new(&body);
        let widen = |bits: u32| f32::from_bits(bits << DROPPED_WEIGHT_BITS);
        let weights: Vec<f32> = reader.integers::<u32>()?.into_iter().map(widen).collect();
        let importance = reader.bytes()?.to_vec();
        ensure(importance.len() == rows && weights.len() == if whole { 0 } else { rows })?;
        ensure(importance.iter().all(|&level| level <= Self::MAX_IMPORTANCE))?;
        ensure(weights.iter().all(|weight| (1.0..1e18).contains(weight)))?;
        Ok(Self { weights, importance })
    }

    /// Sorts the rows by priority: a uniform number divided by the row's weight and importance.
    pub(crate) fn to_frame(&self) -> Buffer {
        const SCALE: f64 = (1u64 << 40) as f64;
        let weight = |row: usize| self.weights.get(row).copied().unwrap_or(1.0);
        let is_sample = !self.weights.is_empty();
        let least = self.weights.iter().copied().reduce(f32::min).unwrap_or(1.0);
        let mut rows: Vec<(f32, u32)> = (0..self.importance.len())
            .map(|row| {
                (priority(row, weight(row), self.importance[row], is_sample) as f32 * least, row as u32)
            })
            .collect();
        // The square root evens out the crowd of important rows near zero.
        sort_uniform(&mut rows, SCALE as u64, |row| (f64::from(row.0).sqrt() * SCALE) as i64 as u64);
        let stored: Vec<u32> = rows.iter().map(|row| row.1).collect();
        let weights = stored.iter().filter_map(|&row| self.weights.get(row as usize).copied());
        FrameWriter::default()
            .packed(&stored, Blocks::One)
            .array(&weights.collect::<Vec<f32>>())
            .array(&stored.iter().map(|&row| self.importance[row as usize]).collect::<Vec<u8>>())
            .scalar(sums_of(stored.iter().map(|&row| f64::from(weight(row as usize)))))
            .scalar(u8::from(is_sample))
            .finish()
    }
}

/// The sum of the weights, and that of their squares.
fn sums_of(weights: impl Iterator<Item = f64>) -> [f64; 2] {
    weights.fold([0.0; 2], |sums, weight| [sums[0] + weight, sums[1] + weight * weight])
}

fn priority(stored_row: usize, weight: f32, importance: u8, is_sample: bool) -> f64 {
    let index = stored_row as u64;
    let draw = if is_sample { evenly_spread_again(Stage::Prefix, index) } else { evenly_spread(index) };
    draw / (f64::from(weight) * f64::from(1u32 << importance))
}

/// Rows are numbered in priority order everywhere outside storage. The first `n` of them are a
/// priority sample (Duffield, Lund and Thorup) that favours the rows that joins multiply.
#[derive(Clone)]
pub struct RowOrder {
    stored: Packed<u32>,
    weights: Array<f32>,
    importance: Array<u8>,
    weight_sums: [f64; 2],
    /// Whether the stored rows were chosen from the table's.
    is_sample: bool,
    /// In a prefix, the weights that the rows were put in order by.
    ranking_weights: Option<Array<f32>>,
}

impl RowOrder {
    pub(crate) fn open(frame: Buffer) -> Option<Self> {
        let mut frame = FrameReader::new(frame);
        let (stored, weights, importance) = (frame.packed()?, frame.array()?, frame.array()?);
        Some(Self {
            stored,
            weights,
            importance,
            weight_sums: frame.scalar()?,
            is_sample: frame.scalar::<u8>()? == 1,
            ranking_weights: frame.array(),
        })
    }

    pub(super) fn even(manifest: &Manifest) -> Self {
        let rows = manifest.sampled_rows;
        let weights =
            if manifest.is_whole() { Vec::new() } else { vec![manifest.rows as f32 / rows as f32; rows] };
        Self::open(StoredRows { weights, importance: vec![0; rows] }.to_frame())
            .expect("a frame just written")
    }

    /// The sum of the weights, which is the table's size up to sampling error.
    pub fn total_weight(&self) -> f64 {
        self.weight_sums[0]
    }

    /// The weight, among the first `rows` rows, of a random row of the table. That is more than a random sampled row's.
    pub fn typical_weight(&self, rows: usize) -> f64 {
        /// Weights vary by about their mean, so these many tell it to a tenth.
        const PROBES: usize = 128;
        let probed =
            || sums_of((0..rows).step_by(rows.div_ceil(PROBES).max(1)).map(self.prefix_weights(rows)));
        let [sum, squares] = if rows == self.importance.len() { self.weight_sums } else { probed() };
        squares / sum
    }

    pub fn importance(&self) -> &[u8] {
        &self.importance
    }

    /// A prefix that holds nearly every row of great importance. Zero if there is no such row.
    pub fn important_rows(&self) -> u32 {
        const GREAT_IMPORTANCE: u8 = 4;
        let has_any = self.importance.iter().take(16).any(|&level| level >= GREAT_IMPORTANCE);
        if has_any { self.importance.len().div_ceil(32) as u32 } else { 0 }
    }

    /// Where each row stands in the stored columns.
    pub fn stored_rows(&self) -> Integers<'_, u32> {
        self.stored.view()
    }

    /// How many rows of the table each sampled row stands for. Empty for a whole table.
    pub fn weights(&self) -> &[f32] {
        &self.weights
    }

    pub fn weight(&self, row: usize) -> f64 {
        self.weights.get(row).map_or(1.0, |&weight| weight.into())
    }

    /// The weight of each of the first `rows` rows, when they alone stand for the table.
    pub fn prefix_weights(&self, rows: usize) -> impl Fn(usize) -> f64 {
        let (weights, importance) = (&*self.weights, &*self.importance);
        let weight = move |row: usize| weights.get(row).copied().unwrap_or(1.0);
        let threshold = self
            .stored_rows()
            .get(rows as u32)
            .map(|next| priority(next as usize, self.ranking_weight(rows), importance[rows], self.is_sample));
        let unimportant = threshold.map_or(0.0, |threshold| 1.0 / threshold.max(1e-18));
        move |row| {
            let halvings = f64::from_bits((1023 - u64::from(importance[row])) << 52);
            (unimportant * halvings).max(weight(row).into())
        }
    }

    fn ranking_weight(&self, row: usize) -> f32 {
        self.ranking_weights.as_ref().map_or_else(|| self.weight(row) as f32, |weights| weights[row])
    }

    /// The order of a table that consists of the first `rows` rows, weighted to stand for all.
    pub(crate) fn prefix(&self, rows: usize) -> Buffer {
        let weight = self.prefix_weights(rows);
        FrameWriter::default()
            .packed(&self.stored_rows().iter().take(rows).collect::<Vec<_>>(), Blocks::One)
            .array(&(0..rows).map(|row| weight(row) as f32).collect::<Vec<_>>())
            .array(&self.importance[..rows])
            .scalar(sums_of((0..rows).map(&weight)))
            .scalar(u8::from(self.is_sample))
            .array(&(0..rows).map(|row| self.ranking_weight(row)).collect::<Vec<_>>())
            .finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_prefix_stands_for_the_table() {
        let importance = (0..20_000).map(|row| if row % 100 == 0 { 6 } else { row as u8 % 3 }).collect();
        let order = RowOrder::open(StoredRows { weights: Vec::new(), importance }.to_frame()).unwrap();
        for rows in [500, 4000, 20_000] {
            let total: f64 = (0..rows).map(order.prefix_weights(rows)).sum();
            assert!((total / 20_000.0 - 1.0).abs() < 0.05, "{rows} rows stand for {total}");
        }
        let prefix = RowOrder::open(order.prefix(4000)).unwrap();
        assert!((0..500).map(prefix.prefix_weights(500)).eq((0..500).map(order.prefix_weights(500))));
        let important = order.stored_rows().range(0..4000).filter(|row| row % 100 == 0).count();
        assert_eq!(important, 200);
    }
}
