//! A few kilobytes on one join key: enough to find its partners and to tell them its heavy keys.

use super::Degrees;
use crate::akmv::{Akmv, read_counts, write_counts};
use crate::codec::{Damage, Reader, Writer, ensure, verify};

#[derive(Clone, Debug, PartialEq)]
pub struct KeySummary {
    /// Rows that have a key.
    pub rows: u64,
    pub distinct: f64,
    /// The sum of the squared degrees: the size of the column's join with itself.
    pub self_join_rows: f64,
    pub sketch: Akmv,
    /// The keys of greatest degree, ascending by hash.
    pub heavy: Vec<(u64, u64)>,
}

impl KeySummary {
    /// Keeps at most `capacity` keys in the sketch, and as many heavy ones.
    pub fn new(degrees: &Degrees, capacity: usize) -> Self {
        let distinct = degrees.distinct();
        let mean = degrees.rows as f64 / distinct.max(1.0);
        // In a column with few keys all are heavy, next to the many keys of a parent that it never refers to.
        let least = if distinct <= capacity as f64 { 1.0 } else { 1.5 * mean };
        let mut heavy: Vec<_> = degrees.known().filter(|key| key.1 as f64 > least).collect();
        if heavy.len() > capacity {
            heavy.select_nth_unstable_by_key(capacity, |key| std::cmp::Reverse((key.1, key.0)));
            heavy.truncate(capacity);
            heavy.shrink_to_fit();
            heavy.sort_unstable();
        }
        let (known_rows, known_squares) = degrees
            .known()
            .fold((0.0, 0.0), |(rows, squares), key| (rows + key.1 as f64, squares + (key.1 as f64).powi(2)));
        let unknown_squares = (degrees.rows as f64 - known_rows).max(0.0) * degrees.unknown_degree();
        // A sketch that lacks keys would deny that other columns are contained in this one.
        let sketch = degrees.sketch.truncated(if degrees.misses_keys() { 0 } else { capacity });
        Self { rows: degrees.rows, distinct, self_join_rows: known_squares + unknown_squares, sketch, heavy }
    }

    pub fn is_unique(&self) -> bool {
        let has_no_repeats = match self.sketch.entries() {
            [] => self.rows as f64 <= 1.1 * self.distinct,
            entries => entries.iter().all(|entry| entry.1 == 1),
        };
        self.heavy.is_empty() && has_no_repeats
    }

    /// The fraction of this key's values that `other` has too, if their sketches overlap enough to tell.
    pub fn containment_in(&self, other: &KeySummary) -> Option<f64> {
        const MIN_EVIDENCE: usize = 4;
        let comparable = self.sketch.below(other.sketch.threshold());
        let shared = comparable.iter().filter(|entry| other.sketch.count(entry.0).is_some()).count();
        let is_telling = comparable.len() >= MIN_EVIDENCE.min(self.sketch.entries().len()).max(1);
        is_telling.then(|| shared as f64 / comparable.len() as f64)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut writer = Writer::default();
        writer.value(&(self.rows, self.distinct, self.self_join_rows));
        self.sketch.write(&mut writer);
        write_counts(&mut writer, &self.heavy);
        writer.finish()
    }

    pub fn decode(blob: &[u8]) -> Result<Self, Damage> {
        let body = verify(blob)?;
        let mut reader = Reader::new(&body);
        let (rows, distinct, self_join_rows): (u64, f64, f64) = reader.value()?;
        ensure([distinct, self_join_rows].iter().all(|value| (0.0..f64::INFINITY).contains(value)))?;
        let (sketch, heavy) = (Akmv::read(&mut reader)?, read_counts(&mut reader)?);
        Ok(Self { rows, distinct, self_join_rows, sketch, heavy })
    }
}
