//! What a synopsis holds, and the names of its parts.

use crate::codec::{Damage, ensure};
use crate::value::{ColumnId, ColumnInfo, KeyColumns};
use serde::{Deserialize, Deserializer, Serialize};
use std::collections::BinaryHeap;
use std::hash::{Hash, Hasher};

/// In the synopsis of a partitioned table, the column that tells each row's partition. It is PostgreSQL's `tableoid`.
pub const PARTITION_COLUMN: ColumnId = -6;
pub const MAX_SAMPLE_ROWS: usize = 4_000_000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// Rows in the table when it was analyzed.
    pub rows: u64,
    pub sampled_rows: usize,
    /// Whether only a fraction of the table was read, so that counts and degrees are estimates.
    pub extrapolated: bool,
    pub columns: Vec<ColumnInfo>,
    /// The join keys whose degrees were counted.
    pub keys: Vec<KeyInfo>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyInfo {
    #[serde(deserialize_with = "read_columns")]
    pub columns: KeyColumns,
    /// Rows in which no column of the key is NULL.
    pub rows: u64,
    pub distinct: f64,
    /// No key has more rows than this.
    pub max_degree: u64,
}

/// Unlike a `Vec`, a `SmallVec` would reserve whatever length the blob claims.
fn read_columns<'de, D: Deserializer<'de>>(deserializer: D) -> Result<KeyColumns, D::Error> {
    Vec::deserialize(deserializer).map(KeyColumns::from_vec)
}

impl Hash for KeyInfo {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self { columns, rows, distinct, max_degree } = self;
        (columns, rows, distinct.to_bits(), max_degree).hash(state);
    }
}

impl KeyInfo {
    pub fn new(columns: KeyColumns, degrees: &super::Degrees) -> Self {
        Self { columns, rows: degrees.rows, distinct: degrees.distinct(), max_degree: degrees.max_degree() }
    }
}

impl Manifest {
    /// Whether the sample is the entire table.
    pub fn is_whole(&self) -> bool {
        self.sampled_rows as u64 == self.rows
    }

    pub fn column(&self, id: ColumnId) -> Option<ColumnInfo> {
        self.columns.iter().copied().find(|column| column.id == id)
    }

    pub fn key_number(&self, columns: &[ColumnId]) -> Option<usize> {
        self.keys.iter().position(|key| key.columns.as_slice() == columns)
    }

    pub fn key(&self, columns: &[ColumnId]) -> Option<&KeyInfo> {
        Some(&self.keys[self.key_number(columns)?])
    }

    /// Whether a key has just these columns, in any order.
    pub fn counts(&self, columns: &[ColumnId]) -> bool {
        self.keys.iter().any(|key| {
            key.columns.len() == columns.len() && columns.iter().all(|id| key.columns.contains(id))
        })
    }

    /// About the bytes of all frames, if at most `rows` rows are held. The stored parts take `stored_bytes`.
    pub fn frame_bytes(&self, stored_bytes: usize, rows: usize) -> usize {
        /// A row's place in the order, a column's code, and a key index's row and slot.
        const BYTES: [usize; 4] = [8, 3, 6, 13];
        let rows = rows.min(self.sampled_rows);
        // An index has slots for counted keys without a sampled row too.
        let slots: usize = self.keys.iter().map(|key| (key.distinct as usize).min(2 * rows)).sum();
        // Dictionaries make most of what is stored, and are compressed to about half.
        let dictionaries = 2 * stored_bytes * rows / self.sampled_rows.max(1);
        rows * (BYTES[0] + BYTES[1] * self.columns.len() + BYTES[2] * self.keys.len())
            + BYTES[3] * slots
            + dictionaries
    }

    pub fn validate(&self) -> Result<(), Damage> {
        let is_sound = |key: &KeyInfo| {
            !key.columns.is_empty() && key.rows <= self.rows && (0.0..f64::INFINITY).contains(&key.distinct)
        };
        ensure(self.sampled_rows <= MAX_SAMPLE_ROWS && self.sampled_rows as u64 <= self.rows)?;
        ensure(self.keys.iter().all(is_sound))
    }
}

/// The rows that each of these samples may hold, for all their frames to fit in `room`. The one that takes the most
/// room is halved until they do, but not below `least` rows. Each comes with its stored bytes.
pub fn rows_that_fit(samples: &[(&Manifest, usize)], room: usize, least: usize) -> Vec<usize> {
    let bytes = |number: usize, rows| samples[number].0.frame_bytes(samples[number].1, rows);
    let mut rows: Vec<usize> = samples.iter().map(|sample| sample.0.sampled_rows).collect();
    let mut largest: BinaryHeap<_> =
        (0..samples.len()).map(|number| (bytes(number, rows[number]), number)).collect();
    let mut total: usize = largest.iter().map(|entry| entry.0).sum();
    while total > room
        && let Some((before, number)) = largest.pop()
    {
        if rows[number] >= 2 * least {
            rows[number] /= 2;
            total -= before - bytes(number, rows[number]);
            largest.push((bytes(number, rows[number]), number));
        }
    }
    rows
}

/// Parts are stored and loaded one by one, so a query pays only for what it reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum PartId {
    /// The weight and importance of each sampled row.
    Rows,
    Column(ColumnId),
    /// The degrees of a key, by its number in the manifest. A whole table needs none.
    Degrees(u16),
    /// What join discovery and the analysis of other tables need to know of a key.
    KeySummary(u16),
    /// Sketches of all rows, for one filter column.
    Sketch(ColumnId),
    /// What the host keeps about the synopsis besides its descriptor.
    Addendum,
}

impl PartId {
    /// The stored form: the sort of part, and its column or key.
    pub fn to_stored(self) -> (i16, i16) {
        match self {
            PartId::Rows => (0, 0),
            PartId::Column(column) => (1, column),
            PartId::Degrees(key) => (2, key as i16),
            PartId::KeySummary(key) => (3, key as i16),
            PartId::Sketch(column) => (4, column),
            PartId::Addendum => (8, 0),
        }
    }
}
