//! The work that has failed in the background, and when it may be tried again.

use crate::pg::catalog::counters::now;
use crate::pg::process::shared_map::SharedMap;
use crate::pg::storage::mapping::database;
use cardest_core::util::cache::key_of;
use pgrx::pg_sys::Oid;
use std::time::Duration;

/// The pause doubles with each failure up to 256 rounds, which by default is four hours.
const MAX_DOUBLINGS: u32 = 8;

/// Beyond so many, those that are due first are forgotten.
pub(super) static FAILURES: SharedMap<Failures> = SharedMap::new(c"cardest failures", 1024);

#[derive(Clone, Copy, Default)]
pub struct Failures {
    count: u32,
    retry_at: i64,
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

    fn record(self) -> Failures {
        FAILURES.read().and_then(|all| all.get(self.0).copied()).unwrap_or_default()
    }

    pub fn is_paused(self) -> bool {
        self.record().retry_at > now()
    }

    /// In a row.
    pub fn failures(self) -> u32 {
        self.record().count
    }

    /// Notes that it has failed `count` times in a row, and returns how long it now waits.
    pub fn pause(self, count: u32, round: Duration) -> Duration {
        let pause = round * (1 << count.min(MAX_DOUBLINGS));
        let new = Failures { count, retry_at: now() + pause.as_micros() as i64 };
        FAILURES.update(self.0, Failures::default, |other| other.retry_at, |failures| *failures = new);
        pause
    }

    pub fn note_success(self) {
        FAILURES.write().into_iter().for_each(|mut all| all.remove(self.0));
    }
}
