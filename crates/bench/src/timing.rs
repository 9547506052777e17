//! Planning and execution times of queries, in milliseconds.

use std::time::Instant;

use pg_test::postgres::error::SqlState;
use pg_test::{Session, error_text};

use crate::statistics::minimum;

/// A slower query is run only once, since noise matters less to it.
const REPEAT_BELOW_MS: f64 = 1000.0;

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

pub struct Run {
    pub planning_ms: f64,
    pub execution_ms: f64,
    /// None if the query was cut off, in which case it is charged the time until then.
    pub result: Option<Vec<Vec<String>>>,
}

impl Run {
    pub fn total_ms(&self) -> f64 {
        self.planning_ms + self.execution_ms
    }

    /// The smallest differences are noise, whatever their ratio.
    pub fn is_twice_as_slow_as(&self, other: &Run) -> bool {
        self.total_ms() > 2.0 * other.total_ms() && self.total_ms() > other.total_ms() + 5.0
    }
}

/// Plans `query` once in each session, then executes those plans in turns and keeps each one's best of three.
pub fn run_in_turns<const N: usize>(mut sessions: [&mut Session; N], query: &str) -> [Run; N] {
    let mut runs = sessions.each_mut().map(|session| {
        session.run(&format!("DEALLOCATE ALL; PREPARE timed AS {query}"));
        Run { planning_ms: plan(session, "EXECUTE timed").planning_ms, execution_ms: f64::NAN, result: None }
    });
    for round in 0..3 {
        for (session, run) in sessions.iter_mut().zip(&mut runs) {
            if round == 0 || run.execution_ms < REPEAT_BELOW_MS {
                let elapsed = milliseconds(|| run.result = execute(session, query));
                run.execution_ms = minimum([run.execution_ms, elapsed]);
            }
        }
    }
    runs
}

fn execute(session: &mut Session, query: &str) -> Option<Vec<Vec<String>>> {
    match session.try_rows("EXECUTE timed") {
        Ok(rows) => Some(rows),
        Err(error) if error.code() == Some(&SqlState::QUERY_CANCELED) => None,
        Err(error) => panic!("{}\nin: {query}", error_text(&error)),
    }
}
