//! How the background worker keeps out of everyone's way.
//!
//! It reads under the weakest lock and a snapshot that it keeps renewing, so that vacuum goes on, and sleeps as
//! autovacuum does. It gives up as soon as anyone waits for it, and takes ANALYZE's lock only to store the result.

use crate::pg::catalog::relation::Lock;
use crate::pg::errors::report::Message;
use crate::pg::process::background;
use crate::pg::process::waiters::{is_database_awaited, is_transaction_awaited};
use crate::pg::storage::heap::Snapshot;
use crate::store::catalog::Catalog;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use std::time::{Duration, Instant};

const YIELD_INTERVAL: Duration = Duration::from_millis(50);
/// Most tables are read within one snapshot of this age, and no vacuum minds it.
const SNAPSHOT_AGE: Duration = Duration::from_secs(1);

pub struct Throttle {
    /// The tables that are being read, the topmost first, and the versions of their synopses before that.
    tables: Vec<(Oid, Option<u32>)>,
    paid_cost: i64,
    started: Instant,
    yielded: Instant,
    renewed: Instant,
    pub renewals: usize,
}

fn version_of(table: Oid) -> Option<u32> {
    Catalog::find()?.version(table)
}

impl Throttle {
    pub fn new(locked: &[Oid]) -> Self {
        let (tables, now) =
            (locked.iter().map(|&table| (table, version_of(table))).collect(), Instant::now());
        Self {
            tables,
            paid_cost: background::buffer_cost(),
            started: now,
            yielded: now,
            renewed: now,
            renewals: 0,
        }
    }

    pub fn lock_for_reading(&mut self, table: Oid) -> bool {
        self.tables.push((table, version_of(table)));
        Lock::Read.try_take(table)
    }

    /// A vacuum may have the lock by now. It is waited for as long as the work took that would be lost.
    pub fn lock_for_writing(&mut self, table: Oid) {
        let deadline = Instant::now() + self.started.elapsed();
        let needed: Vec<_> = self
            .tables
            .first()
            .into_iter()
            .chain(self.tables.iter().find(|entry| entry.0 == table))
            .copied()
            .collect();
        for (table, version) in needed {
            while !Lock::Analyze.try_take(table) {
                if Instant::now() > deadline {
                    give_up("a transaction that keeps the table locked");
                }
                self.sleep(YIELD_INTERVAL, true);
            }
            if version_of(table) != version {
                give_up("a newer change to the synopsis");
            }
        }
    }

    pub fn renew_snapshot(&mut self) {
        Snapshot::renew_active();
        (self.renewed, self.renewals) = (Instant::now(), self.renewals + 1);
    }

    /// Pays for the pages read so far. `may_renew` unless a query or a row depends on the snapshot.
    pub fn rest(&mut self, may_renew: bool) {
        let cost = background::buffer_cost();
        let mut unpaid = (cost - std::mem::replace(&mut self.paid_cost, cost)) as f64;
        // The price is asked anew, so that a changed setting takes effect at once.
        loop {
            background::reload_configuration();
            let due = background::delay_per_cost().mul_f64(unpaid);
            self.sleep(due.min(YIELD_INTERVAL), may_renew);
            if due <= YIELD_INTERVAL {
                return;
            }
            unpaid *= 1.0 - YIELD_INTERVAL.div_duration_f64(due);
        }
    }

    /// For at most `YIELD_INTERVAL`.
    pub fn sleep(&mut self, time: Duration, may_renew: bool) {
        std::thread::sleep(time);
        if self.yielded.elapsed() >= YIELD_INTERVAL {
            self.yielded = Instant::now();
            pgrx::check_for_interrupts!();
            if is_transaction_awaited() || is_database_awaited() {
                give_up("a command that waits for a lock");
            }
        }
        if may_renew && self.renewed.elapsed() >= SNAPSHOT_AGE {
            self.renew_snapshot();
        }
    }
}

fn give_up(rival: &str) -> ! {
    Message::new(PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE, format!("gave way to {rival}")).raise()
}
