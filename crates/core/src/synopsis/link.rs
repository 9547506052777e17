//! The translation from one key index's slots to another's.

use super::KeyIndex;
use crate::util::frame::{Array, Buffer, FrameReader, FrameWriter};

pub struct Link {
    /// The chance that a source key on which the target is silent occurs there.
    pub unknown_match_rate: f64,
    /// The target's rows for the mean sampled row of the source.
    pub fanout: f64,
    /// Without them, each key is looked up by its hash.
    slots: Option<Array<u32>>,
}

impl Link {
    /// A function from a slot of `source` to that of `target`.
    pub fn translator<'a>(&'a self, source: &'a KeyIndex, target: &'a KeyIndex) -> impl Fn(u32) -> u32 + 'a {
        let (slots, hashes, find) = (self.slots.as_deref(), source.hashes(), target.finder());
        move |slot| match slots {
            Some(slots) => slots[slot as usize],
            None => hashes.get(slot as usize).map_or(target.absent(), |&hash| find(hash)),
        }
    }

    /// Both numbers are then taken from the keys of least hash, which are a fair sample, and lie together.
    pub(super) fn without_slots(source: &KeyIndex, target: &KeyIndex) -> Self {
        /// They tell a rate of a half to within a tenth of it.
        const KEYS: usize = 512;
        let (unknown_match_rate, fanout, _) = Self::look_up(source, target, source.keys().min(KEYS));
        Self { unknown_match_rate, fanout, slots: None }
    }

    pub(super) fn build(source: &KeyIndex, target: &KeyIndex) -> Buffer {
        let (match_rate, fanout, mut slots) = Self::look_up(source, target, source.keys());
        slots.extend([target.absent(); 2]);
        FrameWriter::default().scalar(match_rate).scalar(fanout).array(&slots).finish()
    }

    /// The match rate, the fanout and the slots of the source's first `keys`.
    fn look_up(source: &KeyIndex, target: &KeyIndex, keys: usize) -> (f64, f64, Vec<u32>) {
        let hashes = &source.hashes()[..keys];
        let find = target.finder();
        let slots: Vec<u32> = hashes.iter().map(|&hash| find(hash)).collect();
        // Below the threshold both sides are known, and hashes are blind to what matches.
        let comparable = &slots[..hashes.partition_point(|&hash| hash < target.known_below)];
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
        let keyed_fraction = source.rows().len() as f64 / source.slot_of_row().len().max(1) as f64;
        (match_rate, keyed_fraction * joined / f64::from(sources[keys].max(1)), slots)
    }

    pub(super) fn open(frame: Buffer) -> Option<Self> {
        let mut frame = FrameReader::new(frame);
        Some(Self {
            unknown_match_rate: frame.scalar()?,
            fanout: frame.scalar()?,
            slots: Some(frame.array()?),
        })
    }
}
