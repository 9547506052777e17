//! Three estimators of how many keys two HyperLogLog sketches share.

use super::HyperLogLog;
use super::hyperloglog::{MAX_RANK, exceeding};

const SEARCH_STEPS: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intersection {
    /// Both sizes, less that of the union.
    InclusionExclusion,
    /// The size that explains how often one sketch's register is at most the other's (Nazi et al.).
    BinomialMeanLookup,
    /// The likeliest size under a Poisson model of both sketches' registers (Ertl).
    MaximumLikelihood,
}

impl Intersection {
    /// Both sketches must have as many registers.
    pub fn estimate(self, a: &HyperLogLog, b: &HyperLogLog) -> f64 {
        let (a, b) = ((a, a.distinct()), (b, b.distinct()));
        let ((small, small_keys), (large, large_keys)) = if a.1 <= b.1 { (a, b) } else { (b, a) };
        if small_keys == 0.0 {
            return 0.0;
        }
        let size = small.registers().len() as f64;
        let loads = (small_keys / size, large_keys / size);
        match self {
            Self::InclusionExclusion => {
                let mut union = small.clone();
                union.merge(large);
                (small_keys + large_keys - union.distinct()).clamp(0.0, small_keys)
            }
            Self::BinomialMeanLookup => size * binomial_mean_lookup(small, large, loads),
            Self::MaximumLikelihood => size * maximum_likelihood(small, large, loads),
        }
    }
}

/// The chance that a register with `load` keys on average is at most `rank`.
fn at_most(load: f64, rank: u8) -> f64 {
    if rank >= MAX_RANK { 1.0 } else { (-load * exceeding(rank)).exp() }
}

/// A register of the small set exceeds the large set's only through a key that they do not share.
fn binomial_mean_lookup(small: &HyperLogLog, large: &HyperLogLog, loads: (f64, f64)) -> f64 {
    let pairs = small.registers().iter().zip(large.registers());
    let observed =
        pairs.filter(|(small, large)| small <= large).count() as f64 / small.registers().len() as f64;
    let mut below = 0.0;
    let mut chance = |rank| at_most(loads.1, rank) - std::mem::replace(&mut below, at_most(loads.1, rank));
    let large_ranks: Vec<(u8, f64)> =
        (0..=MAX_RANK).map(|rank| (rank, chance(rank))).filter(|rank| rank.1 > 1e-7).collect();
    let (mut low, mut high) = (0.0, loads.0);
    for _ in 0..SEARCH_STEPS {
        let shared = f64::midpoint(low, high);
        let expected: f64 = large_ranks.iter().map(|&(rank, p)| p * at_most(loads.0 - shared, rank)).sum();
        *if expected < observed { &mut low } else { &mut high } = shared;
    }
    high
}

/// Climbs the likelihood by turns along both loads and the shared share, which are nearly independent.
fn maximum_likelihood(small: &HyperLogLog, large: &HyperLogLog, loads: (f64, f64)) -> f64 {
    const ROUNDS: usize = 3;
    let mut pairs: Vec<(u8, u8)> =
        small.registers().iter().copied().zip(large.registers().iter().copied()).collect();
    pairs.sort_unstable();
    let likelihood = |small: f64, large: f64, share: f64| {
        let shared = share * small.min(large);
        let both_at_most = |a: Option<u8>, b: Option<u8>| {
            let Some((a, b)) = a.zip(b) else { return 0.0 };
            at_most(small - shared, a) * at_most(large - shared, b) * at_most(shared, a.min(b))
        };
        let of_run = |run: &[(u8, u8)]| {
            let (a, b) = run[0];
            let with_b = |a| both_at_most(a, Some(b)) - both_at_most(a, b.checked_sub(1));
            run.len() as f64 * (with_b(Some(a)) - with_b(a.checked_sub(1))).max(1e-300).ln()
        };
        pairs.chunk_by(|a, b| a == b).map(of_run).sum::<f64>()
    };
    let (mut small, mut large) = loads;
    let mut share = peak(0.0, 1.0, |share| likelihood(small, large, share));
    for _ in 1..ROUNDS {
        small = peak(small / 2.0, small * 2.0, |small| likelihood(small, large, share));
        large = peak(large / 2.0, large * 2.0, |large| likelihood(small, large, share));
        share = peak(0.0, 1.0, |share| likelihood(small, large, share));
    }
    share * small.min(large)
}

/// Golden-section search for the maximum.
fn peak(mut low: f64, mut high: f64, height: impl Fn(f64) -> f64) -> f64 {
    const INNER: f64 = 0.381_966_011_250_105;
    let mut best = low + INNER * (high - low);
    let mut best_height = height(best);
    for _ in 0..SEARCH_STEPS {
        let probe = low + high - best;
        let (mut worse, probe_height) = (probe, height(probe));
        if probe_height > best_height {
            (worse, best, best_height) = (best, probe, probe_height);
        }
        *if worse < best { &mut low } else { &mut high } = worse;
    }
    best
}
