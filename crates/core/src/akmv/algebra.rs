//! The product of AKMV sketches, which stands for a join (Müller), and the rows that a sketch tells of.

use super::Akmv;

impl Akmv<f64> {
    /// The sketch of the key in the join of the two. The threshold remembers the keys that dropped out.
    pub fn product(&self, other: &Self) -> Self {
        let threshold = self.threshold.min(other.threshold);
        let mut others = other.below(threshold).iter().peekable();
        let mut entries = Vec::new();
        for &(hash, count) in self.below(threshold) {
            while others.next_if(|other| other.0 < hash).is_some() {}
            entries.extend(others.next_if(|other| other.0 == hash).map(|other| (hash, count * other.1)));
        }
        Self { entries, threshold }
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
}
