//! Chooses bucket edges: equal depths, a bucket for each frequent value, and finer buckets in the tails.

use crate::codec::{Damage, Reader, Writer, ensure};
use crate::value::Kind;

pub const NULL_BUCKET: usize = 0;
pub const MAX_BUCKETS: usize = 256;
pub const MAX_CELLS: usize = 128;
/// The shallowest bucket of a tail, relative to the others.
const MIN_TAIL_DEPTH: f64 = 1.0 / 64.0;

/// Rows at one position, or around it.
#[derive(Clone, Copy, Debug)]
pub struct Mass {
    pub position: f64,
    pub rows: f64,
    pub is_one_value: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Edges {
    /// Where each bucket starts, apart from that of NULL and the lowest.
    starts: Vec<f64>,
    /// The cell of each bucket. NULL has the first to itself.
    cells: Vec<u8>,
}

impl Edges {
    /// The masses may come in any order. Those at NaN are NULLs.
    pub fn new(kind: Kind, masses: impl IntoIterator<Item = Mass>) -> Self {
        let mut masses: Vec<Mass> = masses.into_iter().filter(|mass| !mass.position.is_nan()).collect();
        masses.sort_unstable_by(|a, b| a.position.total_cmp(&b.position));
        masses.dedup_by(|next, kept| {
            let is_same = next.position == kept.position;
            if is_same {
                kept.rows += next.rows;
                kept.is_one_value |= next.is_one_value;
            }
            is_same
        });
        let total = masses.iter().map(|mass| mass.rows).sum();
        let starts = Depth::least(kind, total, MAX_BUCKETS, |depth| {
            Some(bucket_starts(kind, &masses, depth)).filter(|starts| starts.len() + 2 <= MAX_BUCKETS)
        });
        let mut edges = Self { starts, cells: Vec::new() };
        let mut rows = vec![0.0; edges.buckets()];
        masses.iter().for_each(|mass| rows[edges.bucket(mass.position)] += mass.rows);
        edges.cells = Depth::least(kind, total, MAX_CELLS, |depth| {
            Some(cells(&rows, depth)).filter(|cells| cells.iter().all(|&cell| usize::from(cell) < MAX_CELLS))
        });
        edges
    }

    pub fn buckets(&self) -> usize {
        self.starts.len() + 2
    }

    #[inline]
    pub fn bucket(&self, position: f64) -> usize {
        let bucket = 1 + self.starts.partition_point(|&start| start <= position);
        if position.is_nan() { NULL_BUCKET } else { bucket }
    }

    /// Adds the bucket of each position. The searches advance together, so none waits for its last load.
    pub fn extend_with_buckets(&self, buckets: &mut Vec<u8>, positions: &[f64]) {
        // No position is at or above NaN, so a search never passes the padding.
        let mut starts = [f64::NAN; MAX_BUCKETS];
        starts[..self.starts.len()].copy_from_slice(&self.starts);
        let first = buckets.len();
        buckets.resize(first + positions.len(), 0);
        let passed = &mut buckets[first..];
        for bit in (0..usize::BITS - self.starts.len().leading_zeros()).rev() {
            for (passed, &position) in passed.iter_mut().zip(positions) {
                *passed |= u8::from(starts[usize::from(*passed | ((1 << bit) - 1))] <= position) << bit;
            }
        }
        passed
            .iter_mut()
            .zip(positions)
            .for_each(|(passed, position)| *passed += u8::from(!position.is_nan()));
    }

    pub fn cells(&self) -> usize {
        self.cell(self.buckets() - 1) + 1
    }

    #[inline]
    pub fn cell(&self, bucket: usize) -> usize {
        self.cells[bucket].into()
    }

    pub fn write(&self, writer: &mut Writer) {
        write_positions(writer, self.starts.iter().copied());
        writer.bytes(&self.cells);
    }

    pub fn read(reader: &mut Reader) -> Result<Self, Damage> {
        let edges = Self { starts: read_positions(reader)?, cells: reader.bytes()?.to_vec() };
        ensure(edges.buckets() <= MAX_BUCKETS && edges.starts.is_sorted_by(|a, b| a < b))?;
        ensure(edges.cells.len() == edges.buckets() && edges.cells.is_sorted())?;
        ensure(edges.cells() <= MAX_CELLS)?;
        Ok(edges)
    }
}

pub fn write_positions(writer: &mut Writer, positions: impl Iterator<Item = f64>) {
    writer.integers(&positions.map(f64::to_bits).collect::<Vec<_>>());
}

pub fn read_positions(reader: &mut Reader) -> Result<Vec<f64>, Damage> {
    Ok(reader.integers::<u64>()?.into_iter().map(f64::from_bits).collect())
}

/// How many rows a bucket is to hold.
#[derive(Clone, Copy)]
struct Depth {
    rows: f64,
    total: f64,
    has_tails: bool,
}

impl Depth {
    /// What `cut` makes of the least depth at which it stays within its limit of `parts`.
    fn least<T>(kind: Kind, total: f64, parts: usize, cut: impl Fn(Depth) -> Option<T>) -> T {
        let mut depth = Depth { rows: 0.0, total, has_tails: kind.is_ordered() };
        loop {
            if let Some(found) = cut(depth) {
                return found;
            }
            depth.rows = (depth.rows * 1.1).max(total.max(1.0) / (4 * parts) as f64);
        }
    }

    /// Ranges that end in a tail are selective, so they need a finer resolution for the same relative error.
    fn at(self, before: f64, rows: f64) -> f64 {
        let to_end = if self.has_tails { before.min(self.total - before - rows) } else { f64::INFINITY };
        (to_end / 2.0).clamp(self.rows * MIN_TAIL_DEPTH, self.rows)
    }
}

fn bucket_starts(kind: Kind, masses: &[Mass], depth: Depth) -> Vec<f64> {
    let step = if kind == Kind::Integer { 1.0 } else { 0.0 };
    let mut starts = Vec::new();
    let (mut before, mut filled) = (0.0, 0.0);
    for &Mass { position, rows, is_one_value } in masses {
        let target = depth.at(before, rows);
        let mut start = |at: f64| starts.extend(starts.last().is_none_or(|&last| last < at).then_some(at));
        if is_one_value && rows >= target {
            start(position);
            start((position + step).max(position.next_up()));
            filled = 0.0;
        } else if filled > 0.0 && filled + rows > target {
            start(position);
            filled = rows;
        } else {
            filled += rows;
        }
        before += rows;
    }
    starts
}

fn cells(bucket_rows: &[f64], depth: Depth) -> Vec<u8> {
    let mut cells = vec![0, 1];
    let (mut cell, mut before, mut filled) = (1, bucket_rows[1], bucket_rows[1]);
    for &rows in &bucket_rows[2..] {
        if depth.rows == 0.0 || filled > 0.0 && rows > 0.0 && filled + rows > depth.at(before, rows) {
            (cell, filled) = (cell + 1, 0.0);
        }
        cells.push(cell);
        filled += rows;
        before += rows;
    }
    cells
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_positions_get_the_buckets_that_each_would() {
        let positions: Vec<f64> =
            (-3..3000).map(|half| f64::from(half) / 2.0).chain([f64::NAN, f64::INFINITY]).collect();
        for values in [0, 1, 2, 7, 64, 1400] {
            let mass = |value| Mass { position: f64::from(value), rows: 1.0, is_one_value: true };
            let (edges, mut buckets) = (Edges::new(Kind::Integer, (0..values).map(mass)), Vec::new());
            edges.extend_with_buckets(&mut buckets, &positions);
            assert!(
                buckets
                    .into_iter()
                    .map(usize::from)
                    .eq(positions.iter().map(|&position| edges.bucket(position)))
            );
        }
    }
}
