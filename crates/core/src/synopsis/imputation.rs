//! Which sampled rows stand in for the rows of a key that the sample lacks.

use super::Degrees;
use crate::util::frame::{Array, FrameReader, FrameWriter};
use crate::util::hash::evenly_spread;
use crate::util::packed::{Blocks, Integers, Packed};
use std::ops::Range;

/// Keys of like degree: 1, up to 4, up to 16, and so on.
pub const DEGREE_CLASSES: usize = 8;
const POOL_ROWS: usize = 4096;
/// A rare row is sampled almost surely, and says little about its key's other rows. So a key's rows
/// stand in for at most this many times the rows that their weights account for.
const MAX_STRETCH: f32 = 2.0;
/// An excess keeps the 8 bits of mantissa that the weights have, and 5 of its exponent.
const EXCESS_BITS: u32 = 13;
const DROPPED_BITS: u32 = 15;

/// How a key's degree divides between its own sampled rows and those of other keys.
#[derive(Clone, Copy, Debug, Default)]
pub struct KeyMass {
    /// The rows that the key's sampled rows stand for, themselves included.
    pub own: f32,
    /// The rows that other keys must stand in for.
    pub missing: f32,
    /// The odds against the key having been sampled: how many unsampled keys it can speak for.
    pub odds: f32,
    pub class: u32,
    /// The factor on the excess of each of its sampled rows that makes their weights add up to `own`.
    pub stretch: f32,
}

/// What a sampled row of this weight stands for among the rows of its key.
#[inline]
pub fn stretched(weight: f32, stretch: f32) -> f32 {
    1.0 + stretch * (weight - 1.0)
}

impl KeyMass {
    /// For a key of this `degree`, whose `sampled` rows stand for `excess` more by their weights.
    #[inline]
    fn new(sampled: usize, degree: f32, excess: f32) -> Self {
        let sampled = sampled as f32;
        let unsampled = (degree - sampled).max(0.0);
        let stretched = unsampled.min(MAX_STRETCH * excess);
        Self {
            own: sampled + stretched,
            missing: unsampled - stretched,
            // Whatever the weights claim beyond the key's own degree belongs to keys that were not sampled.
            odds: (excess - stretched).max(0.0) / (sampled + stretched).max(1.0),
            class: degree_class(degree),
            stretch: if excess > 0.0 { stretched / excess } else { 0.0 },
        }
    }

    pub fn degree(&self) -> f32 {
        self.own + self.missing
    }
}

/// A key's degree if it was counted, and the excess of its sampled rows, in one number.
#[derive(Clone, Copy)]
struct Key(u64);

impl Key {
    fn new(counted: Option<u64>, excess: f32) -> Self {
        let rounded = (1.0 + excess).to_bits() - 1f32.to_bits() + (1 << (DROPPED_BITS - 1));
        let excess = u64::from(rounded >> DROPPED_BITS).min((1 << EXCESS_BITS) - 1);
        Self(counted.map_or(0, |degree| degree.min(1 << 50) + 1) << EXCESS_BITS | excess)
    }

    #[inline]
    fn excess(self) -> f32 {
        f32::from_bits(1f32.to_bits() + (((self.0 % (1 << EXCESS_BITS)) as u32) << DROPPED_BITS)) - 1.0
    }

    /// `unknown_degree` is NaN if no degrees were counted.
    #[inline]
    fn degree(self, unknown_degree: f32, sampled: impl FnOnce() -> usize) -> f32 {
        match (self.0 >> EXCESS_BITS).checked_sub(1) {
            Some(counted) => counted as f32,
            None if unknown_degree.is_nan() => sampled() as f32 + self.excess(),
            None => unknown_degree.max(sampled() as f32),
        }
    }

    #[inline]
    fn mass(self, unknown_degree: f32, sampled: usize) -> KeyMass {
        KeyMass::new(sampled, self.degree(unknown_degree, || sampled), self.excess())
    }
}

pub struct Imputation {
    unknown_degree: f32,
    /// By slot.
    keys: Packed<u64>,
    pool_starts: Array<u32>,
    pools: Array<u32>,
}

impl Imputation {
    /// Whether weights were fitted to counted degrees. If not, they are the rows' own.
    pub fn is_calibrated(&self) -> bool {
        !self.unknown_degree.is_nan()
    }

    pub(super) fn degree(&self, slot: u32, sampled: impl FnOnce() -> usize) -> f32 {
        Key(self.keys.view().at(slot)).degree(self.unknown_degree, sampled)
    }

    /// A function from a slot to its mass. `starts` are those of the index.
    pub fn masses<'a>(&'a self, starts: Integers<'a, u32>) -> impl Fn(u32) -> KeyMass + 'a {
        let keys = self.keys.view();
        move |slot| {
            Key(keys.at(slot)).mass(self.unknown_degree, (starts.at(slot + 1) - starts.at(slot)) as usize)
        }
    }

    /// The same for many slots, whose sampled rows are at `ranges`.
    pub fn masses_of(&self, slots: &[u32], ranges: &[Range<u32>]) -> Vec<KeyMass> {
        let mass = |(key, range): (u64, &Range<u32>)| Key(key).mass(self.unknown_degree, range.len());
        self.keys.view().gather(slots).into_iter().zip(ranges).map(mass).collect()
    }

    /// An equally weighted sample, in random order, of the unsampled rows of a class's keys.
    pub fn pool(&self, class: usize) -> &[u32] {
        &self.pools[self.pool_starts[class] as usize..self.pool_starts[class + 1] as usize]
    }

    pub(super) fn read(frame: &mut FrameReader) -> Option<Self> {
        Some(Self {
            unknown_degree: frame.scalar()?,
            keys: frame.packed()?,
            pool_starts: frame.array()?,
            pools: frame.array()?,
        })
    }
}

pub(super) struct ImputationBuilder<'a> {
    row_weights: &'a [f32],
    unknown_degree: f32,
    keys: Vec<u64>,
    donors: [Vec<u32>; DEGREE_CLASSES],
    lacks_rows: [bool; DEGREE_CLASSES],
}

impl<'a> ImputationBuilder<'a> {
    pub fn new(row_weights: &'a [f32], degrees: Option<&Degrees>) -> Self {
        let unknown_degree = degrees.map_or(f32::NAN, |degrees| degrees.unknown_degree() as f32);
        let (keys, donors, lacks_rows) = Default::default();
        Self { row_weights, unknown_degree, keys, donors, lacks_rows }
    }

    pub fn add_key(&mut self, rows: &[u32], counted: Option<u64>) {
        let excess = |row: &u32| excess_of(self.row_weights[*row as usize]);
        let counted = counted.map(|degree| degree.max(rows.len() as u64));
        let key = Key::new(counted, rows.iter().map(excess).sum::<f64>() as f32);
        let mass = key.mass(self.unknown_degree, rows.len());
        self.donors[mass.class as usize].extend(rows.iter().filter(|row| excess(row) > 0.0));
        self.lacks_rows[mass.class as usize] |= mass.missing > 0.0;
        self.keys.push(key.0);
    }

    pub fn write(mut self, frame: FrameWriter) -> FrameWriter {
        // The slots `absent` and `unknown`.
        self.add_key(&[], Some(0));
        self.add_key(&[], None);
        let (mut starts, mut pools) = (vec![0u32], Vec::new());
        for class in 0..DEGREE_CLASSES {
            if self.lacks_rows[class] {
                pools.extend(self.draw_pool(class));
            }
            starts.push(pools.len() as u32);
        }
        frame.scalar(self.unknown_degree).packed(&self.keys, Blocks::One).array(&starts).array(&pools)
    }

    /// Draws rows in proportion to their excess, from the nearest classes that have enough of them.
    fn draw_pool(&self, class: usize) -> Vec<u32> {
        const MIN_DONORS: usize = 64;
        let mut nearest: Vec<usize> = (0..DEGREE_CLASSES).collect();
        nearest.sort_by_key(|other| other.abs_diff(class));
        let mut donors: Vec<u32> = Vec::new();
        for other in nearest {
            if donors.len() < MIN_DONORS {
                donors.extend(&self.donors[other]);
            }
        }
        let mut total = 0.0;
        let cumulative: Vec<f64> = (donors.iter())
            .map(|&row| {
                total += excess_of(self.row_weights[row as usize]);
                total
            })
            .collect();
        let draw = |index: usize| {
            let point = evenly_spread(index as u64) * total;
            donors[cumulative.partition_point(|&end| end <= point).min(donors.len() - 1)]
        };
        (0..POOL_ROWS.min(4 * donors.len())).map(draw).collect()
    }
}

/// The rows of the table that a sampled row of this weight stands for, besides itself.
fn excess_of(weight: f32) -> f64 {
    f64::from(weight) - 1.0
}

fn degree_class(degree: f32) -> u32 {
    (0..DEGREE_CLASSES - 1).filter(|class| degree > (1 << (2 * class)) as f32).count() as u32
}
