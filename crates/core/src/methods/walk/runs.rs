//! Repeats runs until their mean is known well enough.

use super::walker::{Breadth, Walker};
use crate::estimate::Z_95;

/// The size of a partitioned run's blocks.
const BLOCK_ROWS: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StoppingRule {
    pub min_runs: usize,
    pub max_runs: usize,
    /// Runs stop when the 95% interval ends within this factor of the mean.
    pub target_q_error: f64,
}

impl StoppingRule {
    pub const BASIC: Self = Self { min_runs: 128, max_runs: 1 << 24, target_q_error: 1.08 };
    /// A partitioned run is many walks already.
    pub const PARTITIONED: Self = Self { min_runs: 4, max_runs: 1 << 16, ..Self::BASIC };

    fn is_met(&self, tally: &Tally) -> bool {
        let is_precise = || tally.mean > 0.0 && 1.0 + Z_95 * tally.variance().sqrt() <= self.target_q_error;
        tally.runs >= self.max_runs || tally.runs >= self.min_runs && is_precise()
    }
}

/// The mean and the spread of some runs, by Welford's method.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub runs: usize,
    pub mean: f64,
    squares: f64,
}

impl Tally {
    pub fn add(&mut self, rows: f64) {
        self.runs += 1;
        let step = rows - self.mean;
        self.mean += step / self.runs as f64;
        self.squares += step * (rows - self.mean);
    }

    /// The variance of the mean, relative to its square. A lone run could be off by as much as its value.
    pub fn variance(&self) -> f64 {
        let runs = self.runs as f64;
        if self.runs < 2 || self.mean == 0.0 {
            return 1.0;
        }
        self.squares / (runs * (runs - 1.0)) / self.mean.powi(2)
    }
}

impl Walker<'_> {
    /// Does `work` with one part in `parts` of the steps that are left.
    pub fn with_fraction<T>(&mut self, parts: usize, work: impl FnOnce(&mut Self) -> T) -> T {
        let held_back = self.steps.0 - self.steps.0 / parts;
        self.steps.0 -= held_back;
        let result = work(self);
        self.steps.0 += held_back;
        result
    }

    /// Runs until `rule` is met or the budget is spent. A run cut short counts only if it is the first.
    pub fn repeat(&mut self, breadth: Breadth, rule: StoppingRule) -> Tally {
        let mut tally = Tally::default();
        while !rule.is_met(&tally) {
            match self.run(breadth) {
                Ok(rows) => tally.add(rows),
                Err(rows) => {
                    if tally.runs == 0 && rows > 0.0 {
                        tally.add(rows);
                    }
                    break;
                }
            }
        }
        tally
    }

    /// Basic runs, or partitioned ones if the first half of the budget found nothing.
    pub fn combined(&mut self) -> Tally {
        let mut basic = self.with_fraction(2, |walker| walker.repeat(Breadth::One, StoppingRule::BASIC));
        if basic.mean == 0.0 {
            let partitioned = self.repeat(Breadth::Blocks(BLOCK_ROWS), StoppingRule::PARTITIONED);
            return if partitioned.mean > 0.0 { partitioned } else { basic };
        }
        while !StoppingRule::BASIC.is_met(&basic)
            && let Ok(rows) = self.run(Breadth::One)
        {
            basic.add(rows);
        }
        basic
    }
}
