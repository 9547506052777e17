//! The work that has failed in the background, and when it may be tried again.

use crate::pg::catalog::counters::now;
use crate::pg::process::shared::Shared;
use crate::pg::storage::mapping::database;
use cardest_core::util::cache::key_of;
use cardest_core::util::slots::{Slots, Tally};
use pgrx::pg_sys::Oid;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

/// The pause doubles with each failure up to 256 rounds, which by default is four hours.
const MAX_DOUBLINGS: u32 = 8;

/// Beyond so many, those that are due first are forgotten.
pub(super) static FAILURES: Shared<Slots<Failures, 1024>> = Shared::new(c"cardest failures");

#[derive(Default)]
pub struct Failures {
    count: AtomicU32,
    retry_at: AtomicI64,
}

impl Tally for Failures {
    fn weight(&self) -> u64 {
        self.retry_at.load(Relaxed) as u64
    }

    fn clear(&self) {
        self.count.store(0, Relaxed);
        self.retry_at.store(0, Relaxed);
    }
}

/// Something that the worker does in this database.
#[derive(Clone, Copy)]
pub struct Task(u64);

impl Task {
    pub fn round() -> Self {
        Self(key_of(&database()))
    }

    /// The refresh of one version of a table's synopsis, so that an analysis by a user ends the pause.
    pub fn refresh(table: Oid, version: Option<u32>) -> Self {
        Self(key_of(&[database(), table.to_u32(), version.unwrap_or(0)].map(u64::from)))
    }

    pub fn is_paused(self) -> bool {
        FAILURES.get().find(self.0).is_some_and(|failures| failures.retry_at.load(Relaxed) > now())
    }

    /// In a row.
    pub fn failures(self) -> u32 {
        FAILURES.get().find(self.0).map_or(0, |failures| failures.count.load(Relaxed))
    }

    /// Notes that it has failed `count` times in a row, and returns how long it now waits.
    pub fn pause(self, count: u32, round: Duration) -> Duration {
        let pause = round * (1 << count.min(MAX_DOUBLINGS));
        if let Some(failures) = FAILURES.get().claim(self.0, |_| ()) {
            failures.count.store(count, Relaxed);
            failures.retry_at.store(now() + pause.as_micros() as i64, Relaxed);
        }
        pause
    }

    pub fn note_success(self) {
        FAILURES.get().find(self.0).inspect(|failures| failures.clear());
    }
}
