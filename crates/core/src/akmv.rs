//! The AKMV sketch: the keys with the smallest hashes, each with its number of rows.

use crate::codec::{Damage, Reader, Writer, ensure};
use crate::util::hash::{HASH_RANGE, hash_fraction, sort_uniform, table_hash};
use hashbrown::HashTable;

/// Holds every key whose hash is below `threshold`, so sketches of different columns can be compared
/// below the smaller of their thresholds.
#[derive(Clone, Debug, PartialEq)]
pub struct Akmv {
    /// Hashes in ascending order, each with its count.
    entries: Vec<(u64, u64)>,
    threshold: u64,
}

impl Akmv {
    /// `entries` must ascend, and be all the keys below `threshold`.
    pub fn from_sorted(entries: Vec<(u64, u64)>, threshold: u64) -> Self {
        debug_assert!(entries.is_sorted_by(|a, b| a.0 < b.0));
        debug_assert!(entries.last().is_none_or(|last| last.0 < threshold));
        Self { entries, threshold }
    }

    pub fn entries(&self) -> &[(u64, u64)] {
        &self.entries
    }

    pub fn threshold(&self) -> u64 {
        self.threshold
    }

    /// The fraction of all keys that the sketch holds: its distinct ratio.
    pub fn coverage(&self) -> f64 {
        hash_fraction(self.threshold.max(1))
    }

    pub fn is_complete(&self) -> bool {
        self.threshold == HASH_RANGE
    }

    pub fn count(&self, hash: u64) -> Option<u64> {
        let index = self.entries.binary_search_by_key(&hash, |entry| entry.0).ok()?;
        Some(self.entries[index].1)
    }

    /// The threshold is the k-th smallest hash, so this is the unbiased (k - 1) / hash estimator.
    pub fn distinct(&self) -> f64 {
        self.entries.len() as f64 / self.coverage()
    }

    /// The entries below `threshold`.
    pub fn below(&self, threshold: u64) -> &[(u64, u64)] {
        &self.entries[..self.entries.partition_point(|entry| entry.0 < threshold)]
    }

    /// The same sketch with at most `capacity` keys.
    pub fn truncated(&self, capacity: usize) -> Self {
        let threshold = self.entries.get(capacity).map_or(self.threshold, |entry| entry.0);
        Akmv { entries: self.below(threshold).to_vec(), threshold }
    }

    pub fn write(&self, writer: &mut Writer) {
        writer.value(&self.threshold);
        write_counts(writer, &self.entries);
    }

    pub fn read(reader: &mut Reader) -> Result<Self, Damage> {
        let threshold = reader.value()?;
        let entries = read_counts(reader)?;
        ensure(threshold <= HASH_RANGE && entries.last().is_none_or(|last| last.0 < threshold))?;
        Ok(Self { entries, threshold })
    }
}

/// Writes (hash, count) pairs that ascend by hash.
pub fn write_counts(writer: &mut Writer, entries: &[(u64, u64)]) {
    writer.ascending(&entries.iter().map(|entry| entry.0 as i64).collect::<Vec<_>>());
    writer.integers(&entries.iter().map(|entry| entry.1).collect::<Vec<_>>());
}

pub fn read_counts(reader: &mut Reader) -> Result<Vec<(u64, u64)>, Damage> {
    let hashes = reader.ascending()?;
    let counts = reader.integers::<u64>()?;
    ensure(hashes.len() == counts.len() && hashes.iter().all(|&hash| (hash as u64) < HASH_RANGE))?;
    Ok(hashes.into_iter().map(|hash| hash as u64).zip(counts).collect())
}

/// Counts by key hash.
#[derive(Clone, Default)]
pub struct KeyCounts(HashTable<(u64, u64)>);

impl KeyCounts {
    #[inline(always)]
    pub fn add(&mut self, hash: u64, count: u64) {
        let entry = self.0.entry(table_hash(hash), |entry| entry.0 == hash, |entry| table_hash(entry.0));
        entry.or_insert((hash, 0)).into_mut().1 += count;
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Empties the table and keeps its memory.
    pub fn drain(&mut self) -> Vec<(u64, u64)> {
        self.0.drain().collect()
    }
}

/// Builds an `Akmv` from a stream, holding at most `capacity` keys.
#[derive(Clone)]
pub struct AkmvBuilder {
    counts: KeyCounts,
    capacity: usize,
    threshold: u64,
}

impl AkmvBuilder {
    pub fn new(capacity: usize) -> Self {
        Self { counts: KeyCounts::default(), capacity: capacity.max(2), threshold: HASH_RANGE }
    }

    pub fn threshold(&self) -> u64 {
        self.threshold
    }

    /// Keys that the sketch does not hold, or no longer holds, go to `rejected` with their counts.
    #[inline]
    pub fn add(&mut self, hash: u64, count: u64, mut rejected: impl FnMut(u64, u64)) {
        if hash >= self.threshold {
            return rejected(hash, count);
        }
        self.counts.add(hash, count);
        if self.counts.len() > self.capacity {
            self.evict(rejected);
        }
    }

    /// Drops a third of the keys at once, which keeps the cost of an insert constant.
    #[cold]
    fn evict(&mut self, rejected: impl FnMut(u64, u64)) {
        let mut entries = self.counts.drain();
        let threshold = entries.select_nth_unstable(self.capacity * 2 / 3).1.0;
        self.refill(entries, threshold, rejected);
    }

    /// Prepares for the keys of another sketch, which knows none from `threshold` up.
    pub fn limit_to(&mut self, threshold: u64, rejected: impl FnMut(u64, u64)) {
        if threshold < self.threshold {
            let entries = self.counts.drain();
            self.refill(entries, threshold, rejected);
        }
    }

    fn refill(&mut self, entries: Vec<(u64, u64)>, threshold: u64, mut rejected: impl FnMut(u64, u64)) {
        self.threshold = threshold;
        for (hash, count) in entries {
            if hash < threshold { self.counts.add(hash, count) } else { rejected(hash, count) }
        }
    }

    pub fn finish(mut self) -> Akmv {
        let mut entries = self.counts.drain();
        drop(self.counts);
        sort_uniform(&mut entries, self.threshold, |entry| entry.0);
        Akmv { entries, threshold: self.threshold }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::hash::hash_integer;

    fn sketch(keys: i64, capacity: usize) -> (Akmv, u64) {
        let mut builder = AkmvBuilder::new(capacity);
        let mut rejected = 0;
        for row in 0..keys * 3 {
            builder.add(hash_integer(row % keys), 1, |_, count| rejected += count);
        }
        (builder.finish(), rejected)
    }

    #[test]
    fn few_keys_are_counted_exactly() {
        let (sketch, rejected) = sketch(100, 128);
        assert_eq!((sketch.distinct(), sketch.is_complete(), rejected), (100.0, true, 0));
    }

    #[test]
    fn many_keys_are_estimated_and_no_row_is_lost() {
        let (sketch, rejected) = sketch(50_000, 2048);
        assert!(sketch.entries().len() <= 2048 && sketch.entries().iter().all(|entry| entry.1 == 3));
        assert!((sketch.distinct() / 50_000.0 - 1.0).abs() < 0.1);
        assert_eq!(sketch.entries().len() as u64 * 3 + rejected, 150_000);
    }
}
