//! The translation from one key index's slots to another's.

use super::KeyIndex;
use crate::util::frame::{Array, Buffer, FrameReader, FrameWriter};

pub struct Link {
    /// The chance that a source key on which the target is silent occurs there.
    pub unknown_match_rate: f64,
    /// The target's rows for the mean sampled row of the source.
    pub fanout: f64,
    slots: Array<u32>,
}

impl Link {
    /// The target's slot for each of the source's.
    pub fn slots(&self) -> &[u32] {
        &self.slots
    }

    pub(super) fn build(source: &KeyIndex, target: &KeyIndex) -> Buffer {
        let find = target.finder();
        let mut slots: Vec<u32> = source.hashes().iter().map(|&hash| find(hash)).collect();
        // Below the threshold both sides are known, and hashes are blind to what matches.
        let comparable = &slots[..source.hashes().partition_point(|&hash| hash < target.known_below)];
        let matched = comparable.iter().filter(|&&slot| slot != target.absent()).count();
        let match_rate = (matched as f64 + 1.0) / (comparable.len() as f64 + 1.0);
        let (sources, targets) = (source.starts(), target.starts());
        let masses = target.imputation.as_ref().map(|imputation| imputation.masses());
        let mut joined = 0.0;
        for (range, &slot) in sources.windows(2).zip(&slots) {
            let slot = slot as usize;
            let degree =
                masses.map_or_else(|| (targets[slot + 1] - targets[slot]) as f32, |all| all[slot].degree());
            joined += f64::from(range[1] - range[0]) * f64::from(degree);
        }
        slots.extend([target.absent(); 2]);
        let fanout = joined / source.slot_of_row().len().max(1) as f64;
        FrameWriter::default().scalar(match_rate).scalar(fanout).array(&slots).finish()
    }

    pub(super) fn open(frame: Buffer) -> Option<Self> {
        let mut frame = FrameReader::new(frame);
        Some(Self { unknown_match_rate: frame.scalar()?, fanout: frame.scalar()?, slots: frame.array()? })
    }
}
