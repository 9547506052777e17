//! Which sampled rows stand in for the rows of a key that the sample lacks.

use super::Degrees;
use crate::util::frame::{Array, FrameReader, FrameWriter};
use crate::util::hash::evenly_spread;

/// Keys of like degree: 1, up to 4, up to 16, and so on.
pub const DEGREE_CLASSES: usize = 8;
const POOL_ROWS: usize = 4096;
/// A rare row is sampled almost surely, and says little about its key's other rows. So a key's rows
/// stand in for at most this many times the rows that their weights account for.
const MAX_STRETCH: f32 = 2.0;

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
}

impl KeyMass {
    /// For a key of this `degree`, whose `sampled` rows stand for `excess` more by their weights.
    #[inline]
    fn new(sampled: usize, [degree, excess]: [f32; 2]) -> Self {
        let sampled = sampled as f32;
        let unsampled = (degree - sampled).max(0.0);
        let stretched = unsampled.min(MAX_STRETCH * excess);
        Self {
            own: sampled + stretched,
            missing: unsampled - stretched,
            // Whatever the weights claim beyond the key's own degree belongs to keys that were not sampled.
            odds: (excess - stretched).max(0.0) / (sampled + stretched).max(1.0),
            class: degree_class(degree),
        }
    }

    pub fn degree(&self) -> f32 {
        self.own + self.missing
    }
}

pub struct Imputation {
    /// Whether weights were fitted to counted degrees. If not, they are the rows' own.
    pub calibrated: bool,
    /// By slot: see `KeyMass::new`.
    keys: Array<[f32; 2]>,
    weight_of_row: Array<f32>,
    pool_starts: Array<u32>,
    pools: Array<u32>,
}

impl Imputation {
    pub(super) fn degree(&self, slot: u32) -> f32 {
        self.keys[slot as usize][0]
    }

    /// A function from a slot to its mass. `starts` are those of the index.
    pub fn masses<'a>(&'a self, starts: &'a [u32]) -> impl Fn(u32) -> KeyMass + 'a {
        let keys = &*self.keys;
        move |slot| {
            let slot = slot as usize;
            KeyMass::new((starts[slot + 1] - starts[slot]) as usize, keys[slot])
        }
    }

    /// The weight of each row, given its key. Those of a slot sum to its `own`.
    pub fn weight_of_row(&self) -> &[f32] {
        &self.weight_of_row
    }

    /// An equally weighted sample, in random order, of the unsampled rows of a class's keys.
    pub fn pool(&self, class: usize) -> &[u32] {
        &self.pools[self.pool_starts[class] as usize..self.pool_starts[class + 1] as usize]
    }

    pub(super) fn read(frame: &mut FrameReader) -> Option<Self> {
        Some(Self {
            calibrated: frame.scalar::<u8>()? == 1,
            keys: frame.array()?,
            weight_of_row: frame.array()?,
            pool_starts: frame.array()?,
            pools: frame.array()?,
        })
    }
}

pub(super) struct ImputationBuilder<'a> {
    row_weights: &'a [f32],
    unknown_degree: Option<f32>,
    keys: Vec<[f32; 2]>,
    weight_of_row: Vec<f32>,
    donors: [Vec<u32>; DEGREE_CLASSES],
    lacks_rows: [bool; DEGREE_CLASSES],
}

impl<'a> ImputationBuilder<'a> {
    pub fn new(row_weights: &'a [f32], degrees: Option<&Degrees>) -> Self {
        let unknown_degree = degrees.map(|degrees| degrees.unknown_degree() as f32);
        let (keys, donors, lacks_rows) = Default::default();
        Self { row_weights, unknown_degree, keys, weight_of_row: row_weights.to_vec(), donors, lacks_rows }
    }

    pub fn add_key(&mut self, rows: &[u32], counted: Option<u64>) {
        let sampled = rows.len() as f32;
        let excess = rows.iter().map(|&row| excess_of(self.weight_of_row[row as usize])).sum::<f64>() as f32;
        let degree = counted.map(|degree| degree as f32).or(self.unknown_degree).unwrap_or(sampled + excess);
        let key = [degree.max(sampled), excess];
        let mass = KeyMass::new(rows.len(), key);
        let stretch = if excess > 0.0 { (mass.own - sampled) / excess } else { 0.0 };
        for &row in rows {
            let weight = &mut self.weight_of_row[row as usize];
            if *weight > 1.0 {
                self.donors[mass.class as usize].push(row);
            }
            *weight = 1.0 + stretch * (*weight - 1.0);
        }
        self.lacks_rows[mass.class as usize] |= mass.missing > 0.0;
        self.keys.push(key);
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
        frame
            .scalar(u8::from(self.unknown_degree.is_some()))
            .array(&self.keys)
            .array(&self.weight_of_row)
            .array(&starts)
            .array(&pools)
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
