//! What the background worker is doing in each database, and what last went wrong there.

use crate::pg::catalog::counters::now;
use crate::pg::process::shared::Shared;
use crate::pg::storage::mapping::database;
use cardest_core::util::hash::mix;
use cardest_core::util::slots::{Label, Slots, Tally};
use pgrx::pg_sys::Oid;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed};

/// Beyond so many databases with the extension, those visited longest ago drop out.
pub(super) static DATABASES: Shared<Slots<State, 512>> = Shared::new(c"cardest worker");

/// A time is zero until it has happened.
#[derive(Default)]
pub struct State {
    pub round_began_at: AtomicI64,
    /// Zero between refreshes.
    pub table: AtomicU32,
    pub pass: AtomicU32,
    pub done_per_mille: AtomicU32,
    /// The tables that are due, and still to come in this round.
    pub backlog: AtomicU32,
    pub refreshes: AtomicI64,
    pub failed_at: AtomicI64,
    pub error: Label<216>,
}

impl Tally for State {
    fn weight(&self) -> u64 {
        self.round_began_at.load(Relaxed) as u64
    }

    fn clear(&self) {
        [&self.round_began_at, &self.refreshes, &self.failed_at]
            .into_iter()
            .for_each(|number| number.store(0, Relaxed));
        [&self.table, &self.backlog].into_iter().for_each(|number| number.store(0, Relaxed));
    }
}

/// That of this database, once the worker has been there.
pub fn state() -> Option<&'static State> {
    DATABASES.get().find(mix(database().into()))
}

fn update(change: impl FnOnce(&State)) {
    if let Some(state) = DATABASES.get().claim(mix(database().into()), |_| ()) {
        change(state);
    }
}

pub fn note_round(backlog: usize) {
    update(|state| {
        state.round_began_at.store(now(), Relaxed);
        state.backlog.store(backlog as u32, Relaxed);
    });
}

pub fn note_table(table: Oid, backlog: usize) {
    note_scan(1, 0.0);
    update(|state| {
        state.table.store(table.to_u32(), Relaxed);
        state.backlog.store(backlog as u32, Relaxed);
    });
}

pub fn note_scan(pass: usize, done: f64) {
    update(|state| {
        state.pass.store(pass as u32, Relaxed);
        state.done_per_mille.store((done * 1000.0) as u32, Relaxed);
    });
}

pub fn note_refreshed() {
    update(|state| {
        state.refreshes.fetch_add(1, Relaxed);
    });
}

pub fn note_error(text: &str) {
    update(|state| {
        state.error.set(text);
        state.failed_at.store(now(), Relaxed);
    });
}

/// For the launcher, since a worker may end at any point.
pub fn note_gone(database: Oid) {
    DATABASES.get().find(mix(database.to_u32().into())).inspect(|state| state.table.store(0, Relaxed));
}
