//! The bucket sketch: for each bucket of a filter column, the rows and distinct values of a join key.

use super::histogram::MAX_ROWS;
use super::{Bounds, HyperLogLog, Intersection};
use crate::codec::{Damage, Reader, Writer, ensure};
use crate::estimate::Z_95;

#[derive(Clone, Debug, PartialEq)]
pub struct BucketSketch {
    /// The rows that have a key: the thesis's Freq.
    rows: Vec<u64>,
    keys: Vec<HyperLogLog>,
}

impl BucketSketch {
    /// The size of each bucket's HyperLogLog in a table's sketches.
    pub const REGISTERS: usize = 64;

    pub fn new(buckets: usize, registers: usize) -> Self {
        Self { rows: vec![0; buckets], keys: vec![HyperLogLog::new(registers); buckets] }
    }

    /// The memory that one of a table's sketches takes.
    pub(super) fn bytes(buckets: usize) -> usize {
        buckets * (Self::REGISTERS + size_of::<(u64, HyperLogLog)>())
    }

    #[inline]
    pub fn insert(&mut self, bucket: usize, hash: u64, rows: u64) {
        self.rows[bucket] += rows;
        self.keys[bucket].insert(hash);
    }

    pub fn bucket_rows(&self) -> impl Iterator<Item = f64> {
        self.rows.iter().map(|&rows| rows as f64)
    }

    /// The keys of the rows that pass a predicate, given its `Histogram::shares`.
    pub fn select(&self, fractions: &[f64]) -> KeySelection {
        let empty = HyperLogLog::new(self.keys[0].registers().len());
        let mut selection =
            KeySelection { rows: Bounds::default(), contained: empty.clone(), intersected: empty };
        for ((rows, keys), &fraction) in
            self.bucket_rows().zip(&self.keys).zip(fractions).filter(|b| *b.1 > 0.0)
        {
            selection.rows.add(rows, fraction);
            if fraction == 1.0 { &mut selection.contained } else { &mut selection.intersected }.merge(keys);
        }
        selection.intersected.merge(&selection.contained);
        selection
    }

    pub fn select_all(&self) -> KeySelection {
        self.select(&vec![1.0; self.rows.len()])
    }

    /// Adds each bucket of `other` to the one that `targets` names.
    pub(super) fn absorb(&mut self, other: &Self, targets: &[usize]) {
        for ((rows, keys), &target) in other.rows.iter().zip(&other.keys).zip(targets) {
            self.rows[target] += rows;
            self.keys[target].merge(keys);
        }
    }

    pub(super) fn write(&self, writer: &mut Writer) {
        writer.integers(&self.rows);
        writer.bytes(&self.keys.iter().flat_map(HyperLogLog::registers).copied().collect::<Vec<_>>());
    }

    pub(super) fn read(reader: &mut Reader, buckets: usize) -> Result<Self, Damage> {
        let (rows, registers) = (reader.integers::<u64>()?, reader.bytes()?);
        ensure(rows.len() == buckets && registers.len() == buckets * Self::REGISTERS)?;
        ensure(rows.iter().all(|&rows| rows < MAX_ROWS))?;
        let keys = registers.chunks(Self::REGISTERS).map(HyperLogLog::from_registers);
        Ok(Self { rows, keys: keys.collect::<Result<_, _>>()? })
    }
}

/// The keys in the buckets that a filter contains, and in those that it intersects.
#[derive(Clone, Debug, PartialEq)]
pub struct KeySelection {
    pub rows: Bounds,
    contained: HyperLogLog,
    intersected: HyperLogLog,
}

impl KeySelection {
    /// The number of distinct keys, with a 95% interval.
    pub fn distinct(&self) -> Bounds {
        let (low, high) = (self.contained.distinct(), self.intersected.distinct());
        let error = Z_95 * self.contained.standard_error();
        let likely = (low + (high - low) * self.fraction_of_edge_rows()).min(self.rows.likely);
        let low = (low * (1.0 - error)).min(likely);
        Bounds { low, likely, high: (high * (1.0 + error)).min(self.rows.high).max(likely) }
    }

    /// The share that passes of the rows in buckets that are intersected but not contained. The thesis
    /// takes the geometric mean of the bounds instead, which is zero for a filter within one bucket.
    fn fraction_of_edge_rows(&self) -> f64 {
        (self.rows.likely - self.rows.low) / (self.rows.high - self.rows.low).max(1.0)
    }

    /// The number of keys that both selections have, with a 95% interval.
    pub fn shared_keys(&self, other: &Self, estimator: Intersection) -> Bounds {
        let inner = estimator(&self.contained, &other.contained);
        let outer = estimator(&self.intersected, &other.intersected);
        let outer_sizes = (self.intersected.distinct(), other.intersected.distinct());
        let (ours, others) = (self.distinct(), other.distinct());
        let kept = (ours.likely / outer_sizes.0.max(1.0)).min(1.0)
            * (others.likely / outer_sizes.1.max(1.0)).min(1.0);
        // A register tells of the smaller set only where that set's key wins it.
        let error = Z_95 * self.contained.standard_error() * (outer_sizes.0 * outer_sizes.1).sqrt();
        // An overlap too small to see is taken to be small, not empty.
        let likely = outer.max((error / 16.0).min(outer_sizes.0.min(outer_sizes.1) / 2.0)) * kept;
        let high = (outer + error).min(ours.high).min(others.high).max(likely);
        Bounds { low: (inner - error).clamp(0.0, likely), likely, high }
    }
}
