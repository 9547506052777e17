//! The first pass: row count, degrees and a pilot sample.

use super::pilot::PilotBuilder;
use super::{DegreeCounter, Layout, Limits, Pilot};
use crate::synopsis::Degrees;
use crate::value::Row;

#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    pub rows: u64,
    /// For each key of the layout.
    pub degrees: Vec<Degrees>,
    pub pilot: Pilot,
}

pub struct Profiler<'a> {
    layout: &'a Layout,
    rows: u64,
    counters: Vec<DegreeCounter>,
    pilot: PilotBuilder,
}

impl<'a> Profiler<'a> {
    pub fn new(layout: &'a Layout, limits: Limits) -> Self {
        let counters =
            layout.keys.iter().map(|_| DegreeCounter::new(degree_capacity(layout, limits))).collect();
        Self {
            layout,
            rows: 0,
            counters,
            pilot: PilotBuilder::new(layout.columns.len(), limits.memory_bytes / 16),
        }
    }

    #[inline]
    pub fn add(&mut self, row: &mut impl Row) {
        for (key, counter) in self.counters.iter_mut().enumerate() {
            if let Some(hash) = self.layout.key_hash(key, row) {
                counter.add(hash, 1);
            }
        }
        self.pilot.offer(self.rows, row);
        self.rows += 1;
    }

    pub fn finish(self) -> Profile {
        let degrees = self.counters.into_iter().map(DegreeCounter::finish).collect();
        Profile { rows: self.rows, degrees, pilot: self.pilot.finish() }
    }
}

/// How many keys of one column get an exact degree.
pub(super) fn degree_capacity(layout: &Layout, limits: Limits) -> usize {
    /// As many as fill a hash table of 2^17 entries, which stays in the processor's cache.
    const MAX_KEYS: usize = 114_000;
    let affordable = limits.memory_bytes * 3 / 4 / (DegreeCounter::BYTES_PER_KEY * layout.keys.len().max(1));
    (16 * limits.sample_rows).min(affordable).clamp(64, MAX_KEYS)
}
