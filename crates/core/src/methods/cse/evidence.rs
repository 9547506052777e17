//! What the weighted sample says about a set of rows.

use crate::filter::Filter;
use crate::synopsis::Table;
use crate::util::bitmap::Bitmap;

/// The normal quantile of the thesis's confidence level, 99.9%.
pub const Z_999: f64 = 3.290_526_731;
/// Rows that share a key are sampled together, so they vary more than independent draws would.
const DESIGN_EFFECT: f64 = 1.2;

/// The Wilson score interval, with continuity correction, for `passed` of `drawn` rows.
pub fn wilson_bounds(passed: f64, drawn: f64, z: f64) -> (f64, f64) {
    let fraction = passed / drawn;
    let common = z * z - 1.0 / drawn + 4.0 * passed * (1.0 - fraction);
    let margin = |correction: f64| z * (common + correction).max(0.0).sqrt() + 1.0;
    let (centre, scale) = (2.0 * passed + z * z, 2.0 * (drawn + z * z));
    let low = if passed <= 0.5 { 0.0 } else { (centre - margin(4.0 * fraction - 2.0)) / scale };
    let high = if passed >= drawn - 0.5 { 1.0 } else { (centre + margin(2.0 - 4.0 * fraction)) / scale };
    (low.max(0.0), high.min(1.0))
}

/// Sums over sampled rows, in fractions of the table.
#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    pub selectivity: f64,
    variance: f64,
    /// The weight of a row that the sample may have missed, and its part in the variance.
    unseen: (f64, f64),
}

impl Evidence {
    /// The evidence for the union of two disjoint sets.
    pub fn plus(self, other: Self) -> Self {
        let unseen = if self.unseen.0 > other.unseen.0 { self.unseen } else { other.unseen };
        Self {
            selectivity: self.selectivity + other.selectivity,
            variance: self.variance + other.variance,
            unseen,
        }
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self { selectivity: self.selectivity * factor, variance: self.variance * factor * factor, ..self }
    }

    /// The size of a uniform sample that would tell as much. One unseen row is counted in, since a few
    /// light rows say nothing about how many heavy ones were missed.
    pub fn effective_draws(&self) -> f64 {
        let variance = DESIGN_EFFECT * (self.variance + self.unseen.1);
        ((self.selectivity + self.unseen.0) / variance.max(1e-300)).clamp(1.0, 1e15)
    }

    pub fn bounds(&self, z: f64) -> (f64, f64) {
        let drawn = self.effective_draws();
        wilson_bounds(self.selectivity.min(1.0) * drawn, drawn, z)
    }
}

/// The first rows of a sample, weighted to stand for the table.
pub struct Prefix<'a> {
    table: &'a Table,
    rows: usize,
    /// The fraction of the table that a weight of one stands for.
    unit: f64,
    /// A row of this weight adds no variance: 1 for a tested row, 0 if its outcome may be a guess.
    certain_weight: f64,
    empty: Evidence,
}

impl<'a> Prefix<'a> {
    /// All rows on which `filter` was truly tested.
    pub fn tested(table: &'a Table, filter: &Filter) -> Self {
        Self::new(table, filter.evaluated_rows(), if filter.is_exact() { 1.0 } else { 0.0 })
    }

    fn new(table: &'a Table, rows: usize, certain_weight: f64) -> Self {
        let unit = 1.0 / table.order().total_weight().max(1.0);
        let typical = if rows == 0 {
            1.0 / unit
        } else {
            table.order().typical_weight(rows).max(table.rows() / rows as f64)
        };
        let unseen = (typical * unit, typical * (typical - certain_weight) * unit * unit);
        Self { table, rows, unit, certain_weight, empty: Evidence { unseen, ..Evidence::default() } }
    }

    /// A prefix in which about `enough` rows pass, when `passing` do in the entire sample.
    pub fn shortened(&self, passing: usize, enough: usize) -> Self {
        let rows = self.table.sampled_rows().saturating_mul(enough) / passing.max(1);
        if rows >= self.rows { Self { ..*self } } else { Self::new(self.table, rows, self.certain_weight) }
    }

    /// The evidence of a set of rows so large that their weights are typical.
    pub fn of_many(&self, selectivity: f64) -> Evidence {
        let (weight, variance) = self.empty.unseen;
        Evidence { selectivity, variance: selectivity * variance / weight, ..self.empty }
    }

    pub fn of(&self, passing: &Bitmap) -> Evidence {
        self.by_minterm(passing.words().iter().copied(), &[])[0]
    }

    /// Divides the rows whose bits are set in `words` by which of `predicates` they pass.
    pub fn by_minterm(&self, words: impl Iterator<Item = u64>, predicates: &[&Bitmap]) -> Vec<Evidence> {
        let mut minterms = vec![self.empty; 1 << predicates.len()];
        let weight = self.table.order().prefix_weights(self.rows);
        for (index, word) in words.take(self.rows.div_ceil(64)).enumerate() {
            let mut word = word & u64::MAX >> (64 * (index + 1)).saturating_sub(self.rows);
            while word != 0 {
                let bit = word.trailing_zeros() as usize;
                word &= word - 1;
                let passed =
                    predicates.iter().rev().map(|passing| (passing.words()[index] >> bit & 1) as usize);
                let minterm = &mut minterms[passed.fold(0, |minterm, passed| minterm << 1 | passed)];
                let weight = weight(64 * index + bit);
                minterm.selectivity += weight * self.unit;
                minterm.variance += weight * (weight - self.certain_weight) * self.unit * self.unit;
            }
        }
        minterms
    }
}
