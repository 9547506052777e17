//! What the background worker is doing in each database, and what last went wrong there.

use super::Label;
use crate::pg::catalog::counters::now;
use crate::pg::process::shared_map::SharedMap;
use crate::pg::storage::mapping::database;
use pgrx::pg_sys::{Oid, TimestampTz};

/// Beyond so many databases with the extension, those visited longest ago drop out.
pub(super) static DATABASES: SharedMap<State> = SharedMap::new(c"cardest worker", 512);

#[derive(Clone, Copy, Default)]
pub struct State {
    pub round_began_at: Option<TimestampTz>,
    /// `None` between refreshes.
    pub table: Option<Oid>,
    pub pass: usize,
    pub done_per_mille: u32,
    /// The tables that are due, and still to come in this round.
    pub backlog: usize,
    pub refreshes: i64,
    pub last_error: Option<(Label, TimestampTz)>,
}

/// That of this database, once the worker has been there.
pub fn state() -> Option<State> {
    DATABASES.read()?.get(database().into()).copied()
}

fn update(change: impl FnOnce(&mut State)) {
    DATABASES.update(database().into(), State::default, |other| other.round_began_at, change);
}

pub fn note_round(backlog: usize) {
    update(|state| (state.round_began_at, state.backlog) = (Some(now()), backlog));
}

pub fn note_table(table: Oid, backlog: usize) {
    note_scan(1, 0.0);
    update(|state| (state.table, state.backlog) = (Some(table), backlog));
}

pub fn note_scan(pass: usize, done: f64) {
    update(|state| (state.pass, state.done_per_mille) = (pass, (done * 1000.0) as u32));
}

pub fn note_refreshed() {
    update(|state| state.refreshes += 1);
}

pub fn note_error(text: &str) {
    update(|state| state.last_error = Some((Label::new(text), now())));
}

/// For the launcher, since a worker may end at any point.
pub fn note_gone(database: Oid) {
    if let Some(mut all) = DATABASES.write()
        && let Some(state) = all.get_mut(database.to_u32().into())
    {
        state.table = None;
    }
}
