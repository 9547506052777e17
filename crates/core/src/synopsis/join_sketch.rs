//! How many rows of a partner one table's rows join, summed ahead of the queries.
//!
//! The partner's side is its degrees, which are an AKMV sketch unless it is whole. This table's side has two forms. For
//! each column, a bucket sketch has the rows and the joined rows of each range of values: Müller's Freq and CtrFreq. And
//! a translation grid has the partner's degree for each of the first rows, which tells how several joins go together.

use super::{Codes, KeyIndex, Link, NULL_CODE, Table};
use crate::filter::CodeSet;
use crate::util::cache::key_of;
use crate::util::frame::{Array, Buffer, FrameReader, FrameWriter};
use crate::util::hash::hash_fraction;
use crate::value::ColumnId;
use std::hash::{Hash, Hasher};

/// The rows of the grid. They tell a mean degree to 3% if degrees vary by about their mean.
const GRID_ROWS: usize = 1024;
/// Each holds equally many of a column's values, apart from the first, which is NULL's. They take 2 kB.
const BUCKETS: u32 = 256;
/// The first rows, which fill the buckets with some hundred each.
const BUCKETED_ROWS: usize = 1 << 15;

pub struct JoinSketch {
    id: u64,
    grid: Array<f32>,
    weights: Array<f32>,
    /// The size of the join, unless this has a grid alone.
    pub joined_rows: Option<f64>,
    /// Each column's id, the codes in one of its buckets, and the end of its entries in `sums`.
    columns: Array<[i32; 3]>,
    /// For each bucket and the end: the rows, and the joined rows, of all before it.
    sums: Array<[f32; 2]>,
}

impl Hash for JoinSketch {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl JoinSketch {
    /// The grid of a small sample has enough of it.
    pub(super) fn has_buckets(table: &Table) -> bool {
        table.sampled_rows() > 4 * GRID_ROWS
    }

    /// The partner's rows for each of the first rows.
    pub fn grid(&self) -> &[f32] {
        &self.grid
    }

    /// What each of those rows stands for, when they alone stand for the table.
    pub fn weights(&self) -> &[f32] {
        &self.weights
    }

    /// The partners of a row with one of `codes`, as a multiple of those of any row.
    pub fn degree_ratio(&self, column: ColumnId, codes: &CodeSet) -> Option<f64> {
        let position = self.columns.iter().position(|entry| entry[0] == i32::from(column))?;
        let ([_, width, end], start) =
            (self.columns[position], position.checked_sub(1).map_or(0, |before| self.columns[before][2]));
        let sums = &self.sums[start as usize..end as usize];
        let all = *sums.last()?;
        let before = |code: u32| {
            let edge = if code == NULL_CODE { 0.0 } else { 1.0 + f64::from(code - 1) / f64::from(width) };
            let [low, high] =
                [edge as usize, edge as usize + 1].map(|bucket| *sums.get(bucket).unwrap_or(&all));
            [0, 1].map(|sum| f64::from(low[sum]) + edge.fract() * f64::from(high[sum] - low[sum]))
        };
        let [rows, joined_rows] = codes.ranges().iter().fold([0.0; 2], |sums, range| {
            let (start, end) = (before(range.start), before(range.end));
            [0, 1].map(|sum| sums[sum] + end[sum] - start[sum])
        });
        Some(joined_rows / rows * f64::from(all[0] / all[1])).filter(|ratio| ratio.is_finite())
    }

    /// Without `has_buckets` it takes no pass over the sample.
    pub(super) fn build(table: &Table, source: &KeyIndex, target: &KeyIndex, has_buckets: bool) -> Buffer {
        let match_rate = Link::new(source, target).unknown_match_rate;
        let degree =
            |slot: u32| target.degree(slot) * if slot == target.unknown() { match_rate } else { 1.0 };
        let rows = table.sampled_rows().min(if has_buckets { BUCKETED_ROWS } else { GRID_ROWS });
        let slots =
            Link::translate(source, target, &source.slot_of_row().iter().take(rows).collect::<Vec<_>>());
        let degrees: Vec<f32> = slots.into_iter().map(|slot| degree(slot) as f32).collect();
        let weights_of = |rows| {
            (0..rows).map(table.order().prefix_weights(rows)).map(|weight| weight as f32).collect::<Vec<_>>()
        };
        let amounts: Vec<[f32; 2]> = weights_of(rows)
            .into_iter()
            .zip(&degrees)
            .map(|(weight, degree)| [weight, weight * degree])
            .collect();
        let (mut columns, mut sums) = (Vec::new(), Vec::new());
        let ids = table.manifest.columns.iter().filter(|_| has_buckets).map(|column| column.id);
        for (id, column) in ids.filter_map(|id| Some((id, table.column(id)?))) {
            let (codes, last) = (column.codes(), column.dictionary.omitted_code());
            let width = last.div_ceil(BUCKETS - 1);
            let mut buckets = match codes {
                Codes::Narrow(codes) => sum_by_bucket(codes, width, &amounts),
                Codes::Medium(codes) => sum_by_bucket(codes, width, &amounts),
                Codes::Wide(codes) => sum_by_bucket(codes, width, &amounts),
            };
            buckets.truncate(last.div_ceil(width) as usize + 1);
            sums.push([0.0; 2]);
            sums.extend(buckets.iter().scan([0.0f32; 2], |before, bucket| {
                *before = [before[0] + bucket[0], before[1] + bucket[1]];
                Some(*before)
            }));
            columns.push([id.into(), width as i32, sums.len() as i32]);
        }
        let first = rows.min(GRID_ROWS);
        let frame = FrameWriter::default()
            .scalar(key_of(&(source.fingerprint, target.fingerprint, has_buckets)))
            .array(&degrees[..first])
            .array(&weights_of(first))
            .array(&columns)
            .array(&sums);
        if has_buckets { frame.scalar(product_of_degrees(source, target, degree)) } else { frame }.finish()
    }

    pub(super) fn open(frame: Buffer) -> Option<Self> {
        let mut frame = FrameReader::new(frame);
        let (id, grid, weights) = (frame.scalar()?, frame.array()?, frame.array()?);
        Some(Self {
            id,
            grid,
            weights,
            columns: frame.array()?,
            sums: frame.array()?,
            joined_rows: frame.scalar(),
        })
    }
}

/// The sums of the first rows' `amounts`, in buckets of `width` codes after that of NULL.
fn sum_by_bucket<T: Copy + Into<u64>>(codes: &[T], width: u32, amounts: &[[f32; 2]]) -> Vec<[f32; 2]> {
    /// A multiplication and a shift by so many bits divide any code by any width exactly, in a third of the time.
    const SHIFT: u32 = 40;
    let (width, mut buckets) = (u64::from(width), [[0.0; 2]; BUCKETS as usize]);
    let reciprocal = (1u64 << SHIFT).div_ceil(width);
    for (&code, amount) in codes.iter().zip(amounts) {
        let bucket =
            &mut buckets[(((code.into() + width - 1) * reciprocal) >> SHIFT) as usize % BUCKETS as usize];
        *bucket = [bucket[0] + amount[0], bucket[1] + amount[1]];
    }
    buckets.into()
}

/// The product of two AKMV sketches. Keys on which both are sure stand for the others, but heavy keys for themselves,
/// since each side knows all of its own. `degree` is that of a slot of `target`.
fn product_of_degrees(source: &KeyIndex, target: &KeyIndex, degree: impl Fn(u32) -> f64) -> f64 {
    /// A key is heavy with this many times the rows of an unknown one. Arbitrary.
    const HEAVY_FACTOR: f64 = 4.0;
    let (known_below, find) = (source.known_below.min(target.known_below), target.finder());
    let heavy = [source, target].map(|index| HEAVY_FACTOR * index.degree(index.unknown()).max(1.0));
    let rows_of = |(slot, hash): (u32, u64)| match [source.degree(slot), degree(find(hash))] {
        [ours, theirs] if ours > heavy[0] || theirs > heavy[1] => ours * theirs,
        [ours, theirs] if hash < known_below => ours * theirs / hash_fraction(known_below),
        _ => 0.0,
    };
    (0..).zip(source.hashes().iter()).map(rows_of).sum()
}
