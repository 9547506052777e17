//! Builds a synopsis in two passes over a table, in bounded memory.
//!
//! The first pass, a `Profiler`, counts the degrees of the join keys. Between the passes the caller
//! finds which keys join, and sums their heavy values into `DomainWeights`. The second pass, a
//! `Sampler`, keeps rows by those weights.

mod column_buffer;
mod degree_counter;
mod domain;
mod growth;
mod merge;
mod oversampling;
mod pilot;
mod profile;
mod sample;
mod sampler;
mod strata;

pub use column_buffer::ColumnBuffer;
pub use degree_counter::DegreeCounter;
pub use domain::DomainWeights;
pub use merge::{SampleMerger, divide_rows};
pub use pilot::Pilot;
pub use profile::{PackedProfile, Profile, Profiler};
pub use sample::Sample;
pub use sampler::{KeptRows, Sampler};

use crate::synopsis::MAX_SAMPLE_ROWS;
use crate::util::hash::combine;
use crate::value::{ColumnInfo, KeyColumns, Row};
use serde::{Deserialize, Serialize};

/// The columns to keep, and the join keys among them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    pub columns: Vec<ColumnInfo>,
    /// Each key lists indexes into `columns`.
    pub keys: Vec<Vec<usize>>,
}

impl Layout {
    pub fn key_columns(&self, key: usize) -> KeyColumns {
        self.keys[key].iter().map(|&column| self.columns[column].id).collect()
    }

    #[inline(always)]
    pub fn key_hash(&self, key: usize, row: &mut impl Row) -> Option<u64> {
        let (&first, rest) = self.keys[key].split_first()?;
        let mut hash = row.hash(first)?;
        for &column in rest {
            hash = combine(hash, row.hash(column)?);
        }
        Some(hash)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Limits {
    /// The most rows to keep.
    pub sample_rows: usize,
    /// The most memory that one pass may hold.
    pub memory_bytes: usize,
}

impl Limits {
    /// How many keys of one column get an exact degree.
    pub fn counted_keys(&self, layout: &Layout) -> usize {
        /// As many as fill a hash table of 2^17 entries, which stays in the processor's cache.
        const MAX_KEYS: usize = 114_000;
        let affordable =
            self.memory_bytes * 3 / 4 / (DegreeCounter::BYTES_PER_KEY * layout.keys.len().max(1));
        (16 * self.sample_rows).min(affordable).clamp(64, MAX_KEYS)
    }

    /// The most rows to keep, if their values take `row_bytes` each.
    pub fn affordable_rows(&self, layout: &Layout, row_bytes: f64) -> usize {
        /// Encoding a column takes about this much a row, on top of the buffers.
        const ENCODING_BYTES: f64 = 16.0;
        let row_bytes = row_bytes + (12 + 8 * layout.keys.len()) as f64 + ENCODING_BYTES;
        self.sample_rows.min((self.buffer_bytes() as f64 / row_bytes) as usize).clamp(1, MAX_SAMPLE_ROWS)
    }

    fn buffer_bytes(&self) -> usize {
        self.memory_bytes * 3 / 4
    }

    /// The keys that a `KeySummary` holds in its sketch, and again among its heavy keys.
    pub fn summary_keys(&self) -> usize {
        (self.sample_rows / 4).clamp(32, 1024)
    }
}
