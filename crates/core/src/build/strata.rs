//! The part of a sample that is drawn by one join key.

use super::DomainWeights;
use crate::synopsis::Degrees;
use crate::util::hash::{HASH_RANGE, Map};

/// Keys of up to this degree keep all their rows.
const UNTHINNED_DEGREE: f64 = 4.0;

/// A key is kept when its hash, as a fraction, is below `scale` times its weight. Every table of the
/// domain uses the same hash, so they keep the same keys. The rows of a large key are thinned.
pub struct KeyStratum<'a> {
    weights: &'a DomainWeights,
    light: f64,
    pub scale: f64,
    /// No key has a greater product of `scale` and weight.
    pub greatest_rate: f64,
    /// The fraction of its rows that each large key keeps.
    thinning: Map<u64, f64>,
    unknown_thinning: f64,
    /// No key keeps a greater share.
    pub greatest_thinning: f64,
    known_below: u64,
}

impl<'a> KeyStratum<'a> {
    /// A stratum that only weighs keys, for a table that is kept whole.
    pub fn unsized_for(weights: &'a DomainWeights) -> Self {
        Self {
            weights,
            light: if weights.is_joined() { weights.light() } else { 0.0 },
            scale: 0.0,
            greatest_rate: 0.0,
            thinning: Map::default(),
            unknown_thinning: 1.0,
            greatest_thinning: 1.0,
            known_below: 0,
        }
    }

    /// Returns the stratum and its expected rows, which are `budget` unless all keys need fewer.
    pub fn new(weights: &'a DomainWeights, degrees: &Degrees, budget: f64) -> (Self, f64) {
        let mut stratum = Self::unsized_for(weights);
        if !weights.is_joined() {
            return (stratum, 0.0);
        }
        // One key must not take much of the budget, or a column with few values makes the sample lopsided.
        // A partition keeps its part of what the whole table would.
        let spread = weights.spread.unwrap_or(1.0);
        let most_rows = UNTHINNED_DEGREE.max(budget * spread / 64.0);
        let thinning = |own_degree: f64| {
            let degree = own_degree * spread;
            ((2.0 * degree.sqrt()).clamp(UNTHINNED_DEGREE, most_rows) / degree).min(1.0)
        };
        stratum.known_below = degrees.known_below();
        stratum.unknown_thinning = thinning(degrees.unknown_degree());
        stratum.greatest_thinning =
            if degrees.known_below() < HASH_RANGE { stratum.unknown_thinning } else { 0.0 };
        // Each heavy key's weight and rows to keep, then those of all other keys together.
        let mut groups = Vec::new();
        let (mut light_rows, mut known_rows) = (0.0, 0.0);
        for (hash, degree) in degrees.known() {
            let degree = degree as f64;
            if degree * spread > UNTHINNED_DEGREE {
                stratum.thinning.insert(hash, thinning(degree));
            }
            known_rows += degree;
            stratum.greatest_thinning = stratum.greatest_thinning.max(thinning(degree));
            match weights.extra(hash) {
                0.0 => light_rows += degree * thinning(degree),
                extra => groups.push((stratum.light + extra, degree * thinning(degree))),
            }
        }
        light_rows += (degrees.rows as f64 - known_rows).max(0.0) * stratum.unknown_thinning;
        groups.push((stratum.light, light_rows));

        let expected =
            |scale: f64| groups.iter().map(|(weight, rows)| (scale * weight).min(1.0) * rows).sum::<f64>();
        let (mut low, mut high) = (1e-9, 1.0 / stratum.light);
        for _ in 0..24 {
            let middle = f64::sqrt(low * high);
            *if expected(middle) > budget { &mut high } else { &mut low } = middle;
        }
        stratum.scale = high;
        stratum.greatest_rate = high * (stratum.light + weights.greatest_extra());
        (stratum, expected(high))
    }

    #[inline]
    pub fn weight(&self, hash: u64) -> f64 {
        self.light + self.weights.extra(hash)
    }

    #[inline]
    pub fn thinning(&self, hash: u64) -> f64 {
        let otherwise = if hash < self.known_below { 1.0 } else { self.unknown_thinning };
        self.thinning.get(&hash).copied().unwrap_or(otherwise)
    }
}
