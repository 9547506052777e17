//! The figures that compare two sides' runs of the same queries.

use crate::join_errors::join_errors;
use crate::report::figure;
use crate::runs::Run;
use crate::statistics::{geometric_mean, median, sum};

/// A smaller difference is of no concern, whatever its ratio.
const NEGLIGIBLE_MS: f64 = 5.0;

pub struct Comparison<'a> {
    pub baseline: &'a [Run],
    pub other: &'a [Run],
}

impl Comparison<'_> {
    /// Each query's milliseconds, the baseline's first.
    pub fn times(&self) -> impl Iterator<Item = (f64, f64)> {
        self.baseline.iter().zip(self.other).map(|(before, after)| (before.total_ms(), after.total_ms()))
    }

    pub fn total_ratio(&self) -> f64 {
        total_seconds(self.other) / total_seconds(self.baseline)
    }

    pub fn geometric_mean_ratio(&self) -> f64 {
        geometric_mean(&self.times().map(|(before, after)| after / before).collect::<Vec<_>>())
    }

    /// How many queries are over twice as fast, and how many over twice as slow.
    pub fn wins_and_losses(&self) -> String {
        let wins = self.times().filter(|&(before, after)| is_twice(before, after)).count();
        let losses = self.times().filter(|&(before, after)| is_twice(after, before)).count();
        format!("{wins}/{losses}")
    }

    /// Both times of the query that gains most, and of the one that loses most.
    pub fn best_and_worst(&self) -> [String; 2] {
        // Without the padding, a loss of a millisecond would hide one of a second.
        let ratio = |(before, after): &(&Run, &Run)| {
            (after.total_ms() + NEGLIGIBLE_MS) / (before.total_ms() + NEGLIGIBLE_MS)
        };
        let mut pairs: Vec<_> = self.baseline.iter().zip(self.other).collect();
        pairs.sort_by(|a, b| ratio(a).total_cmp(&ratio(b)));
        let time = |run: &Run| figure(run.total_ms()) + if run.plan.is_none() { "+" } else { "" };
        [pairs.first(), pairs.last()].map(|pair| {
            pair.map_or("-".to_owned(), |(before, after)| format!("{} to {}", time(before), time(after)))
        })
    }
}

pub fn is_twice(longer_ms: f64, shorter_ms: f64) -> bool {
    longer_ms > (2.0 * shorter_ms).max(shorter_ms + NEGLIGIBLE_MS)
}

pub fn total_seconds(runs: &[Run]) -> f64 {
    sum(&runs.iter().map(Run::total_ms).collect::<Vec<_>>()) / 1e3
}

/// Of the queries that finished, since the others report no planning time.
pub fn median_planning_ms(runs: &[Run]) -> f64 {
    median(&runs.iter().filter(|run| run.plan.is_some()).map(|run| run.planning_ms).collect::<Vec<_>>())
}

pub fn join_q_errors(runs: &[Run]) -> Vec<f64> {
    runs.iter().filter_map(|run| run.plan.as_ref()).flat_map(join_errors).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::Value;

    #[test]
    fn a_tiny_loss_is_neither_counted_nor_the_worst_and_a_cut_off_is_marked() {
        let run = |execution_ms| Run {
            planning_ms: 0.0,
            execution_ms,
            plan: (execution_ms < 5000.0).then_some(Value::Null),
        };
        let (baseline, other) = ([0.1, 100.0, 5000.0].map(run), [1.0, 300.0, 50.0].map(run));
        let comparison = Comparison { baseline: &baseline, other: &other };
        assert_eq!(comparison.best_and_worst(), ["5,000+ to 50.0", "100 to 300"]);
        assert_eq!(comparison.wins_and_losses(), "1/1");
    }
}
