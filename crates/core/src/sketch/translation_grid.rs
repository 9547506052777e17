//! The translation grid: which hashes of one join key occur in a row with which of another.

use crate::akmv::Akmv;
use crate::util::hash::mix;
use std::collections::BTreeMap;

/// Knows the pairs of hashes below the thresholds of the two keys' AKMVs.
#[derive(Clone, Debug)]
pub struct TranslationGrid {
    thresholds: [u64; 2],
    pairs: Pairs,
}

#[derive(Clone, Debug)]
enum Pairs {
    /// Each pair with its number of rows.
    Lossless(BTreeMap<[u64; 2], u64>),
    /// A tile has a Bloom filter for each key. It may claim pairs it never saw, and counts each once.
    Bloom { shape: [usize; 2], tiles: Vec<[u32; 2]> },
}

/// Two sketches, reduced to the keys that a grid connects.
#[derive(Clone, Debug, PartialEq)]
pub struct Translation {
    /// A key's count is that of the joined rows it is in, among those whose other key was held too.
    pub sketches: [Akmv<f64>; 2],
    /// The pairs of hashes that were found.
    pub pairs: usize,
}

impl TranslationGrid {
    pub fn lossless(thresholds: [u64; 2]) -> Self {
        Self { thresholds, pairs: Pairs::Lossless(BTreeMap::new()) }
    }

    /// `shape` has the number of tiles along each key.
    pub fn bloom(thresholds: [u64; 2], shape: [usize; 2]) -> Self {
        let shape = shape.map(|tiles| tiles.max(1));
        Self { thresholds, pairs: Pairs::Bloom { shape, tiles: vec![[0; 2]; shape[0] * shape[1]] } }
    }

    /// Returns whether the row's pair is one that the grid keeps.
    pub fn insert(&mut self, hashes: [u64; 2]) -> bool {
        if hashes[0] >= self.thresholds[0] || hashes[1] >= self.thresholds[1] {
            return false;
        }
        match &mut self.pairs {
            Pairs::Lossless(pairs) => *pairs.entry(hashes).or_default() += 1,
            Pairs::Bloom { shape, tiles } => {
                let tile = &mut tiles[tile_index(self.thresholds, *shape, hashes)];
                *tile = [0, 1].map(|side| tile[side] | bloom_bits(hashes[side]));
            }
        }
        true
    }

    /// The size of the pairs, or of the tiles in use.
    pub fn bytes(&self) -> usize {
        match &self.pairs {
            Pairs::Lossless(pairs) => pairs.len() * size_of::<([u64; 2], u64)>(),
            Pairs::Bloom { tiles, .. } => tiles.iter().filter(|tile| tile[0] != 0).map(size_of_val).sum(),
        }
    }

    /// Joins the grid's table to two inputs, whose sketches count the rows that each key meets there.
    pub fn translate(&self, first: &Akmv<f64>, second: &Akmv<f64>) -> Translation {
        let thresholds =
            [first.threshold().min(self.thresholds[0]), second.threshold().min(self.thresholds[1])];
        let (mut counts, mut found) = ([BTreeMap::new(), BTreeMap::new()], 0);
        let mut connect = |hashes: [u64; 2], rows: f64| {
            if rows > 0.0 {
                counts
                    .iter_mut()
                    .zip(hashes)
                    .for_each(|(counts, hash)| *counts.entry(hash).or_insert(0.0) += rows);
                found += 1;
            }
        };
        for &(a, a_rows) in first.below(thresholds[0]) {
            match &self.pairs {
                Pairs::Lossless(pairs) => {
                    for (&hashes, &rows) in pairs.range([a, 0]..[a, thresholds[1]]) {
                        connect(hashes, a_rows * rows as f64 * second.count(hashes[1]).unwrap_or(0.0));
                    }
                }
                Pairs::Bloom { shape, tiles } => {
                    for &(b, b_rows) in second.below(thresholds[1]) {
                        let tile = tiles[tile_index(self.thresholds, *shape, [a, b])];
                        if bloom_bits(a) & !tile[0] == 0 && bloom_bits(b) & !tile[1] == 0 {
                            connect([a, b], a_rows * b_rows);
                        }
                    }
                }
            }
        }
        let sketch =
            |side: usize| Akmv::from_sorted(counts[side].clone().into_iter().collect(), thresholds[side]);
        Translation { sketches: [sketch(0), sketch(1)], pairs: found }
    }
}

impl Translation {
    /// The sketch of one key in the join, made up for the other key's hashes that were not held. It
    /// is the input of the next grid in a chain.
    pub fn joined(&self, side: usize) -> Akmv<f64> {
        let (sketch, other_coverage) = (&self.sketches[side], self.sketches[1 - side].coverage());
        let entries = sketch.entries().iter().map(|&(hash, rows)| (hash, rows / other_coverage));
        Akmv::from_sorted(entries.collect(), sketch.threshold())
    }

    /// The size of the join, or `None` if no hash survived to tell.
    pub fn rows(&self) -> Option<f64> {
        (self.pairs > 0).then(|| self.joined(0).cardinality())
    }

    /// For keys that are both unique in the grid's table. Each pair then has a key of its own on both
    /// sides, so only false pairs can make their numbers, and the two sides' estimates, differ.
    pub fn seems_lossy(&self) -> bool {
        self.sketches.iter().any(|sketch| sketch.entries().len() != self.pairs)
    }
}

/// The mean without the lowest and the highest quarter: the thesis's incomplete average.
pub fn trimmed_average(estimates: &mut [f64]) -> Option<f64> {
    estimates.sort_unstable_by(f64::total_cmp);
    let trimmed = (estimates.len() + 1) / 4;
    let kept = &estimates[trimmed..estimates.len() - trimmed];
    (!kept.is_empty()).then(|| kept.iter().sum::<f64>() / kept.len() as f64)
}

fn tile_index(thresholds: [u64; 2], shape: [usize; 2], hashes: [u64; 2]) -> usize {
    let along = |side: usize| {
        (u128::from(hashes[side]) * shape[side] as u128 / u128::from(thresholds[side])) as usize
    };
    along(0) * shape[1] + along(1)
}

fn bloom_bits(hash: u64) -> u32 {
    let bits = mix(hash);
    1 << (bits % 32) | 1 << (bits / 32 % 32)
}
