//! Times of single steps, in milliseconds.

use std::time::Instant;

use pg_test::Session;

pub fn milliseconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1e3
}

pub struct Planned {
    pub rows: f64,
    pub planning_ms: f64,
}

pub fn plan(session: &mut Session, query: &str) -> Planned {
    let explained = session.explain("SUMMARY", query);
    Planned {
        rows: explained["Plan"]["Plan Rows"].as_f64().expect("rows in the plan"),
        planning_ms: explained["Planning Time"].as_f64().expect("a planning time"),
    }
}
