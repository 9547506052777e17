//! How many keys two HyperLogLog sketches share.

use super::HyperLogLog;
use super::hyperloglog::{MAX_RANK, exceeding};

/// Bisections, which leave an error of a key in 16 million.
const SEARCH_STEPS: usize = 24;

/// An estimator of the keys that two sketches with as many registers share.
pub type Intersection = fn(&HyperLogLog, &HyperLogLog) -> f64;

/// The chance that a register with `load` keys on average is at most `rank`.
pub fn register_at_most(load: f64, rank: u8) -> f64 {
    if rank >= MAX_RANK { 1.0 } else { (-load * exceeding(rank)).exp() }
}

/// The size that explains how often one sketch's register is at most the other's (Nazi et al.). A
/// register of the small set exceeds the large set's only through a key that they do not share.
pub fn binomial_mean_lookup(a: &HyperLogLog, b: &HyperLogLog) -> f64 {
    let size = a.registers().len() as f64;
    let (a_load, b_load) = (a.distinct() / size, b.distinct() / size);
    let (small, large, loads) =
        if a_load <= b_load { (a, b, (a_load, b_load)) } else { (b, a, (b_load, a_load)) };
    let pairs = small.registers().iter().zip(large.registers());
    let observed = pairs.filter(|(small, large)| small <= large).count() as f64 / size;
    let mut below = 0.0;
    let mut chance = |rank| {
        register_at_most(loads.1, rank) - std::mem::replace(&mut below, register_at_most(loads.1, rank))
    };
    let large_ranks: Vec<(u8, f64)> =
        (0..=MAX_RANK).map(|rank| (rank, chance(rank))).filter(|rank| rank.1 > 1e-7).collect();
    let (mut low, mut high) = (0.0, loads.0);
    for _ in 0..SEARCH_STEPS {
        let shared = f64::midpoint(low, high);
        let expected: f64 =
            large_ranks.iter().map(|&(rank, p)| p * register_at_most(loads.0 - shared, rank)).sum();
        *if expected < observed { &mut low } else { &mut high } = shared;
    }
    size * high
}
