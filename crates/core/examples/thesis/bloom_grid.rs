//! The thesis's lossy grid, to compare with the planner's lossless one.

use cardest_core::util::hash::{hash_fraction, hash_integer, mix};
use std::collections::BTreeSet;

/// Along each key.
pub const TILES: usize = 100;

/// A tile has a Bloom filter for each key. It may claim pairs that it never saw, and counts each once.
pub struct BloomGrid {
    /// For each key, the values with the least hashes, and the hash that follows them.
    held: [(Vec<i64>, u64); 2],
    tiles: Vec<[u32; 2]>,
}

impl BloomGrid {
    pub fn new(rows: &[[i64; 2]], sketch_keys: usize) -> Self {
        let held = [0, 1].map(|side| {
            let mut values = Vec::from_iter(BTreeSet::from_iter(rows.iter().map(|row| row[side])));
            values.sort_by_key(|&value| hash_integer(value));
            (values[..sketch_keys].to_vec(), hash_integer(values[sketch_keys]))
        });
        let mut grid = Self { held, tiles: vec![[0; 2]; TILES * TILES] };
        for &row in rows {
            if let Some(tile) = grid.tile_of(row) {
                grid.tiles[tile] = [0, 1].map(|side| grid.tiles[tile][side] | bloom_bits(row[side]));
            }
        }
        grid
    }

    fn tile_of(&self, row: [i64; 2]) -> Option<usize> {
        let [a, b] = [0, 1].map(|side| (hash_integer(row[side]) * TILES as u64 / self.held[side].1) as usize);
        (a < TILES && b < TILES).then(|| a * TILES + b)
    }

    /// The size of the tiles in use.
    pub fn bytes(&self) -> usize {
        self.tiles.iter().filter(|tile| tile[0] != 0).map(size_of_val).sum()
    }

    /// The rows that pass, or `None` if no hash survives.
    pub fn rows(&self, passes: impl Fn([i64; 2]) -> bool) -> Option<f64> {
        let [(first, first_threshold), (second, second_threshold)] = &self.held;
        let is_claimed = |row: [i64; 2]| {
            let tile = self.tiles[self.tile_of(row).expect("held values")];
            (0..2).all(|side| bloom_bits(row[side]) & !tile[side] == 0)
        };
        let pairs = first.iter().flat_map(|&a| second.iter().map(move |&b| [a, b]));
        let found = pairs.filter(|&row| passes(row) && is_claimed(row)).count();
        (found > 0).then(|| found as f64 / hash_fraction(*first_threshold) / hash_fraction(*second_threshold))
    }
}

fn bloom_bits(value: i64) -> u32 {
    let bits = mix(hash_integer(value));
    1 << (bits % 32) | 1 << (bits / 32 % 32)
}
