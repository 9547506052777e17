//! What each query has cost under PostgreSQL's plans and under ours, during a trial.

use crate::pg::catalog::access::current_role;
use crate::pg::process::shared_map::SharedMap;
use crate::pg::storage::mapping::database;
use cardest_core::util::cache::key_of;
use cardest_core::watch::Side;
use std::time::Duration;

/// As many as `pg_stat_statements` keeps by default, in 700 kB.
pub(super) static QUERIES: SharedMap<Query> = SharedMap::new(c"cardest queries", 5000);

#[derive(Clone, Copy, Default)]
pub struct Timer {
    count: i64,
    time: Duration,
}

#[derive(Clone, Copy, Default)]
pub struct Query {
    pub role: u32,
    pub database: u32,
    pub id: i64,
    /// By side.
    pub plannings: [Timer; 2],
    pub executions: [Timer; 2],
}

impl Timer {
    fn add(&mut self, time: Duration) {
        self.count += 1;
        self.time += time;
    }

    /// The count, and the milliseconds of all together.
    pub fn read(&self) -> (i64, f64) {
        (self.count, self.time.as_nanos() as f64 / 1e6)
    }
}

fn update(id: i64, change: impl FnOnce(&mut Query)) {
    let (role, database) = (current_role().to_u32(), database());
    // The queries that take the most time are the ones to watch.
    let worth = |query: &Query| {
        query.plannings.iter().chain(&query.executions).map(|timer| timer.time).sum::<Duration>()
    };
    let new = || Query { role, database, id, ..Query::default() };
    QUERIES.update(key_of(&[id as u64, role.into(), database.into()]), new, worth, change);
}

pub(super) fn note_planning(id: i64, side: Side, time: Duration) {
    update(id, |query| query.plannings[side as usize].add(time));
}

pub(super) fn note_execution(id: i64, side: Side, time: Duration) {
    update(id, |query| query.executions[side as usize].add(time));
}

pub fn list() -> Vec<Query> {
    QUERIES.list(|query| *query)
}

pub fn reset() {
    QUERIES.clear();
}
