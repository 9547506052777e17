//! The first pass: row count, degrees and a pilot sample.

use super::pilot::PilotBuilder;
use super::{DegreeCounter, Layout, Limits, Pilot};
use crate::codec::Damage;
use crate::synopsis::Degrees;
use crate::value::Row;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    pub rows: u64,
    /// For each key of the layout.
    pub degrees: Vec<Degrees>,
    pub pilot: Pilot,
}

/// A profile in a third of the memory, and in a form that can go to another process.
#[derive(Serialize, Deserialize)]
pub struct PackedProfile {
    pub rows: u64,
    degrees: Vec<Vec<u8>>,
    pilot: Vec<u8>,
}

impl Profile {
    pub fn pack(&self) -> PackedProfile {
        let degrees = self.degrees.iter().map(Degrees::encode).collect();
        PackedProfile { rows: self.rows, degrees, pilot: self.pilot.encode() }
    }

    /// The profile of the rows of all `parts` together.
    pub fn merge(parts: &[PackedProfile], layout: &Layout, limits: Limits) -> Result<Self, Damage> {
        let count = |key| {
            let mut counter = DegreeCounter::new(limits.counted_keys(layout));
            parts.iter().try_for_each(|part| part.degrees(key).map(|degrees| counter.merge(&degrees)))?;
            Ok(counter.finish())
        };
        let pilots = parts.iter().map(|part| Ok((Pilot::decode(&part.pilot)?, part.rows)));
        Ok(Self {
            rows: parts.iter().map(|part| part.rows).sum(),
            degrees: (0..layout.keys.len()).map(count).collect::<Result<_, Damage>>()?,
            pilot: Pilot::merge(&pilots.collect::<Result<Vec<_>, Damage>>()?),
        })
    }
}

impl PackedProfile {
    pub fn degrees(&self, key: usize) -> Result<Degrees, Damage> {
        Degrees::decode(&self.degrees[key])
    }

    pub fn unpack(&self) -> Result<Profile, Damage> {
        let degrees = (0..self.degrees.len()).map(|key| self.degrees(key)).collect::<Result<_, _>>()?;
        Ok(Profile { rows: self.rows, degrees, pilot: Pilot::decode(&self.pilot)? })
    }
}

pub struct Profiler<'a> {
    layout: &'a Layout,
    rows: u64,
    counters: Vec<DegreeCounter>,
    pilot: PilotBuilder,
}

impl<'a> Profiler<'a> {
    pub fn new(layout: &'a Layout, limits: Limits) -> Self {
        let counters = layout.keys.iter().map(|_| DegreeCounter::new(limits.counted_keys(layout))).collect();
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
