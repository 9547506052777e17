//! Regression trees whose predictions add up.

use cardest_core::codec::{Damage, Reader, Writer, ensure};

pub const DEPTH: usize = 6;
pub const LEAVES: usize = 1 << DEPTH;

/// Every tree is complete, so that a prediction takes no branch. Node `n` has children `2n` and `2n + 1`.
#[derive(Clone, Debug, PartialEq)]
pub struct Tree {
    /// A feature, and the greatest value that goes left. The first entry is unused.
    pub splits: [(u16, f32); LEAVES],
    pub leaves: [f32; LEAVES],
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Forest {
    pub trees: Vec<Tree>,
}

impl Forest {
    pub fn predict(&self, features: &[f32]) -> f32 {
        let leaf = |tree: &Tree| {
            let descend = |node: usize, _| {
                let (feature, threshold) = tree.splits[node % LEAVES];
                2 * node + usize::from(features[usize::from(feature)] > threshold)
            };
            tree.leaves[(0..DEPTH).fold(1, descend) % LEAVES]
        };
        self.trees.iter().map(leaf).sum()
    }

    pub fn write(&self, writer: &mut Writer) {
        let splits = || self.trees.iter().flat_map(|tree| tree.splits);
        let leaves = self.trees.iter().flat_map(|tree| tree.leaves);
        writer.integers(&splits().map(|split| split.0).collect::<Vec<_>>());
        writer.integers(&splits().map(|split| split.1.to_bits()).collect::<Vec<_>>());
        writer.integers(&leaves.map(f32::to_bits).collect::<Vec<_>>());
    }

    pub fn read(reader: &mut Reader, feature_count: usize) -> Result<Self, Damage> {
        let (features, thresholds, leaves) =
            (reader.integers::<u16>()?, reader.integers::<u32>()?, reader.integers::<u32>()?);
        ensure(features.len() % LEAVES == 0 && [thresholds.len(), leaves.len()] == [features.len(); 2])?;
        ensure(features.iter().all(|&feature| usize::from(feature) < feature_count))?;
        ensure(leaves.iter().all(|&leaf| f32::from_bits(leaf).abs() < 1e3))?;
        let tree = |start: usize| Tree {
            splits: std::array::from_fn(|at| (features[start + at], f32::from_bits(thresholds[start + at]))),
            leaves: std::array::from_fn(|at| f32::from_bits(leaves[start + at])),
        };
        Ok(Self { trees: (0..features.len()).step_by(LEAVES).map(tree).collect() })
    }
}
