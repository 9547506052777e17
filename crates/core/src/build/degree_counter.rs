//! Counts the rows of each key in bounded memory, however many keys there are.

use crate::akmv::{AkmvBuilder, KeyCounts};
use crate::synopsis::Degrees;

/// A Misra-Gries summary: whenever it is full, every count loses the median.
struct FrequentKeys {
    counts: KeyCounts,
    capacity: usize,
    /// The most that any count has lost.
    slack: u64,
}

impl FrequentKeys {
    #[inline]
    fn add(&mut self, hash: u64, count: u64) {
        self.counts.add(hash, count);
        if self.counts.len() > self.capacity {
            self.reduce();
        }
    }

    #[cold]
    fn reduce(&mut self) {
        let mut entries = self.counts.drain();
        let middle = entries.len() / 2;
        let median = entries.select_nth_unstable_by_key(middle, |entry| entry.1).1.1;
        self.slack += median;
        for (hash, count) in entries.into_iter().filter(|entry| entry.1 > median) {
            self.counts.add(hash, count - median);
        }
    }
}

pub struct DegreeCounter {
    sketch: AkmvBuilder,
    frequent: FrequentKeys,
    rows: u64,
    /// The rows of merged counts, each weighted by the fraction of its keys that went unseen.
    unseen_rows: f64,
    /// Runs of equal keys not counted yet. Counting them together overlaps their cache misses.
    pending: Vec<(u64, u64)>,
}

impl DegreeCounter {
    /// What one key of capacity may take while the table grows or is sorted.
    pub const BYTES_PER_KEY: usize = 56;
    const PENDING_RUNS: usize = 256;

    pub fn new(capacity: usize) -> Self {
        let frequent =
            FrequentKeys { counts: KeyCounts::default(), capacity: (capacity / 8).clamp(16, 7000), slack: 0 };
        Self { sketch: AkmvBuilder::new(capacity), frequent, rows: 0, unseen_rows: 0.0, pending: Vec::new() }
    }

    #[inline]
    pub fn add(&mut self, hash: u64, count: u64) {
        match self.pending.last_mut() {
            Some(run) if run.0 == hash => run.1 += count,
            _ => {
                if self.pending.len() == Self::PENDING_RUNS {
                    self.flush();
                }
                self.pending.push((hash, count));
            }
        }
    }

    fn flush(&mut self) {
        // Without a branch that goes either way at random, the look-ups of each side overlap.
        let (threshold, mut held) = (self.sketch.threshold(), 0);
        for position in 0..self.pending.len() {
            self.pending.swap(held, position);
            held += usize::from(self.pending[held].0 < threshold);
        }
        for (hash, count) in self.pending.drain(..) {
            self.rows += count;
            self.sketch.add(hash, count, |hash, count| self.frequent.add(hash, count));
        }
    }

    /// Adds the rows that `other` counted.
    pub fn merge(&mut self, other: &Degrees) {
        self.flush();
        let rows = self.rows + other.rows;
        self.sketch.limit_to(other.sketch.threshold(), |hash, count| self.frequent.add(hash, count));
        other.sketch.entries().iter().chain(&other.frequent).for_each(|&(hash, count)| self.add(hash, count));
        self.flush();
        self.rows = rows;
        self.frequent.slack += other.slack;
        self.unseen_rows += other.rows as f64 * (1.0 - other.seen_fraction);
    }

    pub fn finish(mut self) -> Degrees {
        self.flush();
        let mut frequent = self.frequent.counts.drain();
        frequent.sort_unstable();
        let (rows, slack) = (self.rows, self.frequent.slack.min(self.rows));
        let seen_fraction = 1.0 - self.unseen_rows / rows.max(1) as f64;
        Degrees { rows, sketch: self.sketch.finish(), frequent, slack, seen_fraction }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::hash::hash_integer;

    /// Ten keys share half of the rows, and every other row has a key of its own.
    fn count(rows: std::ops::Range<i64>) -> Degrees {
        let mut counter = DegreeCounter::new(1000);
        rows.for_each(|row| counter.add(hash_integer(if row % 2 == 0 { -(row % 20) } else { row }), 1));
        counter.finish()
    }

    fn assert_describes_all_rows(degrees: &Degrees) {
        assert_eq!(degrees.rows, 200_000);
        assert!((degrees.distinct() / 100_010.0 - 1.0).abs() < 0.15);
        assert!((10_000..13_000).contains(&degrees.max_degree()));
        assert_eq!(degrees.known().filter(|key| key.1 > 8000).count(), 10);
    }

    #[test]
    fn heavy_keys_survive_among_far_more_keys_than_fit() {
        assert_describes_all_rows(&count(0..200_000));
    }

    #[test]
    fn merged_counts_describe_the_union() {
        let mut merged = DegreeCounter::new(1000);
        [count(0..20_000), count(20_000..200_000)].iter().for_each(|part| merged.merge(part));
        assert_describes_all_rows(&merged.finish());
    }
}
