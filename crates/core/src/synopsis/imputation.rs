//! Which sampled rows stand in for the rows of a key that the sample lacks.

use super::Degrees;
use crate::util::frame::{Array, FrameReader, FrameWriter};
use crate::util::hash::evenly_spread;
use bytemuck::{Pod, Zeroable};
use std::ops::Range;

/// Keys of like degree: 1, up to 4, up to 16, and so on.
pub const DEGREE_CLASSES: usize = 8;
const POOL_ROWS: usize = 4096;
/// A rare row is sampled almost surely, and says little about its key's other rows. So a key's rows
/// stand in for at most this many times the rows that their weights account for.
const MAX_STRETCH: f64 = 2.0;

/// How a key's degree divides between its own sampled rows and those of other keys.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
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
    pub fn degree(&self) -> f32 {
        self.own + self.missing
    }
}

pub struct Imputation {
    /// Whether weights were fitted to counted degrees. If not, they are the rows' own.
    pub calibrated: bool,
    masses: Array<KeyMass>,
    weights: Array<f32>,
    weight_of_row: Array<f32>,
    pool_starts: Array<u32>,
    pools: Array<u32>,
}

impl Imputation {
    /// By slot.
    pub fn masses(&self) -> &[KeyMass] {
        &self.masses
    }

    /// The same weights as `weights`, by row.
    pub fn weight_of_row(&self) -> &[f32] {
        &self.weight_of_row
    }

    /// The weight of each entry of `KeyIndex::rows`, given its key. A slot's weights sum to its `own`.
    pub fn weights(&self) -> &[f32] {
        &self.weights
    }

    /// An equally weighted sample, in random order, of the unsampled rows of a class's keys.
    pub fn pool(&self, class: usize) -> &[u32] {
        &self.pools[self.pool_starts[class] as usize..self.pool_starts[class + 1] as usize]
    }

    pub(super) fn read(frame: &mut FrameReader) -> Option<Self> {
        Some(Self {
            calibrated: frame.scalar::<u8>()? == 1,
            masses: frame.array()?,
            weights: frame.array()?,
            weight_of_row: frame.array()?,
            pool_starts: frame.array()?,
            pools: frame.array()?,
        })
    }
}

pub(super) struct ImputationBuilder<'a> {
    row_weights: &'a [f32],
    /// The rows of all keys, in the order that the keys are added.
    rows: &'a [u32],
    unknown_degree: Option<f64>,
    masses: Vec<KeyMass>,
    /// For each of `rows`: its own weight, until its key is added.
    weights: Vec<f32>,
    donors: [Vec<u32>; DEGREE_CLASSES],
}

impl<'a> ImputationBuilder<'a> {
    pub fn new(row_weights: &'a [f32], rows: &'a [u32], degrees: Option<&Degrees>) -> Self {
        let unknown_degree = degrees.map(Degrees::unknown_degree);
        // In one loop, the cache misses overlap.
        let weights = rows.iter().map(|&row| row_weights[row as usize]).collect();
        Self { row_weights, rows, unknown_degree, masses: Vec::new(), weights, donors: Default::default() }
    }

    /// `positions` are those of the key's rows in `rows`.
    pub fn add_key(&mut self, positions: Range<usize>, counted: Option<u64>) {
        let (rows, weights) = (&self.rows[positions.clone()], &mut self.weights[positions]);
        let sampled = rows.len() as f64;
        let excess: f64 = weights.iter().copied().map(excess_of).sum();
        let degree = counted.map(|degree| degree as f64).or(self.unknown_degree).unwrap_or(sampled + excess);
        let unsampled = (degree - sampled).max(0.0);
        let stretched = unsampled.min(MAX_STRETCH * excess);
        let stretch = if excess > 0.0 { stretched / excess } else { 0.0 };
        let class = degree_class(degree);
        for (&row, weight) in rows.iter().zip(weights) {
            if *weight > 1.0 {
                self.donors[class].push(row);
            }
            *weight = (1.0 + stretch * excess_of(*weight)) as f32;
        }
        // Whatever the weights claim beyond the key's own degree belongs to keys that were not sampled.
        let odds = if rows.is_empty() { 0.0 } else { (excess - stretched) / (sampled + stretched) };
        self.masses.push(KeyMass {
            own: (sampled + stretched) as f32,
            missing: (unsampled - stretched) as f32,
            odds: odds.max(0.0) as f32,
            class: class as u32,
        });
    }

    pub fn write(mut self, frame: FrameWriter) -> FrameWriter {
        let unknown = self.unknown_degree.unwrap_or(0.0);
        self.masses.push(KeyMass::default());
        self.masses.push(KeyMass {
            missing: unknown as f32,
            class: degree_class(unknown) as u32,
            ..KeyMass::default()
        });
        let (mut starts, mut pools) = (vec![0u32], Vec::new());
        for class in 0..DEGREE_CLASSES {
            if self.masses.iter().any(|mass| mass.class as usize == class && mass.missing > 0.0) {
                pools.extend(self.draw_pool(class));
            }
            starts.push(pools.len() as u32);
        }
        let mut weight_of_row = vec![0.0f32; self.row_weights.len()];
        self.rows.iter().zip(&self.weights).for_each(|(&row, &weight)| weight_of_row[row as usize] = weight);
        frame
            .scalar(u8::from(self.unknown_degree.is_some()))
            .array(&self.masses)
            .array(&self.weights)
            .array(&weight_of_row)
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

fn degree_class(degree: f64) -> usize {
    (0..DEGREE_CLASSES - 1).filter(|class| degree > f64::from(1 << (2 * class))).count()
}
