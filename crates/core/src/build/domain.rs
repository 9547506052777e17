//! How much each key of a domain, a set of columns that join each other, matters to their joins.

use crate::synopsis::KeySummary;
use crate::util::hash::table_hash;
use hashbrown::HashTable;

/// A key's weight is its mean share of the rows and of the self-join of the domain's non-unique
/// columns, plus an even share.
#[derive(Clone, Default)]
pub struct DomainWeights {
    heavy: HashTable<(u64, f64)>,
    /// The shares of keys that are not heavy, summed over the columns.
    light_share: f64,
    columns: usize,
    keys: f64,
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
            let share = (degree / column.rows as f64 + degree * degree / column.self_join_rows) / 2.0;
            let entry = self.heavy.entry(table_hash(hash), |key| key.0 == hash, |key| table_hash(key.0));
            entry.or_insert((hash, 0.0)).into_mut().1 += share;
            rest -= share;
        }
        self.light_share += f64::max(rest, 0.0);
    }

    /// False for a key without a domain, which gets no share of the sample.
    pub fn is_joined(&self) -> bool {
        self.keys > 0.0
    }

    /// The weight of a key that is heavy in no column.
    pub fn light(&self) -> f64 {
        (0.5 + self.light_share / self.columns.max(1) as f64) / self.keys.max(1.0)
    }

    /// What a key weighs beyond `light`.
    #[inline]
    pub fn extra(&self, hash: u64) -> f64 {
        self.heavy.find(table_hash(hash), |key| key.0 == hash).map_or(0.0, |key| key.1 / self.columns as f64)
    }
}
