//! The count that a run arrives at, and how far off it may be.

use super::batch::{Batch, CERTAIN};
use crate::estimate::{Estimate, Method, Z_95};
use crate::graph::Relation;
use crate::heuristics::widening::{UNSUPPORTED_FACTOR, UPPER_SKEW};

/// The random draws of a run, in rounds that each shared out a known weight.
pub struct Draws {
    /// By draw, after an unused entry for `CERTAIN`.
    weights: Vec<f64>,
    round_starts: smallvec::SmallVec<[usize; 8]>,
}

impl Default for Draws {
    fn default() -> Self {
        const USUAL_DRAWS: usize = 120;
        let mut weights = Vec::with_capacity(USUAL_DRAWS);
        weights.push(0.0);
        Self { weights, round_starts: Default::default() }
    }
}

impl Draws {
    pub fn begin_round(&mut self) {
        self.round_starts.push(self.weights.len());
    }

    #[inline]
    pub fn add(&mut self, weight: f64) -> u32 {
        self.weights.push(weight);
        self.weights.len() as u32 - 1
    }

    /// The variance is that of a ratio estimator: how unevenly the draws of a round paid off.
    pub fn tally(mut self, batch: &Batch, was_limited: bool, synopsis_variance: f64) -> Tally {
        let mut yields = vec![0.0; self.weights.len()];
        batch.draws.iter().zip(&batch.weights).for_each(|(&draw, weight)| yields[draw as usize] += weight);
        self.begin_round();
        let (mut rows, mut variance) = (yields[CERTAIN as usize], 0.0);
        for round in self.round_starts.windows(2).filter(|round| round[0] < round[1]) {
            let (yields, weights) = (&yields[round[0]..round[1]], &self.weights[round[0]..round[1]]);
            let total: f64 = yields.iter().sum();
            let ratio = total / weights.iter().sum::<f64>();
            let squares: f64 =
                yields.iter().zip(weights).map(|(paid, weight)| (paid - ratio * weight).powi(2)).sum();
            // A few draws that agree do so by chance.
            variance += squares + (total / yields.len() as f64).powi(2);
            rows += total;
        }
        // Draws that all found nothing show no spread, yet one more like those found could have been missed.
        if was_limited {
            variance += (rows / batch.len() as f64).powi(2);
        }
        Tally {
            rows,
            draw_variance: variance / (rows * rows),
            synopsis_variance,
            was_limited,
            ceiling: None,
            steps: 0,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Tally {
    rows: f64,
    /// Both variances are relative.
    draw_variance: f64,
    synopsis_variance: f64,
    was_limited: bool,
    /// If no tuple supports the count, the most that it could plausibly be.
    ceiling: Option<f64>,
    pub steps: usize,
}

impl Tally {
    /// `rows` is a guess at what the run could have missed, and `row_weight` what one sampled row stands for.
    pub fn nothing_found(rows: f64, was_limited: bool, row_weight: Option<f64>) -> Self {
        let rows = if was_limited || row_weight.is_some() { rows } else { 0.0 };
        let ceiling = (rows * UNSUPPORTED_FACTOR).max(3.0 * row_weight.unwrap_or(f64::from(was_limited)));
        Self {
            rows,
            draw_variance: f64::INFINITY,
            synopsis_variance: 0.0,
            was_limited,
            ceiling: Some(ceiling),
            steps: 0,
        }
    }

    pub fn after(self, steps: usize) -> Self {
        Self { steps, ..self }
    }

    pub fn is_supported(&self) -> bool {
        self.ceiling.is_none()
    }

    /// Whether the count is less than `rows`, and was left to chance.
    pub fn is_drawn_below(&self, rows: f64) -> bool {
        self.was_limited && self.rows < rows
    }

    /// Takes the count for a mere guess.
    pub fn distrusted(self) -> Self {
        Self { draw_variance: self.draw_variance.max(1.0), ..self }
    }

    pub fn is_of_whole_tables(&self) -> bool {
        self.is_supported() && self.synopsis_variance == 0.0
    }

    pub fn relative_error(&self) -> f64 {
        self.draw_variance.sqrt()
    }

    pub fn total_error(&self) -> f64 {
        (self.draw_variance + self.synopsis_variance).sqrt()
    }

    /// Whether more tuples are not worth their cost.
    pub fn is_final(&self, precision: f64) -> bool {
        let is_below_one_row = !self.is_supported() && self.rows < 0.05;
        !self.was_limited
            || is_below_one_row && precision > 0.3
            || self.draw_variance <= (precision * precision).max(self.synopsis_variance / 8.0)
    }

    /// Whether the count rests on tuples that were left to chance, so that another run would add to it.
    pub fn is_drawn(&self) -> bool {
        self.was_limited && self.is_supported()
    }

    pub fn estimate(&self) -> Estimate {
        if let Some(high) = self.ceiling {
            return Estimate { rows: self.rows, low: 0.0, high, method: Method::Sample };
        }
        with_variance(self.rows, self.draw_variance + self.synopsis_variance)
    }
}

/// Counts are skewed: a run more often misses a heavy tuple than finds too many, and then looks surer than
/// it is. So a wide interval reaches further up than down.
fn with_variance(rows: f64, relative_variance: f64) -> Estimate {
    let (even, error) =
        (Estimate::with_log_variance(rows, relative_variance, Method::Sample), relative_variance.sqrt());
    Estimate { high: even.high * (Z_95 * error * (UPPER_SKEW + error.min(1.0))).exp(), ..even }
}

/// The count of one relation. If no sampled row passes, half of one is the guess.
pub fn scan(relation: &Relation) -> Estimate {
    let (table, filter) = (&relation.table, &relation.filter);
    let rows = relation.passing_weight();
    if relation.is_exact() || filter.predicates().is_empty() {
        return Estimate::exact(rows, Method::Sample);
    }
    let evaluated = filter.evaluated_rows().max(1) as f64;
    let row_weight = table.rows() / evaluated;
    if rows == 0.0 {
        let independent = filter.predicates().iter().fold(table.rows(), |rows, p| rows * p.stock_selectivity);
        let rows = (independent.min(row_weight / 2.0) * row_weight / 2.0).sqrt();
        return Estimate { rows, low: 0.0, high: 3.0 * row_weight, method: Method::Sample };
    }
    // Unequal weights cost about half of a sample's size.
    let evidence = (rows / row_weight).clamp(1.0, filter.passing_rows() as f64) / 2.0;
    with_variance(rows, (1.0 - 1.0 / row_weight).max(0.05) * (1.0 - rows / table.rows()).max(0.0) / evidence)
}
