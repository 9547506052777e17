//! Gradient boosting over binned, sparse features.
//!
//! A query restricts few of a table's columns, so most features have the value that they have without a
//! predicate. Only the others are stored and summed, and the blank value's bin gets what is left over.

use super::forest::{DEPTH, LEAVES, Tree};
use cardest_core::util::hash::{mix, uniform};
use std::ops::Range;

const MAX_BINS: usize = 48;
const LEARNING_RATE: f32 = 0.1;
/// The fraction of the examples that each tree sees.
const SUBSAMPLE: f64 = 0.5;
/// The loss is quadratic in smaller errors and linear in greater ones, as the logarithm of q-error is.
const HUBER_SCALE: f32 = 0.25;
/// Shrinks the leaves that few examples reach, as so many examples without error would.
const LEAF_PRIOR: f32 = 10.0;

/// The bins of all features, numbered in one sequence.
struct Bins {
    /// The greatest value in each bin.
    limits: Vec<f32>,
    of_feature: Vec<Range<usize>>,
    blank: Vec<usize>,
}

impl Bins {
    fn new(blank: &[f32], pilot: &[Vec<f32>]) -> Self {
        let mut bins = Self { limits: Vec::new(), of_feature: Vec::new(), blank: Vec::new() };
        for (feature, &blank) in blank.iter().enumerate() {
            let mut values: Vec<f32> = pilot.iter().map(|row| row[feature]).filter(|&v| v != blank).collect();
            values.sort_unstable_by(f32::total_cmp);
            let stride = values.len().div_ceil(MAX_BINS).max(1);
            let mut limits: Vec<f32> = values.iter().copied().step_by(stride).collect();
            // Extreme values say most, and get finer bins.
            let extremes = (1..4).map(|halvings| stride >> halvings).filter(|_| !values.is_empty());
            limits.extend(extremes.flat_map(|rank| [values[rank], values[values.len() - 1 - rank]]));
            limits.extend([blank, f32::INFINITY]);
            limits.sort_unstable_by(f32::total_cmp);
            limits.dedup();
            bins.of_feature.push(bins.limits.len()..bins.limits.len() + limits.len());
            bins.limits.extend(limits);
            bins.blank.push(bins.find(feature, blank));
        }
        bins
    }

    fn find(&self, feature: usize, value: f32) -> usize {
        let range = self.of_feature[feature].clone();
        range.start + self.limits[range].partition_point(|&limit| limit < value)
    }
}

/// The sums, over some examples, of weighted residuals and of weights.
#[derive(Clone, Copy, Default)]
struct Sums(f32, f32);

impl Sums {
    fn add(&mut self, other: Sums) {
        *self = Sums(self.0 + other.0, self.1 + other.1);
    }

    fn minus(self, other: Sums) -> Sums {
        Sums(self.0 - other.0, self.1 - other.1)
    }

    fn step(self) -> f32 {
        self.0 / (self.1.max(0.0) + LEAF_PRIOR)
    }

    fn gain(self) -> f32 {
        self.0 * self.step()
    }
}

pub struct Booster {
    bins: Bins,
    /// The bins, ascending, of each example's features that are not blank.
    examples: Vec<Box<[u16]>>,
    residuals: Vec<f32>,
    trees_grown: u64,
}

impl Booster {
    /// Bins are fitted to the features of a few examples, the `pilot`.
    pub fn new(blank: &[f32], pilot: &[Vec<f32>]) -> Self {
        let bins = Bins::new(blank, pilot);
        assert!(bins.limits.len() <= usize::from(u16::MAX), "too many features");
        Self { bins, examples: Vec::new(), residuals: Vec::new(), trees_grown: 0 }
    }

    pub fn add(&mut self, features: &[f32], target: f32) {
        let bins = features.iter().enumerate().filter_map(|(feature, &value)| {
            let blank = self.bins.blank[feature];
            let bin = if value == self.bins.limits[blank] { blank } else { self.bins.find(feature, value) };
            (bin != blank).then_some(bin as u16)
        });
        self.examples.push(bins.collect());
        self.residuals.push(target);
    }

    /// Fits one more tree to what the trees so far leave unexplained.
    pub fn grow(&mut self) -> Tree {
        self.trees_grown += 1;
        let is_seen = |&example: &u32| uniform(mix(self.trees_grown) ^ u64::from(example)) < SUBSAMPLE;
        let (seen, unseen): (Vec<u32>, Vec<u32>) = (0..self.examples.len() as u32).partition(is_seen);
        let mut tree = Tree { splits: [(0, f32::INFINITY); LEAVES], leaves: [0.0; LEAVES] };
        let histogram = self.histogram(&seen);
        self.grow_node(&mut tree, 1, [seen, unseen], histogram);
        tree
    }

    fn sums(&self, example: u32) -> Sums {
        let residual = self.residuals[example as usize];
        let weight = 1.0 / (1.0 + (residual / HUBER_SCALE).powi(2)).sqrt();
        Sums(residual * weight, weight)
    }

    /// The sums for each bin, blank ones apart, and last for all of `examples`.
    fn histogram(&self, examples: &[u32]) -> Vec<Sums> {
        let mut histogram = vec![Sums::default(); self.bins.limits.len()];
        let mut all = Sums::default();
        for &example in examples {
            let sums = self.sums(example);
            self.examples[example as usize].iter().for_each(|&bin| histogram[usize::from(bin)].add(sums));
            all.add(sums);
        }
        histogram.push(all);
        histogram
    }

    /// The feature and the last bin on the left of the split that gains most, if any gains.
    fn best_split(&self, histogram: &[Sums]) -> Option<(usize, usize)> {
        let all = *histogram.last()?;
        let (mut best, mut best_gain) = (None, all.gain() * 1.0001 + 1e-6);
        for (feature, range) in self.bins.of_feature.iter().enumerate() {
            let blank = histogram[range.clone()].iter().fold(all, |rest, &sums| rest.minus(sums));
            let mut left = Sums::default();
            for (bin, &sums) in histogram.iter().enumerate().take(range.end - 1).skip(range.start) {
                left.add(if bin == self.bins.blank[feature] { blank } else { sums });
                let gain = left.gain() + all.minus(left).gain();
                if gain > best_gain {
                    (best, best_gain) = (Some((feature, bin)), gain);
                }
            }
        }
        best
    }

    fn bin(&self, example: u32, feature: usize) -> usize {
        let (bins, range) = (&self.examples[example as usize], &self.bins.of_feature[feature]);
        let found = bins.get(bins.partition_point(|&bin| usize::from(bin) < range.start));
        found.map(|&bin| usize::from(bin)).filter(|&bin| bin < range.end).unwrap_or(self.bins.blank[feature])
    }

    /// `examples` are those that this tree is fitted to, and the others. `histogram` is of the first.
    fn grow_node(&mut self, tree: &mut Tree, node: usize, examples: [Vec<u32>; 2], histogram: Vec<Sums>) {
        let levels_left = DEPTH - node.ilog2() as usize;
        let split = if levels_left > 0 { self.best_split(&histogram) } else { None };
        let Some((feature, last_left)) = split else {
            let mut sums = Sums::default();
            examples[0].iter().for_each(|&example| sums.add(self.sums(example)));
            // The nodes below send everything left. A short mantissa makes the leaf compress well.
            let value = f32::from_bits((LEARNING_RATE * sums.step()).to_bits() & !0xffff);
            tree.leaves[(node << levels_left) - LEAVES] = value;
            examples.iter().flatten().for_each(|&example| self.residuals[example as usize] -= value);
            return;
        };
        tree.splits[node] = (feature as u16, self.bins.limits[last_left]);
        let [(seen_left, seen_right), (unseen_left, unseen_right)] = examples.map(|examples| {
            examples.iter().partition::<Vec<u32>, _>(|&&e| self.bin(e, feature) <= last_left)
        });
        let (mut left, mut right) = (Vec::new(), Vec::new());
        if levels_left > 1 {
            let is_left_smaller = seen_left.len() <= seen_right.len();
            let smaller = self.histogram(if is_left_smaller { &seen_left } else { &seen_right });
            let larger = histogram.iter().zip(&smaller).map(|(all, &part)| all.minus(part)).collect();
            (left, right) = if is_left_smaller { (smaller, larger) } else { (larger, smaller) };
        }
        self.grow_node(tree, 2 * node, [seen_left, unseen_left], left);
        self.grow_node(tree, 2 * node + 1, [seen_right, unseen_right], right);
    }
}

#[cfg(test)]
mod tests {
    use super::super::forest::Forest;
    use super::*;

    #[test]
    fn boosting_learns_an_interaction_of_sparse_features() {
        let example = |seed: u64| -> Vec<f32> {
            let feature =
                |at: u64| if uniform(mix(seed) + at) < 0.5 { 1.0 } else { 2.0 * uniform(mix(!seed) + at) };
            (0..5).map(|at| feature(at) as f32).collect()
        };
        let target = |features: &[f32]| features[1] * features[3] - f32::from(u8::from(features[4] > 1.0));
        let examples: Vec<Vec<f32>> = (0..4000).map(example).collect();
        let mut booster = Booster::new(&[1.0; 5], &examples);
        examples.iter().for_each(|features| booster.add(features, target(features)));
        let forest = Forest { trees: (0..100).map(|_| booster.grow()).collect() };
        let error = |features: &Vec<f32>| target(features) - forest.predict(features);
        assert!(
            examples.iter().zip(&booster.residuals).all(|(e, residual)| (error(e) - residual).abs() < 1e-4)
        );
        let unseen: f32 = (5000..6000).map(|seed| error(&example(seed)).abs()).sum();
        assert!(unseen / 1000.0 < 0.05, "{unseen}");
    }
}
