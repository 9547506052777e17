//! Tests the claim that intervals hold the true count 95% of the time.

use cardest_core::estimate::Estimate;
use std::fmt;

const CLAIM: f64 = 0.95;
/// With fewer, intervals that hold 90% of the time would mostly pass.
const MIN_TRIALS: usize = 300;
/// The normal quantile at which intervals that do hold are rejected for one set of seeds in a hundred.
const Z_REJECTION: f64 = 2.33;

/// Exact counts that are right are left out, so that they do not flatter the intervals.
#[derive(Default)]
pub struct Coverage {
    spreads: Vec<f64>,
    too_low: usize,
    too_high: usize,
}

impl Coverage {
    pub fn add(&mut self, estimate: Estimate, truth: f64) {
        let rounding = 1e-6 * truth;
        let (is_low, is_high) = (estimate.high < truth - rounding, estimate.low > truth + rounding);
        if is_low || is_high || estimate.high - estimate.low > rounding {
            self.spreads.push(estimate.spread());
            self.too_low += usize::from(is_low);
            self.too_high += usize::from(is_high);
        }
    }

    fn held(&self) -> f64 {
        1.0 - (self.too_low + self.too_high) as f64 / self.spreads.len() as f64
    }

    fn median_spread(&self) -> f64 {
        let mut spreads = self.spreads.clone();
        spreads.sort_by(f64::total_cmp);
        spreads.get(spreads.len() / 2).copied().unwrap_or(1.0)
    }

    /// Any interval holds if it is wide enough, so the median ratio of its ends has a limit too.
    #[track_caller]
    pub fn assert_holds(&self, what: &str, max_median_spread: f64) {
        println!("{what}: {self}");
        let trials = self.spreads.len();
        assert!(trials >= MIN_TRIALS, "{what}: too few trials: {self}");
        let least = CLAIM - Z_REJECTION * (CLAIM * (1.0 - CLAIM) / trials as f64).sqrt();
        assert!(self.held() >= least, "{what}: {self}");
        assert!(self.median_spread() <= max_median_spread, "{what}: too wide: {self}");
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { spreads, too_low, too_high } = self;
        write!(
            out,
            "{:.1}% of {} held ({too_low} too low, {too_high} too high)",
            100.0 * self.held(),
            spreads.len()
        )?;
        write!(out, ", median spread {:.2}", self.median_spread())
    }
}
