//! How much each key of a domain, a set of columns that join each other, matters to their joins.

use crate::synopsis::KeySummary;
use crate::util::hash::Map;
use serde::{Deserialize, Serialize};

/// A key's weight is its mean fraction of the rows and of the self-join of the domain's non-unique
/// columns, plus an even share.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DomainWeights {
    heavy: Map<u64, f64>,
    /// The fractions of keys that are not heavy, summed over the columns.
    light_fraction: f64,
    columns: usize,
    keys: f64,
    /// In a partition, how many partitions a key's rows are spread over on average.
    pub spread: Option<f64>,
}

impl DomainWeights {
    pub fn add(&mut self, column: &KeySummary) {
        self.keys = self.keys.max(column.distinct);
        if column.is_unique() {
            return;
        }
        self.columns += 1;
        let mut rest = 1.0;
        for &(hash, degree) in &column.heavy {
            let degree = degree as f64;
            let fraction = (degree / column.rows as f64 + degree * degree / column.self_join_rows) / 2.0;
            *self.heavy.entry(hash).or_default() += fraction;
            rest -= fraction;
        }
        self.light_fraction += f64::max(rest, 0.0);
    }

    /// False for a key without a domain, which gets no fraction of the sample.
    pub fn is_joined(&self) -> bool {
        self.keys > 0.0
    }

    /// The weight of a key that is heavy in no column.
    pub fn light(&self) -> f64 {
        (0.5 + self.light_fraction / self.columns.max(1) as f64) / self.keys.max(1.0)
    }

    pub fn greatest_extra(&self) -> f64 {
        self.heavy.values().map(|sum| sum / self.columns as f64).fold(0.0, f64::max)
    }

    /// What a key weighs beyond `light`.
    #[inline]
    pub fn extra(&self, hash: u64) -> f64 {
        self.heavy.get(&hash).map_or(0.0, |sum| sum / self.columns as f64)
    }
}
