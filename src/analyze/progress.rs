//! What happens between the blocks of a scan: notices for a user, or the throttling of a background worker.

use super::throttle::Throttle;
use crate::pg::catalog::relation::{Lock, display_name};
use crate::pg::storage::heap::Snapshot;
use crate::watch;
use pgrx::pg_sys::Oid;
use std::time::{Duration, Instant};

const NOTICE_INTERVAL: Duration = Duration::from_secs(5);

pub struct Progress {
    /// The passes that have begun.
    passes: usize,
    audience: Audience,
}

enum Audience {
    None,
    User { passes: usize, last: Instant },
    Background(Throttle),
}

impl Progress {
    pub fn silent() -> Self {
        Self { passes: 0, audience: Audience::None }
    }

    pub fn notices(tables: usize) -> Self {
        Self { passes: 0, audience: Audience::User { passes: 2 * tables, last: Instant::now() } }
    }

    pub fn background(locked: &[Oid]) -> Self {
        Self { passes: 0, audience: Audience::Background(Throttle::new(locked)) }
    }

    fn throttle(&mut self) -> Option<&mut Throttle> {
        if let Audience::Background(throttle) = &mut self.audience { Some(throttle) } else { None }
    }

    pub fn is_background(&self) -> bool {
        matches!(self.audience, Audience::Background(_))
    }

    pub fn start_pass(&mut self) {
        self.passes += 1;
    }

    /// Never waits.
    pub fn lock_for_reading(&mut self, table: Oid) -> bool {
        self.throttle()
            .map_or_else(|| Lock::Analyze.try_take(table), |throttle| throttle.lock_for_reading(table))
    }

    pub fn lock_for_writing(&mut self, table: Oid) {
        self.throttle().into_iter().for_each(|throttle| throttle.lock_for_writing(table));
    }

    /// Sees all that is committed now.
    pub fn snapshot(&mut self) -> Snapshot {
        self.throttle().map(Throttle::renew_snapshot).map_or_else(Snapshot::latest, |()| Snapshot::MOVING)
    }

    /// Stays the same for as long as `snapshot` sees the same rows.
    pub fn snapshot_number(&mut self) -> usize {
        self.throttle().map_or(0, |throttle| throttle.renewals)
    }

    /// For work other than a scan.
    pub fn pause(&mut self) {
        self.throttle().into_iter().for_each(|throttle| throttle.rest(true));
    }

    /// For work that reads no table, and so is not slowed down.
    pub fn give_way(&mut self) {
        self.throttle().into_iter().for_each(|throttle| throttle.sleep(Duration::ZERO, true));
    }

    /// `done` is the fraction of `table` that this pass has read, if it is between two blocks of a heap.
    pub fn tick(&mut self, table: Oid, done: Option<f64>) {
        pgrx::check_for_interrupts!();
        match &mut self.audience {
            Audience::User { passes, last } if last.elapsed() >= NOTICE_INTERVAL => {
                *last = Instant::now();
                let position = done.map_or("in".into(), |done| format!("{:.0}% through", done * 100.0));
                pgrx::notice!(
                    "cardest: scan {} of {passes}, {position} {}",
                    self.passes,
                    display_name(table)
                );
            }
            Audience::Background(throttle) => {
                done.inspect(|&done| watch::worker::note_scan(self.passes, done));
                throttle.rest(done.is_some());
            }
            _ => {}
        }
    }
}
