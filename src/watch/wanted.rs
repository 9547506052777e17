//! The frames that planning has had to do without, for the worker to build.

use crate::pg::process::shared;
use crate::pg::process::shared_map::SharedMap;
use crate::pg::storage::mapping::database;
use cardest_core::discovery::MAX_KEY_COLUMNS;
use cardest_core::synopsis::Frame;
use cardest_core::util::cache::key_of;
use pgrx::pg_sys::Oid;
use smallvec::SmallVec;

/// More than a round of the worker can build. Those that were wanted least often make room.
pub(super) static FRAMES: SharedMap<Wanted> = SharedMap::new(c"cardest frames", 1024);

#[derive(Clone)]
pub struct Wanted {
    database: u32,
    table: Oid,
    /// `None` for the index of `key`, whose own frame could hold a pointer.
    frame: Option<Frame>,
    key: SmallVec<[i16; MAX_KEY_COLUMNS]>,
    plannings: u64,
}

pub fn note(table: Oid, frame: &Frame) {
    let (plain, key) = match frame {
        Frame::Key(key) if key.len() > MAX_KEY_COLUMNS => return,
        Frame::Key(key) => (None, SmallVec::from_slice(key)),
        Frame::Order | Frame::Column(_) | Frame::Values(_) | Frame::WholeSketch(..) => {
            (Some(frame.clone()), SmallVec::new())
        }
        Frame::KeyDegrees(_) | Frame::JoinSketch(_) | Frame::Sketch(_) => return,
    };
    let new = || Wanted { database: database(), table, frame: plain, key, plannings: 0 };
    let hash = key_of(&(database(), table.to_u32(), frame));
    FRAMES.update(hash, new, |other| other.plannings, |wanted| wanted.plannings += 1);
}

/// The database and the key of each frame that is wanted now.
pub fn list() -> Vec<(u32, u64)> {
    FRAMES
        .read()
        .map_or_else(Vec::new, |frames| frames.iter().map(|(key, wanted)| (wanted.database, key)).collect())
}

/// Those of this database since the last call, the most wanted first.
pub fn take() -> Vec<(Oid, Frame)> {
    let Some(mut frames) = FRAMES.write() else { return Vec::new() };
    let ours = frames.iter().filter(|(_, wanted)| wanted.database == database());
    let mut ours: Vec<_> = ours.map(|(key, wanted)| (key, wanted.clone())).collect();
    ours.iter().for_each(|&(key, _)| frames.remove(key));
    ours.sort_by_key(|(_, wanted)| std::cmp::Reverse(wanted.plannings));
    let frame = |wanted: Wanted| wanted.frame.unwrap_or(Frame::Key(wanted.key[..].into()));
    ours.into_iter().map(|(_, wanted)| (wanted.table, frame(wanted))).collect()
}

pub fn has_worker() -> bool {
    shared::is_shared()
}
