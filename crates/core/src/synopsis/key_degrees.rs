//! The degrees of one join key, from the few kilobytes of its summary.

use super::KeySummary;
use crate::estimate::{Estimate, Method};
use crate::heuristics::tiers::LIGHT_KEY_SPREAD;
use crate::util::frame::{Array, Buffer, FrameReader, FrameWriter};

pub struct KeyDegrees {
    /// Hashes in ascending order, each with its rows. It has all keys below `known_below`.
    counted: Array<[u64; 2]>,
    known_below: u64,
    /// Of any other key: the degree to expect, and the most that it is likely to have.
    light: [f64; 2],
    /// The rows that a key has on average, when it is met through the rows of a table.
    pub of_joined_key: f64,
}

impl KeyDegrees {
    pub(super) fn build(summary: &KeySummary, max_degree: u64) -> Buffer {
        let heavy = || summary.heavy.iter().map(|key| key.1 as f64);
        let rows = (summary.rows as f64 - heavy().sum::<f64>()).max(1.0);
        let mean = rows / (summary.distinct - summary.heavy.len() as f64).max(1.0);
        // Queries name keys about as often as rows have them.
        let named =
            mean.max((summary.self_join_rows - heavy().map(|degree| degree * degree).sum::<f64>()) / rows);
        let ceiling = heavy().fold(max_degree as f64, f64::min);
        let mut counted: Vec<[u64; 2]> =
            summary.heavy.iter().chain(summary.sketch.entries()).map(|&key| key.into()).collect();
        counted.sort_unstable();
        FrameWriter::default()
            .array(&counted)
            .scalar(summary.sketch.threshold())
            .scalar([named, LIGHT_KEY_SPREAD * named].map(|rows| rows.min(ceiling)))
            .scalar(summary.self_join_rows / (summary.rows as f64).max(1.0))
            .finish()
    }

    pub(super) fn open(frame: Buffer) -> Option<Self> {
        let mut frame = FrameReader::new(frame);
        Some(Self {
            counted: frame.array()?,
            known_below: frame.scalar()?,
            light: frame.scalar()?,
            of_joined_key: frame.scalar()?,
        })
    }

    /// The rows of the key with this hash.
    pub fn of_key(&self, hash: u64) -> Estimate {
        match self.counted.binary_search_by_key(&hash, |key| key[0]) {
            Ok(position) => Estimate::exact(self.counted[position][1] as f64, Method::Keys),
            Err(_) if hash < self.known_below => Estimate::exact(0.0, Method::Keys),
            Err(_) => Estimate { rows: self.light[0], low: 0.0, high: self.light[1], method: Method::Keys },
        }
    }
}
