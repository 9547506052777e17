//! Multiset operations on AKMV sketches (Beyer et al.), and the product that stands for a join (Müller).

use super::Akmv;

impl Akmv {
    /// The same sketch with counts that the operations can take.
    pub fn to_weighted(&self) -> Akmv<f64> {
        let entries = self.entries.iter().map(|&(hash, count)| (hash, count as f64)).collect();
        Akmv { entries, threshold: self.threshold }
    }
}

impl Akmv<f64> {
    pub fn union(&self, other: &Self) -> Self {
        self.combine(other, |a, b| a + b)
    }

    pub fn intersection(&self, other: &Self) -> Self {
        self.combine(other, f64::min)
    }

    pub fn difference(&self, other: &Self) -> Self {
        self.combine(other, |a, b| a - b)
    }

    /// The sketch of the key in the join of the two.
    pub fn product(&self, other: &Self) -> Self {
        self.combine(other, |a, b| a * b)
    }

    /// The rows of all keys, held or not.
    pub fn cardinality(&self) -> f64 {
        self.entries.iter().map(|entry| entry.1).sum::<f64>() / self.coverage()
    }

    /// The variance of `cardinality` over the choice of the hash function.
    pub fn variance(&self) -> f64 {
        let squares: f64 = self.entries.iter().map(|entry| entry.1 * entry.1).sum();
        squares * (1.0 - self.coverage()) / self.coverage().powi(2)
    }

    /// Keys whose count falls to zero are dropped: the threshold remembers what was looked at.
    fn combine(&self, other: &Self, count: impl Fn(f64, f64) -> f64) -> Self {
        let threshold = self.threshold.min(other.threshold);
        let (mut left, mut right) = (self.below(threshold), other.below(threshold));
        let mut entries = Vec::new();
        while let Some(hash) = left.first().into_iter().chain(right.first()).map(|entry| entry.0).min() {
            let combined = count(take(&mut left, hash), take(&mut right, hash));
            if combined > 0.0 {
                entries.push((hash, combined));
            }
        }
        Self { entries, threshold }
    }
}

/// The count of `hash`, which is the first entry if it is there at all.
fn take(entries: &mut &[(u64, f64)], hash: u64) -> f64 {
    match **entries {
        [(first, count), ref rest @ ..] if first == hash => {
            *entries = rest;
            count
        }
        _ => 0.0,
    }
}
