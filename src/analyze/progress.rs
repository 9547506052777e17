//! What happens between the blocks of a scan: notices for a user, or the manners of a background worker.

use crate::pg::background;
use crate::pg::error::Message;
use crate::pg::relation::display_name;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use std::time::{Duration, Instant};

const NOTICE_INTERVAL: Duration = Duration::from_secs(5);
const YIELD_INTERVAL: Duration = Duration::from_millis(50);

pub enum Progress {
    Silent,
    Notices {
        step: usize,
        steps: usize,
        last: Instant,
    },
    /// Sleeps as autovacuum does, and gives up when a command waits for one of the `locked` tables.
    Background {
        locked: Vec<Oid>,
        paid_cost: i64,
        last: Instant,
    },
}

impl Progress {
    pub fn notices(tables: usize) -> Self {
        Self::Notices { step: 0, steps: 2 * tables, last: Instant::now() }
    }

    pub fn background() -> Self {
        Self::Background { locked: Vec::new(), paid_cost: background::buffer_cost(), last: Instant::now() }
    }

    pub fn is_background(&self) -> bool {
        matches!(self, Self::Background { .. })
    }

    pub fn start_pass(&mut self) {
        if let Self::Notices { step, .. } = self {
            *step += 1;
        }
    }

    pub fn note_lock(&mut self, table: Oid) {
        if let Self::Background { locked, .. } = self {
            locked.push(table);
        }
    }

    /// For work other than a scan.
    pub fn pause(&mut self) {
        if self.is_background() {
            self.tick(Oid::INVALID, None);
        }
    }

    /// `done` is the share of `table` that this pass has read, if it is known.
    pub fn tick(&mut self, table: Oid, done: Option<f64>) {
        pgrx::check_for_interrupts!();
        match self {
            Self::Notices { step, steps, last } if last.elapsed() >= NOTICE_INTERVAL => {
                *last = Instant::now();
                let place = done.map_or("in".into(), |done| format!("{:.0}% through", done * 100.0));
                pgrx::notice!("cardest: scan {step} of {steps}, {place} {}", display_name(table));
            }
            Self::Background { locked, paid_cost, last } => {
                let cost = background::buffer_cost();
                let mut debt =
                    background::delay_per_cost().mul_f64((cost - std::mem::replace(paid_cost, cost)) as f64);
                loop {
                    if last.elapsed() >= YIELD_INTERVAL {
                        *last = Instant::now();
                        give_way(locked);
                    }
                    if debt.is_zero() {
                        break;
                    }
                    std::thread::sleep(debt.min(YIELD_INTERVAL));
                    debt = debt.saturating_sub(YIELD_INTERVAL);
                }
            }
            _ => {}
        }
    }
}

fn give_way(locked: &[Oid]) {
    pgrx::check_for_interrupts!();
    if background::is_in_the_way(locked) {
        Message::new(
            PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE,
            "gave way to a command that waits for a lock",
        )
        .raise();
    }
}
