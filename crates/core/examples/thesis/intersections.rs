//! The estimators of shared keys that the thesis compares with the planner's binomial mean lookup.

use cardest_core::sketch::{HyperLogLog, register_at_most as at_most};

const SEARCH_STEPS: usize = 24;

/// Both sizes, less that of the union.
pub fn inclusion_exclusion(a: &HyperLogLog, b: &HyperLogLog) -> f64 {
    let mut union = a.clone();
    union.merge(b);
    (a.distinct() + b.distinct() - union.distinct()).clamp(0.0, a.distinct().min(b.distinct()))
}

/// The likeliest size under a Poisson model of both sketches' registers (Ertl). It climbs the likelihood
/// by turns along both loads and the shared share, which are nearly independent.
pub fn maximum_likelihood(a: &HyperLogLog, b: &HyperLogLog) -> f64 {
    const ROUNDS: usize = 3;
    let (small, large) = if a.distinct() <= b.distinct() { (a, b) } else { (b, a) };
    let size = small.registers().len() as f64;
    let loads = (small.distinct() / size, large.distinct() / size);
    let mut pairs: Vec<(u8, u8)> =
        small.registers().iter().copied().zip(large.registers().iter().copied()).collect();
    pairs.sort_unstable();
    let likelihood = |small: f64, large: f64, fraction: f64| {
        let shared = fraction * small.min(large);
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
    let mut fraction = peak(0.0, 1.0, |fraction| likelihood(small, large, fraction));
    for _ in 1..ROUNDS {
        small = peak(small / 2.0, small * 2.0, |small| likelihood(small, large, fraction));
        large = peak(large / 2.0, large * 2.0, |large| likelihood(small, large, fraction));
        fraction = peak(0.0, 1.0, |fraction| likelihood(small, large, fraction));
    }
    size * fraction * small.min(large)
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
