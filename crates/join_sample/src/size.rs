//! Runs trials on the cyclic part of a join until its size is known well enough.

use super::cycles::{Cycles, Spans};
use cardest_core::estimate::Z_95;
use rand::rngs::SmallRng;

/// With fewer successful trials, their variance says little.
const MIN_HITS: usize = 50;
/// Testing only between batches keeps an early lucky streak from ending the run.
const BATCH_TRIALS: usize = 128;

#[derive(Clone, Copy, Debug)]
pub struct Size {
    pub rows: f64,
    /// The square of the standard error over `rows`. Zero for an exact count.
    pub relative_variance: f64,
}

impl Size {
    pub fn exact(rows: f64) -> Self {
        Self { rows, relative_variance: 0.0 }
    }

    pub fn is_within(self, error: f64) -> bool {
        Z_95 * self.relative_variance.sqrt() <= error
    }
}

/// The running mean of independent, unbiased estimates.
#[derive(Default)]
pub struct Mean {
    count: usize,
    hits: usize,
    sum: f64,
    squares: f64,
}

impl Mean {
    pub fn add(&mut self, estimate: f64) {
        self.count += 1;
        self.hits += usize::from(estimate > 0.0);
        self.sum += estimate;
        self.squares += estimate * estimate;
    }

    pub fn size(&self) -> Size {
        let count = self.count as f64;
        let relative_variance = match self.hits {
            0 => f64::INFINITY,
            _ => (count * self.squares / (self.sum * self.sum) - 1.0).max(0.0) / (count - 1.0),
        };
        Size { rows: self.sum / count, relative_variance }
    }
}

/// Samples until the 95% interval is within `error` of the estimate, or `budget` look-ups are spent.
/// Sampling is slow where answers are rare, which is where counting them is fast, so that is tried too.
pub fn estimate(cycles: &Cycles, error: f64, budget: usize, random: &mut SmallRng) -> Size {
    let Some(roots) = cycles.roots() else { return Size::exact(0.0) };
    let mut mean = Mean::default();
    let mut sample_until = |work: usize| loop {
        (0..BATCH_TRIALS).for_each(|_| mean.add(cycles.trial(0, &roots, random)));
        let is_done = mean.hits >= MIN_HITS && mean.size().is_within(error);
        if is_done || cycles.work.get() >= work {
            return (mean.size(), is_done);
        }
    };
    if let (size, true) = sample_until(budget / 4) {
        return size;
    }
    let mut counted = 0.0;
    let mut count = |spans: &Spans| {
        counted += cycles.weight(spans);
        Some(())
    };
    let proceed = || (cycles.work.get() < budget / 4 * 3).then_some(());
    if cycles.enumerate(0, &roots, &proceed, &mut count).is_some() {
        return Size::exact(counted);
    }
    let (size, _) = sample_until(budget);
    Size { rows: size.rows.max(counted), ..size }
}
