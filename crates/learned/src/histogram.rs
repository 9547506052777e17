//! The distribution of one column, which turns its values into ranks.

use super::featurize::Interval;
use cardest_core::codec::{Damage, ensure};
use cardest_core::filter::ValueSet;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// A column with no more values than this has a step for each.
const STEPS: usize = 256;
/// Towards either end, a step comes after this fraction of the rows beyond it, so that tails stay sharp.
const TAIL_RESOLUTION: f64 = 0.125;

/// Ranges of rows in the column's order, as fractions of all rows. NULLs come last.
pub type Spans = SmallVec<[Interval; 4]>;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Step {
    position: f64,
    /// The fractions of the rows that are less, and that are not greater.
    below: f32,
    through: f32,
    /// The mean fraction of one value between the step before and this one.
    gap_value: f32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Histogram {
    steps: Vec<Step>,
}

impl Histogram {
    /// `sorted` has the values of `rows` rows, less their NULLs.
    pub fn new(sorted: &[f64], rows: usize) -> Self {
        let fraction = |count: usize| (count as f64 / rows as f64) as f32;
        let keeps_all = sorted.chunk_by(|a, b| a == b).nth(STEPS).is_none();
        let mut steps = Vec::new();
        let (mut below, mut gap_rows, mut gap_values) = (0, 0, 0);
        for equal in sorted.chunk_by(|a, b| a == b) {
            let through = below + equal.len();
            let tail = below.min(sorted.len() - through) as f64;
            let stride = (sorted.len() as f64 / STEPS as f64).min(tail * TAIL_RESOLUTION);
            if keeps_all || (gap_rows + equal.len()) as f64 >= stride {
                let gap_value = fraction(gap_rows) / gap_values.max(1) as f32;
                steps.push(Step {
                    position: equal[0],
                    below: fraction(below),
                    through: fraction(through),
                    gap_value,
                });
                (gap_rows, gap_values) = (0, 0);
            } else {
                (gap_rows, gap_values) = (gap_rows + equal.len(), gap_values + 1);
            }
            below = through;
        }
        Self { steps }
    }

    pub fn steps(&self) -> usize {
        self.steps.len()
    }

    fn not_null_fraction(&self) -> f64 {
        self.steps.last().map_or(0.0, |step| step.through.into())
    }

    /// A step's number for its own value, and a fraction between two numbers for a value in their gap.
    pub fn offset(&self, position: f64) -> f64 {
        let next = self.steps.partition_point(|step| step.position < position);
        match (next.checked_sub(1).map(|before| self.steps[before]), self.steps.get(next)) {
            (_, Some(after)) if after.position == position => next as f64,
            (Some(before), Some(after)) => {
                let fraction = (position - before.position) / (after.position - before.position);
                next as f64 - 1.0 + if fraction.is_nan() { 0.5 } else { fraction.clamp(1e-6, 1.0 - 1e-6) }
            }
            _ => next as f64 - 0.5,
        }
    }

    /// The rows that have the value at a offset.
    fn span_at(&self, offset: f64) -> Interval {
        let Some(after) = self.steps.get(offset.ceil() as usize) else {
            return (self.not_null_fraction(), self.not_null_fraction());
        };
        if offset < 0.0 {
            return (0.0, 0.0);
        }
        if offset.fract() == 0.0 {
            return (after.below.into(), after.through.into());
        }
        let (start, width) = (f64::from(self.steps[offset as usize].through), f64::from(after.gap_value));
        let below = start + offset.fract() * (f64::from(after.below) - start - width).max(0.0);
        (below, below + width)
    }

    /// The rows between the two offsets of each interval, and the NULLs if they pass.
    pub fn spans(&self, offsets: &[Interval], has_null: bool) -> Spans {
        let values = offsets.iter().map(|&(low, high)| (self.span_at(low).0, self.span_at(high).1));
        let mut spans = Spans::new();
        for (start, end) in values.chain(has_null.then(|| (self.not_null_fraction(), 1.0))) {
            match spans.last_mut() {
                Some(last) if start <= last.1 => last.1 = last.1.max(end),
                _ if start < end => spans.push((start, end)),
                _ => {}
            }
        }
        spans
    }

    pub fn offsets(&self, values: &ValueSet) -> Spans {
        values.intervals().iter().map(|&(low, high)| (self.offset(low), self.offset(high))).collect()
    }

    pub fn selectivity(&self, values: &ValueSet) -> f64 {
        total(&self.spans(&self.offsets(values), values.has_null))
    }

    /// The middle of the rows that have a value. NaN is NULL.
    pub fn rank(&self, position: f64) -> f64 {
        let (start, end) = if position.is_nan() {
            (self.not_null_fraction(), 1.0)
        } else {
            self.span_at(self.offset(position))
        };
        (start + end) / 2.0
    }

    /// The ranks, from zero to one, that divide the rows into cells without splitting a step. Each step gets
    /// a cell if there are at most twice `cells`.
    pub fn cell_edges(&self, cells: usize) -> Vec<f64> {
        let stride = if self.steps.len() <= 2 * cells { 1 } else { self.steps.len().div_ceil(cells) };
        let inner = self.steps.iter().step_by(stride).map(|step| f64::from(step.below));
        let mut edges: Vec<f64> =
            [0.0].into_iter().chain(inner).chain([self.not_null_fraction(), 1.0]).collect();
        edges.dedup();
        edges
    }

    pub fn validate(&self) -> Result<(), Damage> {
        let fractions = self.steps.iter().flat_map(|step| [step.below, step.through]);
        ensure([0.0].into_iter().chain(fractions).chain([1.0]).is_sorted())?;
        ensure(self.steps.is_sorted_by(|a, b| a.position < b.position))?;
        ensure(self.steps.iter().all(|step| (0.0..=1.0).contains(&step.gap_value)))
    }
}

pub fn total(spans: &[Interval]) -> f64 {
    spans.iter().map(|(start, end)| end - start).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn selectivities_hold_in_the_body_and_in_the_tail() {
        let sorted: Vec<f64> = (0..9000).map(|row| (f64::from(row) / 700.0).exp().floor()).collect();
        let histogram = Histogram::new(&sorted, 10_000);
        assert_eq!(histogram.validate(), Ok(()));
        let sets = [
            ValueSet::point(1.0),
            ValueSet::point(300.0),
            ValueSet::between(50.0, 9000.0),
            ValueSet::at_least(370_000.0),
            ValueSet::point(2.0).other_values(),
            ValueSet::at_most(3.0).union(&ValueSet::null()),
        ];
        for values in sets {
            let passing = sorted.iter().filter(|&&value| values.contains(value)).count();
            let rows = (passing + 1000 * usize::from(values.has_null)) as f64;
            let estimate = histogram.selectivity(&values) * 10_000.0;
            assert!((estimate - rows).abs() < 1.0 + 0.01 * rows, "{values:?}: {estimate} for {rows}");
        }
        assert_eq!(histogram.selectivity(&ValueSet::at_most(0.0)), 0.0);
        assert_eq!(histogram.selectivity(&ValueSet::at_least(1e9)), 0.0);
    }
}
