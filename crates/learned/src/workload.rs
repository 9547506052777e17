//! Makes up training queries. Each is built around a row, so that it has an answer.

use super::encoder::{Encoder, Restrictions};
use cardest_core::filter::ValueSet;
use rand::{Rng, rngs::SmallRng, seq::IndexedRandom};

const MAX_PREDICATES: usize = 7;
/// A column with at most this many values is compared for equality as often as text is.
const FEW_VALUES: usize = 24;

pub struct Workload<'a> {
    pub encoder: &'a Encoder,
    /// A uniform sample of the rows, by column.
    pub columns: &'a [Vec<f64>],
    /// The same columns' values in order, without NULLs.
    pub sorted: &'a [Vec<f64>],
    /// Whether a range of each column's positions means anything.
    pub is_ordered: &'a [bool],
    pub rng: SmallRng,
}

impl Workload<'_> {
    pub fn query(&mut self) -> Restrictions {
        let mut chosen = self.choose_columns();
        let row = self.choose_row(chosen[0]);
        chosen.sort_unstable();
        chosen.into_iter().map(|column| (column, self.predicate(column, self.columns[column][row]))).collect()
    }

    /// Often goes from a column to one that depends on it, since that is where there is most to learn.
    fn choose_columns(&mut self) -> Vec<usize> {
        // The greater of two draws, as the histograms alone answer a query on one or two columns.
        let mut draw = || self.rng.random_range(1..=MAX_PREDICATES.min(self.columns.len()));
        let count = draw().max(draw());
        let mut chosen: Vec<usize> = Vec::with_capacity(count);
        while chosen.len() < count {
            let pairs = self.encoder.pairs.iter().map(|pair| pair.columns);
            let related: Vec<usize> = pairs
                .filter(|pair| chosen.contains(&pair[0]) != chosen.contains(&pair[1]))
                .map(|pair| pair[usize::from(chosen.contains(&pair[0]))])
                .take(chosen.len() + 1)
                .collect();
            let related = related.choose(&mut self.rng).copied().filter(|_| self.rng.random_bool(0.5));
            let column = related.unwrap_or_else(|| self.rng.random_range(0..self.columns.len()));
            if !chosen.contains(&column) {
                chosen.push(column);
            }
        }
        chosen
    }

    /// Now and then a row whose value in `column` is extreme, as people ask for those.
    fn choose_row(&mut self, column: usize) -> usize {
        let draws = if self.rng.random_bool(0.15) { 1 << self.rng.random_range(2..8) } else { 1 };
        let values = &self.columns[column];
        let direction = if self.rng.random() { 1.0 } else { -1.0 };
        let rows = (0..draws).map(|_| self.rng.random_range(0..values.len()));
        rows.reduce(|best, row| if (values[row] - values[best]) * direction > 0.0 { row } else { best })
            .unwrap_or(0)
    }

    /// A predicate that `value` passes.
    fn predicate(&mut self, column: usize, value: f64) -> ValueSet {
        if value.is_nan() {
            return ValueSet::null();
        }
        let has_few_values = self.encoder.histograms[column].steps() <= FEW_VALUES;
        let is_listed =
            !self.is_ordered[column] || self.rng.random_bool(if has_few_values { 0.45 } else { 0.12 });
        let point = ValueSet::point(value);
        let sorted = &self.sorted[column];
        let style = self.rng.random_range(0..20);
        let mut any = || ValueSet::point(sorted[self.rng.random_range(0..sorted.len())]);
        match (is_listed, style) {
            (true, 0..13) => point,
            (true, 13..17) => (12..style).fold(point, |list, _| list.union(&any())),
            (true, 17..19) => any().other_values().union(&point),
            (true, _) => ValueSet::not_null(),
            (false, 0..5) => ValueSet::at_most(self.end(column, value, 1.0)),
            (false, 5..10) => ValueSet::at_least(self.end(column, value, -1.0)),
            (false, 10..18) => ValueSet::between(self.end(column, value, -1.0), self.end(column, value, 1.0)),
            (false, 18) => {
                let (low, high) = (self.end(column, value, 1.0), self.end(column, value, 1.0));
                ValueSet::at_most(low.min(high)).union(&ValueSet::at_least(low.max(high)))
            }
            (false, _) => {
                let (low, high) = (self.end(column, value, -1.0), self.end(column, value, -1.0));
                ValueSet::at_most(low.min(high)).union(&ValueSet::at_least(low.max(high)))
            }
        }
    }

    /// The end of a range that goes from `value` in `direction`: close by, anywhere, or nearly all the way.
    fn end(&mut self, column: usize, value: f64, direction: f64) -> f64 {
        let sorted = &self.sorted[column];
        let little = 0.002f64.powf(self.rng.random());
        let reach = match self.rng.random_range(0..5) {
            0 | 1 => little,
            2 | 3 => self.rng.random(),
            _ => 1.0 - little,
        };
        let first = sorted.partition_point(|&other| other < value);
        let start = self.rng.random_range(first..sorted.partition_point(|&other| other <= value)) as f64;
        let limit = if direction > 0.0 { sorted.len() as f64 - 1.0 } else { 0.0 };
        sorted[(start + (limit - start) * reach).round() as usize]
    }
}
