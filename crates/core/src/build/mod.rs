//! Builds a synopsis in two passes over a table, in bounded memory.
//!
//! The first pass, a `Profiler`, counts the degrees of the join keys. Between the passes the caller
//! finds which keys join, and sums their heavy values into `DomainWeights`. The second pass, a
//! `Sampler`, keeps rows by those weights.

mod column_buffer;
mod degree_counter;
mod domain;
mod pilot;
mod profile;
mod sample;
mod sampler;
mod strata;
mod tilt;

pub use column_buffer::ColumnBuffer;
pub use degree_counter::DegreeCounter;
pub use domain::DomainWeights;
pub use pilot::Pilot;
pub use profile::{Profile, Profiler};
pub use sample::Sample;
pub use sampler::Sampler;

use crate::util::hash::hash_key;
use crate::value::{ColumnInfo, KeyColumns, Row};

/// The columns to keep, and the join keys among them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layout {
    pub columns: Vec<ColumnInfo>,
    /// Each key lists indexes into `columns`.
    pub keys: Vec<Vec<usize>>,
}

impl Layout {
    pub fn key_columns(&self, key: usize) -> KeyColumns {
        self.keys[key].iter().map(|&column| self.columns[column].id).collect()
    }

    #[inline]
    pub fn key_hash(&self, key: usize, row: &mut impl Row) -> Option<u64> {
        hash_key(self.keys[key].iter().map(|&column| row.hash(column)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    /// The most rows to keep.
    pub sample_rows: usize,
    /// The most memory that one pass may hold.
    pub memory_bytes: usize,
}

impl Limits {
    /// The keys that a `KeySummary` holds in its sketch, and again among its heavy keys.
    pub fn summary_keys(&self) -> usize {
        (self.sample_rows / 4).clamp(32, 1024)
    }
}
