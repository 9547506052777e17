//! For each reason to step aside, the statements that met it.

use crate::pg::process::shared::Shared;
use cardest_core::estimate::Reason;
use cardest_core::util::hash::{hash_bytes, mix};
use cardest_core::util::slots::{Label, Slots, Tally};
use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The reasons that one planning has met. Few meet more.
pub type Met = [Option<Reason>; 4];

/// That of a plan which PostgreSQL makes only to be compared with ours.
pub const UNCOUNTED: Reason = "planned for comparison";

#[derive(Default)]
pub struct Count {
    reason: Label<88>,
    plans: AtomicU64,
}

/// There are some 40 reasons.
pub(super) static COUNTS: Shared<Slots<Count, 128>> = Shared::new(c"cardest reasons");

thread_local! {
    static MET: Cell<Met> = const { Cell::new([None; 4]) };
}

impl Tally for Count {
    fn weight(&self) -> u64 {
        self.plans.load(Relaxed)
    }

    fn clear(&self) {
        self.plans.store(0, Relaxed);
    }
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
        if let Some(count) =
            COUNTS.get().claim(mix(hash_bytes(reason.as_bytes())), |new| new.reason.set(reason))
        {
            count.plans.fetch_add(1, Relaxed);
        }
    }
}

pub fn list() -> Vec<(String, i64)> {
    COUNTS.get().iter().map(|count| (count.reason.get(), count.weight() as i64)).collect()
}

pub fn reset() {
    COUNTS.get().clear();
}
