//! The frames that planning has had to do without, for the worker to build.

use crate::pg::process::shared::{self, Shared};
use crate::pg::storage::mapping::database;
use cardest_core::discovery::MAX_KEY_COLUMNS;
use cardest_core::synopsis::Frame;
use cardest_core::util::cache::key_of;
use cardest_core::util::slots::{Slots, Tally};
use pgrx::pg_sys::Oid;
use std::sync::atomic::{AtomicI16, AtomicU32, AtomicU64, Ordering::Relaxed};

/// More than a round of the worker can build. Those that were wanted least often make room.
pub(super) static FRAMES: Shared<Slots<Wanted, 1024>> = Shared::new(c"cardest frames");

#[derive(Default)]
pub struct Wanted {
    database: AtomicU32,
    table: AtomicU32,
    /// The sort of frame, the number of its columns, and those.
    frame: [AtomicI16; 2 + MAX_KEY_COLUMNS],
    plannings: AtomicU64,
}

impl Tally for Wanted {
    fn weight(&self) -> u64 {
        self.plannings.load(Relaxed)
    }

    fn clear(&self) {
        self.plannings.store(0, Relaxed);
    }
}

pub fn note(table: Oid, frame: &Frame) {
    let (sort, columns): (i16, &[i16]) = match frame {
        Frame::Order => (0, &[]),
        Frame::Column(id) => (1, &[*id]),
        Frame::Values(id) => (2, &[*id]),
        Frame::Key(key) if key.len() <= MAX_KEY_COLUMNS => (3, key),
        Frame::Key(_) | Frame::KeyDegrees(_) | Frame::JoinSketch(_) => return,
    };
    let entry = FRAMES.get().claim(key_of(&(database(), table.to_u32(), frame)), |new| {
        new.database.store(database(), Relaxed);
        new.table.store(table.to_u32(), Relaxed);
        new.frame
            .iter()
            .zip([sort, columns.len() as i16].iter().chain(columns))
            .for_each(|(word, &value)| word.store(value, Relaxed));
    });
    entry.map(|entry| entry.plannings.fetch_add(1, Relaxed));
}

/// Those of this database since the last call, the most wanted first.
pub fn take() -> Vec<(Oid, Frame)> {
    let take = |entry: &Wanted| {
        let plannings = Some(entry.plannings.swap(0, Relaxed)).filter(|&plannings| plannings > 0)?;
        let [sort, count, columns @ ..] = entry.frame.each_ref().map(|word| word.load(Relaxed));
        let frame = match sort {
            0 => Frame::Order,
            1 => Frame::Column(columns[0]),
            2 => Frame::Values(columns[0]),
            _ => Frame::Key(columns.get(..count as usize)?.into()),
        };
        Some((plannings, entry.table.load(Relaxed).into(), frame))
    };
    let mut all: Vec<_> = FRAMES
        .get()
        .iter()
        .filter(|entry| entry.database.load(Relaxed) == database())
        .filter_map(take)
        .collect();
    all.sort_by_key(|wanted| std::cmp::Reverse(wanted.0));
    all.into_iter().map(|wanted| (wanted.1, wanted.2)).collect()
}

pub fn has_worker() -> bool {
    shared::is_shared()
}
