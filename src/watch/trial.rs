//! What each query has cost under PostgreSQL's plans and under ours, during a trial.

use crate::pg::catalog::access::current_role;
use crate::pg::process::shared::Shared;
use crate::pg::storage::mapping::database;
use cardest_core::util::cache::key_of;
use cardest_core::util::slots::{Slots, Tally};
use cardest_core::watch::Side;
use std::sync::atomic::{AtomicI64, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// As many as `pg_stat_statements` keeps by default, in 440 kB.
pub(super) static QUERIES: Shared<Slots<Query, 5000>> = Shared::new(c"cardest queries");

#[derive(Default)]
pub struct Timer {
    count: AtomicU64,
    nanoseconds: AtomicU64,
}

#[derive(Default)]
pub struct Query {
    pub role: AtomicU32,
    pub database: AtomicU32,
    pub id: AtomicI64,
    /// By side.
    pub plannings: [Timer; 2],
    pub executions: [Timer; 2],
}

impl Timer {
    fn add(&self, time: Duration) {
        self.count.fetch_add(1, Relaxed);
        self.nanoseconds.fetch_add(time.as_nanos() as u64, Relaxed);
    }

    /// The count, and the milliseconds of all together.
    pub fn read(&self) -> (i64, f64) {
        (self.count.load(Relaxed) as i64, self.nanoseconds.load(Relaxed) as f64 / 1e6)
    }
}

impl Tally for Query {
    /// The queries that take the most time are the ones to watch.
    fn weight(&self) -> u64 {
        self.plannings.iter().chain(&self.executions).map(|timer| timer.nanoseconds.load(Relaxed)).sum()
    }

    fn clear(&self) {
        let timers = self.plannings.iter().chain(&self.executions);
        timers
            .flat_map(|timer| [&timer.count, &timer.nanoseconds])
            .for_each(|number| number.store(0, Relaxed));
    }
}

fn query(id: i64) -> Option<&'static Query> {
    let (role, database) = (current_role().to_u32(), database());
    QUERIES.get().claim(key_of(&[id as u64, role.into(), database.into()]), |new| {
        new.role.store(role, Relaxed);
        new.database.store(database, Relaxed);
        new.id.store(id, Relaxed);
    })
}

pub(super) fn note_planning(id: i64, side: Side, time: Duration) {
    query(id).inspect(|query| query.plannings[side as usize].add(time));
}

pub(super) fn note_execution(id: i64, side: Side, time: Duration) {
    query(id).inspect(|query| query.executions[side as usize].add(time));
}

pub fn list() -> impl Iterator<Item = &'static Query> {
    QUERIES.get().iter()
}

pub fn reset() {
    QUERIES.get().clear();
}
