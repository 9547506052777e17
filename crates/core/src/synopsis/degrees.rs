//! How many rows each key of a join column has.

use crate::akmv::{Akmv, read_counts, write_counts};
use crate::codec::{Damage, Reader, Writer, ensure, verify};

/// Exact degrees for the keys of an AKMV, which are all keys if they fit, and near-exact ones for the
/// frequent keys outside it.
#[derive(Clone, Debug, PartialEq)]
pub struct Degrees {
    /// Rows that have a key.
    pub rows: u64,
    pub sketch: Akmv,
    /// Frequent keys from the sketch's threshold up, ascending by hash, with lower bounds of their degrees.
    pub frequent: Vec<(u64, u64)>,
    /// A key outside the sketch has at most this many rows more than `frequent` says.
    pub slack: u64,
    /// The fraction of the table's keys that occur in the blocks that were read. Below one, a count also
    /// stands for the rows of keys that were not seen.
    pub seen_fraction: f64,
}

impl Degrees {
    /// Every known key with its degree, ascending by hash.
    pub fn known(&self) -> impl Iterator<Item = (u64, u64)> + Clone {
        // Within the slack a count is noise, and the key is no different from an unknown one.
        let frequent = self.frequent.iter().filter(|entry| entry.1 > self.slack);
        // Where keys were missed, only a count well above the mean tells of the key itself.
        let least =
            if self.misses_keys() { 4.0 * self.rows as f64 / self.sketch.distinct() } else { 0.0 } as u64;
        (self.sketch.entries().iter().copied())
            .chain(frequent.map(|&(hash, count)| (hash, count + self.slack / 2)))
            .filter(move |key| key.1 >= least)
    }

    /// A key with a smaller hash that `known` leaves out is not in the table.
    pub fn known_below(&self) -> u64 {
        if self.misses_keys() { 0 } else { self.sketch.threshold() }
    }

    pub fn misses_keys(&self) -> bool {
        self.seen_fraction < 0.9
    }

    /// The mean degree of the keys that `known` leaves out, or zero if there are none.
    pub fn unknown_degree(&self) -> f64 {
        if self.sketch.is_complete() && !self.misses_keys() {
            return 0.0;
        }
        let (keys, rows) =
            self.known().fold((0.0, 0.0), |(keys, rows), key| (keys + 1.0, rows + key.1 as f64));
        ((self.rows as f64 - rows) / (self.distinct() - keys).max(1.0)).max(1.0)
    }

    pub fn distinct(&self) -> f64 {
        (self.sketch.distinct() / self.seen_fraction).min(self.rows as f64)
    }

    /// Estimates `seen_fraction` by capture and recapture, when `read_fraction` of the blocks were read as two
    /// interleaved `halves`. Keys whose rows lie together occur in one half only, like those not seen.
    pub fn estimate_seen_fraction(&mut self, halves: [&Degrees; 2], read_fraction: f64) {
        let threshold = halves[0].sketch.threshold().min(halves[1].sketch.threshold());
        let [first, second] = halves.map(|half| half.sketch.below(threshold));
        let both = first.iter().filter(|key| halves[1].sketch.count(key.0).is_some()).count() as f64;
        let (first, second) = (first.len() as f64, second.len() as f64);
        if first + second > 0.0 {
            self.seen_fraction =
                ((first + second - both) * both / (first * second).max(1.0)).clamp(read_fraction, 1.0);
        }
    }

    /// Multiplies every count.
    pub fn scale(&mut self, factor: f64) {
        let scaled = |count: u64| (count as f64 * factor).round() as u64;
        let all_scaled = |keys: &[(u64, u64)]| keys.iter().map(|key| (key.0, scaled(key.1))).collect();
        self.sketch = Akmv::from_sorted(all_scaled(self.sketch.entries()), self.sketch.threshold());
        self.frequent = all_scaled(&self.frequent);
        (self.rows, self.slack) = (scaled(self.rows), scaled(self.slack));
    }

    /// No key has more rows than this, if all blocks were read.
    pub fn max_degree(&self) -> u64 {
        if self.misses_keys() {
            return self.known().map(|key| key.1).max().unwrap_or(self.unknown_degree().round() as u64);
        }
        let greatest = |entries: &[(u64, u64)]| entries.iter().map(|entry| entry.1).max().unwrap_or(0);
        greatest(self.sketch.entries()).max(greatest(&self.frequent) + self.slack)
    }

    /// Keeps `capacity` keys in the sketch, and as many of the heaviest others.
    pub fn thinned(self, capacity: usize) -> Self {
        if self.sketch.entries().len() <= 2 * capacity {
            return self;
        }
        let sketch = self.sketch.truncated(capacity);
        let mut others: Vec<_> = self.known().filter(|key| key.0 >= sketch.threshold()).collect();
        let left_out = (others.len() > capacity)
            .then(|| others.select_nth_unstable_by_key(capacity, |key| std::cmp::Reverse(key.1)).1.1);
        let slack = left_out.unwrap_or(0).max(self.slack);
        // `known` adds half of the slack again.
        let mut frequent: Vec<_> =
            others.iter().filter(|key| key.1 > slack).map(|key| (key.0, key.1 - slack / 2)).collect();
        frequent.sort_unstable();
        Self { sketch, frequent, slack, ..self }
    }

    /// Forgets all but `capacity` keys of a unique column, whose degrees are plain without them.
    pub fn shrink_if_unique(&mut self, capacity: usize) {
        if self.is_unique() {
            self.sketch = self.sketch.truncated(capacity);
            self.frequent.clear();
            self.slack = self.rows.min(1);
        }
    }

    fn is_unique(&self) -> bool {
        self.max_degree() <= 1 && !self.misses_keys()
    }

    /// Applies what a unique index proves, which a sketch of some of the keys cannot.
    pub fn assume_unique(&mut self) {
        self.frequent.clear();
        self.slack = self.slack.min(1);
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut writer = Writer::default();
        writer.value(&(self.rows, self.slack, self.seen_fraction));
        self.sketch.write(&mut writer);
        write_counts(&mut writer, &self.frequent);
        writer.finish()
    }

    pub fn decode(blob: &[u8]) -> Result<Self, Damage> {
        let body = verify(blob)?;
        let mut reader = Reader::new(&body);
        let (rows, slack, seen_fraction): (u64, u64, f64) = reader.value()?;
        // Release 0.2.0 stored a slack of one for a column of NULLs.
        let slack = if (rows, slack) == (0, 1) { 0 } else { slack };
        let (sketch, frequent) = (Akmv::read(&mut reader)?, read_counts(&mut reader)?);
        ensure(frequent.first().is_none_or(|first| first.0 >= sketch.threshold()))?;
        let mut counts = sketch.entries().iter().chain(&frequent).map(|entry| entry.1);
        ensure(rows < 1 << 62 && slack <= rows && counts.all(|count| count <= rows))?;
        ensure((1e-12..=1.0).contains(&seen_fraction))?;
        Ok(Self { rows, sketch, frequent, slack, seen_fraction })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::build::DegreeCounter;
    use crate::util::hash::{evenly_spread, hash_integer, mix};

    /// Reads a tenth of 10,000 blocks of 40 rows.
    fn extrapolated(key_of: impl Fn(u64) -> u64) -> Degrees {
        let count = |draws: std::ops::Range<f64>| {
            let mut counter = DegreeCounter::new(100_000);
            let rows = (0..400_000).filter(|row| draws.contains(&evenly_spread(row / 40)));
            rows.for_each(|row| counter.add(hash_integer(key_of(row) as i64), 1));
            counter.finish()
        };
        let mut degrees = count(0.0..0.1);
        degrees.estimate_seen_fraction([&count(0.0..0.05), &count(0.05..0.1)], 0.1);
        degrees.scale(10.0);
        Degrees::decode(&degrees.encode()).unwrap()
    }

    #[test]
    fn a_fraction_of_the_blocks_tells_the_keys_however_they_lie() {
        type KeyOfRow = fn(u64) -> u64;
        let layouts: [(KeyOfRow, f64); 4] = [
            (|row| row, 400_000.0),
            (|row| row / 4, 100_000.0),
            (|row| mix(row) % 50_000, 50_000.0),
            (|row| mix(row) % 300, 300.0),
        ];
        for (key_of, keys) in layouts {
            let degrees = extrapolated(key_of);
            assert!((degrees.distinct() / keys - 1.0).abs() < 0.1, "{} of {keys}", degrees.distinct());
            assert_eq!(degrees.known_below() == 0, keys > 300.0);
        }
        assert_eq!(extrapolated(|row| row).max_degree(), 1);
    }

    #[test]
    fn a_heavy_key_keeps_its_degree_among_unseen_ones() {
        let degrees = extrapolated(|row| if row % 10 == 0 { 0 } else { row });
        assert!((38_000..42_000).contains(&degrees.max_degree()));
        assert!(degrees.unknown_degree() < 1.1);
    }
}
