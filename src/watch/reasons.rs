//! For each reason to step aside, the statements that met it.

use super::Label;
use crate::pg::process::shared_map::SharedMap;
use cardest_core::estimate::Reason;
use cardest_core::util::hash::hash_bytes;
use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The reasons that one planning has met. Few meet more.
pub type Met = [Option<Reason>; 4];

/// That of a plan which PostgreSQL makes only to be compared with ours.
pub const UNCOUNTED: Reason = "planned for comparison";

pub struct Count {
    reason: Label,
    /// Nearly every planning adds to one, and so does that under the shared lock.
    plans: AtomicU64,
}

/// There are some 40 reasons.
pub(super) static COUNTS: SharedMap<Count> = SharedMap::new(c"cardest reasons", 128);

thread_local! {
    static MET: Cell<Met> = const { Cell::new([None; 4]) };
}

/// Returns what an outer planning has met.
pub(super) fn begin() -> Met {
    MET.take()
}

pub fn note(reason: Reason) {
    let mut met = MET.get();
    if let Some(position) = met.iter_mut().find(|known| known.is_none_or(|known| known == reason)) {
        *position = Some(reason);
        MET.set(met);
    }
}

pub(super) fn finish(outer: Met, is_counted: bool) {
    for reason in MET.replace(outer).into_iter().flatten().filter(|&reason| is_counted && reason != UNCOUNTED)
    {
        let (key, add) = (hash_bytes(reason.as_bytes()), |count: &Count| count.plans.fetch_add(1, Relaxed));
        if COUNTS.read().and_then(|counts| counts.get(key).map(add)).is_none() {
            let new = || Count { reason: Label::new(reason), plans: 0.into() };
            COUNTS.update(key, new, |other| other.plans.load(Relaxed), |count| *count.plans.get_mut() += 1);
        }
    }
}

pub fn list() -> Vec<(String, i64)> {
    COUNTS.list(|count| (count.reason.text().into(), count.plans.load(Relaxed) as i64))
}

pub fn reset() {
    COUNTS.clear();
}
