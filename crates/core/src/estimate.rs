//! What every estimator offers and returns.

use crate::graph::Attribute;
use crate::util::relation_set::RelationSet;
use std::hash::{Hash, Hasher};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Method {
    Sample,
    Cse,
    BucketSketch,
    TranslationGrid,
    Walk,
    Ceg,
    Bound,
    Drs,
    Learned,
    /// The degrees of the keys that a query names. Only `auto` uses it, so it is not in `ALL`.
    Keys,
}

impl Method {
    pub const ALL: [Method; 9] = {
        use Method::*;
        [Sample, Cse, BucketSketch, TranslationGrid, Walk, Ceg, Bound, Drs, Learned]
    };

    pub fn name(self) -> &'static str {
        match self {
            Method::Sample => "sample",
            Method::Cse => "cse",
            Method::BucketSketch => "bucket_sketch",
            Method::TranslationGrid => "translation_grid",
            Method::Walk => "walk",
            Method::Ceg => "ceg",
            Method::Bound => "bound",
            Method::Drs => "drs",
            Method::Learned => "learned",
            Method::Keys => "keys",
        }
    }
}

/// Why there is no estimate.
pub type Reason = &'static str;
pub type Verdict = Result<Estimate, Reason>;

pub const NO_ANSWER: Reason = "the method has no estimate for it";

/// The standard normal quantile of a two-sided 95% interval.
pub const Z_95: f64 = 1.96;

/// An uncertain count. Its errors are factors, so they are handled as variances of the logarithm.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub rows: f64,
    /// An interval meant to hold the true count 95% of the time.
    pub low: f64,
    pub high: f64,
    pub method: Method,
}

impl Estimate {
    pub fn exact(rows: f64, method: Method) -> Self {
        Self { rows, low: rows, high: rows, method }
    }

    pub fn with_log_variance(rows: f64, variance: f64, method: Method) -> Self {
        Self::within_factor(rows, (Z_95 * variance.sqrt()).exp(), method)
    }

    /// An estimate that is probably off by no more than `factor`, either way.
    pub fn within_factor(rows: f64, factor: f64, method: Method) -> Self {
        Self::exact(rows, method).widened(factor)
    }

    /// The variance that the interval stands for.
    pub fn log_variance(&self) -> f64 {
        (self.spread().ln() / (2.0 * Z_95)).powi(2)
    }

    /// Allows for one more error, of up to `factor` either way.
    pub fn widened(self, factor: f64) -> Self {
        Self { low: self.low / factor, high: self.high * factor, ..self }
    }

    /// The mean of the logarithms, each weighted by its precision, and named after the surer estimate.
    /// The two share a synopsis, so it is no surer than that one, and less so where they disagree.
    pub fn blended(self, other: Self) -> Self {
        let (surer, looser) =
            if self.log_variance() <= other.log_variance() { (self, other) } else { (other, self) };
        if surer.log_variance() == 0.0 {
            return surer;
        }
        let fraction = surer.log_variance() / (surer.log_variance() + looser.log_variance());
        // Half a row stands for none, which has no logarithm.
        let gap = (looser.rows.max(0.5) / surer.rows.max(0.5)).ln();
        let disagreement = fraction * (1.0 - fraction) * gap * gap;
        let extra = (surer.log_variance() + disagreement).sqrt() - surer.log_variance().sqrt();
        let blend = surer.scaled((fraction * gap).exp()).widened((Z_95 * extra).exp());
        Self { rows: surer.rows.max(0.5) * (fraction * gap).exp(), ..blend }
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self { rows: self.rows * factor, low: self.low * factor, high: self.high * factor, ..self }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            rows: self.rows + other.rows,
            low: self.low + other.low,
            high: self.high + other.high,
            ..other
        }
    }

    pub fn times(self, other: Self) -> Self {
        Self {
            rows: self.rows * other.rows,
            low: self.low * other.low,
            high: self.high * other.high,
            ..other
        }
    }

    /// A cautious count: the geometric mean of the estimate and the interval's upper end.
    pub fn halfway_up(&self) -> f64 {
        (self.rows.max(1.0) * self.high.max(1.0)).sqrt()
    }

    pub fn at_most(self, bound: f64) -> Self {
        Self { rows: self.rows.min(bound), low: self.low.min(bound), high: self.high.min(bound), ..self }
    }

    /// For a count that cannot exceed `other`.
    pub fn within(self, other: Self) -> Self {
        let rows = self.rows.min(other.rows);
        Self { rows, low: self.low.min(rows), high: self.high.min(other.high).max(rows), ..self }
    }

    /// For a count that `other` cannot exceed.
    pub fn at_least(self, other: Self) -> Self {
        let rows = self.rows.max(other.rows);
        Self { rows, low: self.low.max(other.low).min(rows), high: self.high.max(rows), ..self }
    }

    /// The ratio of the interval's ends, counted as q-error is: never from less than one row.
    pub fn spread(&self) -> f64 {
        self.high.max(1.0) / self.low.max(1.0)
    }
}

/// How much work planning may spend, as a multiple of the default. Budgets count work, never time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Effort(pub f64);

impl Effort {
    pub const DEFAULT: Effort = Effort(1.0);

    /// The budget that is `default` at the default effort.
    pub fn scale(self, default: usize) -> usize {
        (default as f64 * self.0).ceil() as usize
    }
}

/// The batches that one count may use. Each is four times the last, until the count is precise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Work {
    /// The tuples of the first batch, and of the largest.
    pub first: usize,
    pub most: usize,
    /// The relative standard error at which the first batch is the last.
    pub precision: f64,
    /// How many roots to count from. Only sampled tables look different from each.
    pub roots: usize,
}

impl Hash for Work {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self { first, most, precision, roots } = self;
        (first, most, precision.to_bits(), roots).hash(state);
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Counted {
    pub estimate: Estimate,
    /// The work that it took: each step carried a tuple through a relation.
    pub steps: usize,
}

/// Counts the sub-plans of one join graph, for the tables as they were analyzed.
///
/// An answer depends on the set alone, never on what was asked before, so that plans are repeatable.
pub trait Estimator {
    /// The rows in the join of `relations`, or `None` if this method cannot tell.
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate>;

    /// The same with the work that it took. A method whose precision depends on its work keeps within `work`.
    fn count(&mut self, relations: RelationSet, _work: Option<Work>) -> Option<Counted> {
        Some(Counted { estimate: self.estimate(relations)?, steps: 0 })
    }

    /// The distinct combinations of some attributes in that join. NULL counts as a value.
    fn groups(&mut self, _relations: RelationSet, _attributes: &[Attribute]) -> Option<Estimate> {
        None
    }
}
