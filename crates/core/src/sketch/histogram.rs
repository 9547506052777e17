//! The rows of one column by bucket, with each bucket's least and greatest value.

use super::HyperLogLog;
use super::edges::{Edges, Mass, NULL_BUCKET, read_positions, write_positions};
use crate::codec::{Damage, Reader, Writer, ensure};
use crate::filter::ValueSet;
use crate::util::hash::hash_integer;
use crate::value::Kind;

/// No stored count is greater, so sums of counts cannot overflow.
pub(super) const MAX_ROWS: u64 = 1 << 48;
const VALUE_REGISTERS: usize = 256;

/// A count, between those of the buckets that a predicate contains and of those that it intersects.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Bounds {
    pub low: f64,
    pub likely: f64,
    pub high: f64,
}

impl Bounds {
    /// Adds a bucket of which a predicate is thought to pass `fraction`: 0 and 1 are certain.
    #[inline]
    pub fn add(&mut self, count: f64, fraction: f64) {
        self.low += if fraction == 1.0 { count } else { 0.0 };
        self.likely += count * fraction;
        self.high += if fraction > 0.0 { count } else { 0.0 };
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self { low: self.low * factor, likely: self.likely * factor, high: self.high * factor }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Bucket {
    rows: u64,
    min: f64,
    max: f64,
}

impl Bucket {
    const EMPTY: Self = Self { rows: 0, min: f64::INFINITY, max: f64::NEG_INFINITY };

    /// NaN changes neither end.
    #[inline]
    fn add(&mut self, other: Bucket) {
        self.rows += other.rows;
        self.min = if other.min < self.min { other.min } else { self.min };
        self.max = if other.max > self.max { other.max } else { self.max };
    }

    fn mass(&self) -> Mass {
        let middle = self.min.midpoint(self.max);
        let position = if self.min <= self.max && middle.is_nan() { 0.0 } else { middle };
        Mass { position, rows: self.rows as f64, is_one_value: self.min == self.max }
    }
}

/// Estimates rest on each bucket's own least and greatest value, never on the edges. So they stay
/// right after a merge of histograms with different edges, which leaves buckets overlapping.
#[derive(Clone, Debug, PartialEq)]
pub struct Histogram {
    kind: Kind,
    pub(super) edges: Edges,
    buckets: Vec<Bucket>,
    values: HyperLogLog,
    /// One row in this many was counted, with this weight.
    pub(super) stride: u64,
}

impl Histogram {
    /// An empty histogram whose buckets suit the given positions, each with its number of rows.
    pub fn fitted(kind: Kind, values: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let masses = values.into_iter().map(|(position, rows)| Mass { position, rows, is_one_value: true });
        Self::empty(kind, Edges::new(kind, masses))
    }

    fn empty(kind: Kind, edges: Edges) -> Self {
        let buckets = vec![Bucket::EMPTY; edges.buckets()];
        Self { kind, edges, buckets, values: HyperLogLog::new(VALUE_REGISTERS), stride: 1 }
    }

    pub fn buckets(&self) -> usize {
        self.buckets.len()
    }

    /// The bucket that takes `position`. NaN stands for NULL.
    #[inline]
    pub fn bucket(&self, position: f64) -> usize {
        self.edges.bucket(position)
    }

    /// Counts `rows` rows at `position`, and returns their bucket.
    #[inline]
    pub fn insert(&mut self, position: f64, rows: u64) -> usize {
        let bucket = self.bucket(position);
        self.insert_in(bucket, position, rows);
        bucket
    }

    #[inline]
    pub(super) fn insert_in(&mut self, bucket: usize, position: f64, rows: u64) {
        self.buckets[bucket].add(Bucket { rows, min: position, max: position });
        self.values.insert(hash_integer(position.to_bits() as i64));
    }

    pub fn rows(&self) -> f64 {
        self.bucket_rows().sum()
    }

    pub fn stride(&self) -> f64 {
        self.stride as f64
    }

    pub fn bucket_rows(&self) -> impl Iterator<Item = f64> {
        self.buckets.iter().map(|bucket| bucket.rows as f64)
    }

    /// The fraction of each bucket's rows that `values` passes: 1 if it contains the bucket, 0 if it misses
    /// it, and otherwise a guess in between.
    pub fn fractions(&self, values: &ValueSet) -> Vec<f64> {
        let (others, rows_per_value) = (values.other_values(), self.rows_per_value());
        let is_integer = self.kind == Kind::Integer;
        let fraction = |bucket: &Bucket| {
            let distinct = (bucket.rows as f64 / rows_per_value).max(2.0);
            let least_gap = if is_integer { 1.0 } else { f64::MIN_POSITIVE };
            let gap = ((bucket.max - bucket.min) / (distinct - 1.0)).max(least_gap);
            let covered = |set| covered_length(set, bucket, gap, is_integer);
            match (covered(values), covered(&others)) {
                (0.0, _) => 0.0,
                (_, 0.0) => 1.0,
                (passed, failed) if !(passed + failed).is_finite() => 0.5,
                (passed, failed) => (passed / (passed + failed)).clamp(1e-12, 1.0 - 1e-12),
            }
        };
        let mut fractions: Vec<f64> = self
            .buckets
            .iter()
            .map(|bucket| if bucket.min <= bucket.max { fraction(bucket) } else { 0.0 })
            .collect();
        fractions[NULL_BUCKET] = f64::from(u8::from(values.has_null));
        fractions
    }

    /// The mean rows of a value that shares its bucket.
    fn rows_per_value(&self) -> f64 {
        let mixed = || self.buckets.iter().filter(|bucket| bucket.min < bucket.max);
        let alone = self.buckets.iter().filter(|bucket| bucket.rows > 0).count() - mixed().count();
        let distinct = (self.values.distinct() - alone as f64).max(2.0 * mixed().count() as f64).max(1.0);
        let counted = mixed().map(|bucket| bucket.rows as f64).sum::<f64>() / self.stride();
        // Only repeats grow with the stride: values that were all counted once are unique.
        1.0 + (counted / distinct - 1.0).max(0.0) * self.stride()
    }

    pub fn count(&self, fractions: &[f64]) -> Bounds {
        let mut bounds = Bounds::default();
        self.bucket_rows().zip(fractions).for_each(|(rows, &fraction)| bounds.add(rows, fraction));
        bounds
    }

    /// The fraction of each cell's rows that passes, from those of the buckets.
    pub fn cell_fractions(&self, fractions: &[f64]) -> Vec<f64> {
        let mut cells = vec![(0.0, 0.0); self.edges.cells()];
        for (bucket, (rows, fraction)) in self.bucket_rows().zip(fractions).enumerate() {
            let (passed, all) = &mut cells[self.edges.cell(bucket)];
            *passed += rows * fraction;
            *all += rows;
        }
        cells.iter().map(|&(passed, all)| passed / f64::max(all, 1.0)).collect()
    }

    /// An empty histogram that suits the rows of both.
    pub(super) fn common_with(&self, other: &Self) -> Self {
        if self.edges == other.edges {
            return Self::empty(self.kind, self.edges.clone());
        }
        Self::empty(
            self.kind,
            Edges::new(self.kind, self.buckets.iter().chain(&other.buckets).map(Bucket::mass)),
        )
    }

    /// Adds each bucket of `other` to one of this histogram's, and returns to which.
    pub(super) fn absorb(&mut self, other: &Self) -> Vec<usize> {
        let targets: Vec<usize> = if self.edges == other.edges {
            (0..other.buckets()).collect()
        } else {
            other.buckets.iter().map(|bucket| self.bucket(bucket.mass().position)).collect()
        };
        targets.iter().zip(&other.buckets).for_each(|(&target, &bucket)| self.buckets[target].add(bucket));
        self.values.merge(&other.values);
        self.stride = self.stride.max(other.stride);
        targets
    }

    pub(super) fn write(&self, writer: &mut Writer) {
        writer.value(&(self.kind, self.stride));
        self.edges.write(writer);
        writer.integers(&self.buckets.iter().map(|bucket| bucket.rows).collect::<Vec<_>>());
        write_positions(writer, self.buckets.iter().flat_map(|bucket| [bucket.min, bucket.max]));
        writer.bytes(self.values.registers());
    }

    pub(super) fn read(reader: &mut Reader) -> Result<Self, Damage> {
        let (kind, stride) = reader.value()?;
        let edges = Edges::read(reader)?;
        let (rows, ends) = (reader.integers::<u64>()?, read_positions(reader)?);
        let values = HyperLogLog::from_registers(reader.bytes()?)?;
        ensure(rows.len() == edges.buckets() && ends.len() == 2 * rows.len())?;
        ensure((1..MAX_ROWS).contains(&stride) && values.registers().len() == VALUE_REGISTERS)?;
        let bucket = |(rows, ends): (u64, &[f64])| Bucket { rows, min: ends[0], max: ends[1] };
        let buckets: Vec<Bucket> = rows.into_iter().zip(ends.chunks(2)).map(bucket).collect();
        let is_sound = |bucket: &Bucket| match bucket.rows {
            0 => *bucket == Bucket::EMPTY,
            rows => rows < MAX_ROWS && !bucket.min.is_nan() && !bucket.max.is_nan(),
        };
        ensure(buckets.iter().all(is_sound))?;
        Ok(Self { kind, edges, buckets, values, stride })
    }
}

/// How much of the bucket's range `values` covers, when each value is `gap` wide.
fn covered_length(values: &ValueSet, bucket: &Bucket, gap: f64, is_integer: bool) -> f64 {
    let intervals = values.intervals();
    let first = intervals.partition_point(|interval| interval.1 < bucket.min);
    let overlapping = intervals[first..].iter().take_while(|interval| interval.0 <= bucket.max);
    let length = |&(low, high): &(f64, f64)| {
        let (low, high) = (low.max(bucket.min), high.min(bucket.max));
        let (low, high) = if is_integer { (low.ceil(), high.floor()) } else { (low, high) };
        if low <= high { high - low + gap } else { 0.0 }
    };
    overlapping.map(length).sum()
}
