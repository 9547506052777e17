//! A selectivity with its uncertainty, and how the sample revises it.

use super::evidence::{Evidence, Z_999};
use crate::estimate::Z_95;
use crate::sketch::Bounds;

/// Keeps logarithms finite. It is less than a row of any table.
pub const MIN_SELECTIVITY: f64 = 1e-15;
/// The error of interpolating within buckets, as a fraction of the rows in them.
const INTERPOLATION_ERROR: f64 = 0.15;
const MAX_INTERPOLATION_SPREAD: f64 = 1.0;
/// The database's own estimate of a predicate that no sketch covers is often a mere default.
const STOCK_SPREAD: f64 = 1.5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Belief {
    pub likely: f64,
    /// The standard deviation of the logarithm.
    pub spread: f64,
    /// What the selectivity cannot be outside of.
    pub low: f64,
    pub high: f64,
}

impl Belief {
    pub fn exact(selectivity: f64) -> Self {
        Self { likely: selectivity, spread: 0.0, low: selectivity, high: selectivity }
    }

    pub fn guess(likely: f64, spread: f64) -> Self {
        Self { likely, spread, low: 0.0, high: 1.0 }
    }

    /// The database's own selectivity, as far as the sample allows it.
    pub fn stock(selectivity: f64, evidence: &Evidence) -> Self {
        let (low, high) = evidence.bounds(Z_999);
        Self::guess(selectivity.max(low).min(high), STOCK_SPREAD)
    }

    /// From a sketch's bounds on a selectivity. `noise` is the variance of a selectivity for each unit
    /// of it, which is zero if the sketch counted every row.
    pub fn counted(bounds: Bounds, noise: f64) -> Self {
        let likely = bounds.likely.max(noise / 4.0).max(MIN_SELECTIVITY);
        let interpolation =
            (INTERPOLATION_ERROR * (bounds.high - bounds.low) / likely).min(MAX_INTERPOLATION_SPREAD);
        let deviation = |selectivity: f64| (noise * selectivity * (1.0 - selectivity).max(0.0)).sqrt();
        let margin = |selectivity: f64| Z_999 * (deviation(selectivity) + 2.0 * noise);
        let spread = interpolation.hypot(deviation(likely) / likely);
        Self::guess(likely, spread).within(bounds.low - margin(bounds.low), bounds.high + margin(bounds.high))
    }

    /// Adds bounds. Where they conflict with the present ones, the upper bound wins.
    pub fn within(self, low: f64, high: f64) -> Self {
        let high = self.high.min(high);
        let low = self.low.max(low).min(high);
        Self { likely: self.likely.max(low).min(high), low, high, ..self }
    }

    /// The likeliest selectivity, with this belief as a log-normal prior and the sample as a Poisson count.
    pub fn revised(self, evidence: &Evidence) -> Self {
        const MAX_STEPS: usize = 30;
        if self.spread == 0.0 {
            return self;
        }
        let (draws, precision) = (evidence.effective_draws(), self.spread.powi(-2));
        let prior = self.likely.max(MIN_SELECTIVITY);
        // The slope of the posterior is convex, so Newton's method descends to its root from above.
        let mut likely = prior.max(evidence.selectivity);
        let mut shift = if likely == prior { 0.0 } else { (likely / prior).ln() };
        for _ in 0..MAX_STEPS {
            let step =
                (shift * precision + (likely - evidence.selectivity) * draws) / (precision + likely * draws);
            if step < 1e-5 {
                break;
            }
            shift -= step;
            likely *= (-step).exp();
        }
        Self { likely, ..self }.within(self.low, self.high).narrowed(evidence)
    }

    /// Takes the sample's precision into account, for a belief whose value already reflects the sample.
    pub fn narrowed(self, evidence: &Evidence) -> Self {
        let draws = evidence.effective_draws();
        let sample_precision = self.likely * draws / ((1.0 - self.likely).max(0.0) + 2.0 / draws);
        Self { spread: (self.spread.powi(-2) + sample_precision).sqrt().recip(), ..self }
    }

    /// The values within `z` standard deviations.
    pub fn interval(&self, z: f64) -> (f64, f64) {
        let factor = (z * self.spread).exp();
        ((self.likely / factor).max(self.low), (self.likely * factor).min(self.high))
    }

    pub fn interval_95(&self) -> (f64, f64) {
        self.interval(Z_95)
    }
}
