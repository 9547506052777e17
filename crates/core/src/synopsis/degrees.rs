//! How many rows each key of a join column has.

use crate::akmv::{Akmv, read_counts, write_counts};
use crate::codec::{Damage, Reader, Writer, ensure, unseal};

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
}

impl Degrees {
    /// Every known key with its degree, ascending by hash.
    pub fn known(&self) -> impl Iterator<Item = (u64, u64)> + Clone {
        // Within the slack a count is noise, and the key is no different from an unknown one.
        let frequent = self.frequent.iter().filter(|entry| entry.1 > self.slack);
        self.sketch
            .entries()
            .iter()
            .copied()
            .chain(frequent.map(|&(hash, count)| (hash, count + self.slack / 2)))
    }

    /// The mean degree of the keys that `known` leaves out, or zero if there are none.
    pub fn unknown_degree(&self) -> f64 {
        if self.sketch.is_complete() {
            return 0.0;
        }
        let (keys, rows) =
            self.known().fold((0.0, 0.0), |(keys, rows), key| (keys + 1.0, rows + key.1 as f64));
        ((self.rows as f64 - rows) / (self.distinct() - keys).max(1.0)).max(1.0)
    }

    pub fn distinct(&self) -> f64 {
        self.sketch.distinct().min(self.rows as f64)
    }

    /// No key has more rows than this.
    pub fn max_degree(&self) -> u64 {
        let greatest = |entries: &[(u64, u64)]| entries.iter().map(|entry| entry.1).max().unwrap_or(0);
        greatest(self.sketch.entries()).max(greatest(&self.frequent) + self.slack)
    }

    /// Forgets all but `capacity` keys of a unique column, whose degrees are plain without them.
    pub fn shrink_if_unique(&mut self, capacity: usize) {
        if self.is_unique() {
            self.sketch = self.sketch.truncated(capacity);
            self.frequent.clear();
            self.slack = 1;
        }
    }

    fn is_unique(&self) -> bool {
        self.max_degree() <= 1
    }

    /// Applies what a unique index proves, which a sketch of some of the keys cannot.
    pub fn assume_unique(&mut self) {
        self.frequent.clear();
        self.slack = self.slack.min(1);
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut writer = Writer::default();
        writer.value(&(self.rows, self.slack));
        self.sketch.write(&mut writer);
        write_counts(&mut writer, &self.frequent);
        writer.seal()
    }

    pub fn decode(blob: &[u8]) -> Result<Self, Damage> {
        let body = unseal(blob)?;
        let mut reader = Reader::new(&body);
        let (rows, slack): (u64, u64) = reader.value()?;
        let (sketch, frequent) = (Akmv::read(&mut reader)?, read_counts(&mut reader)?);
        ensure(frequent.first().is_none_or(|first| first.0 >= sketch.threshold()))?;
        let mut counts = sketch.entries().iter().chain(&frequent).map(|entry| entry.1);
        ensure(rows < 1 << 62 && slack <= rows && counts.all(|count| count <= rows))?;
        Ok(Self { rows, sketch, frequent, slack })
    }
}
