//! The degrees of a key by the database's own statistics.

use crate::heuristics::tiers::{LIGHT_KEY_SPREAD, LISTED_FRACTION};

/// What ANALYZE has found of one column.
pub struct Statistics {
    pub table_rows: f64,
    pub values: f64,
    /// The fraction of the rows that each common value has, the largest first.
    pub listed: Vec<f32>,
    /// Since then, unless they have not been counted.
    pub changed_rows: Option<f64>,
}

impl Statistics {
    fn listed_rows(&self) -> impl DoubleEndedIterator<Item = f64> {
        self.listed.iter().map(|&fraction| f64::from(fraction) * self.table_rows)
    }

    fn unlisted_rows(&self) -> f64 {
        (self.table_rows - self.listed_rows().sum::<f64>()).max(0.0)
    }

    fn of_light_key(&self) -> f64 {
        LIGHT_KEY_SPREAD * self.unlisted_rows() / (self.values - self.listed.len() as f64).max(1.0)
    }

    /// The most rows of a key that is not listed.
    pub fn of_unlisted_key(&self) -> f64 {
        let least_listed = self.listed_rows().next_back();
        least_listed.unwrap_or(LISTED_FRACTION * self.table_rows).max(self.of_light_key())
    }

    pub fn of_heaviest_key(&self) -> f64 {
        self.listed_rows().fold(self.of_unlisted_key(), f64::max)
    }

    /// The rows that a key has on average, when it is met through the rows of a table.
    pub fn of_joined_key(&self) -> f64 {
        let pairs = self.listed_rows().map(|rows| rows * rows).sum::<f64>();
        (pairs + self.unlisted_rows() * self.of_light_key()) / self.table_rows.max(1.0)
    }
}
