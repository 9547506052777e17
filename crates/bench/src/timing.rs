//! Planning and execution times of queries, in milliseconds.

use std::time::Instant;

use pg_test::postgres::error::SqlState;
use pg_test::{Session, error_text};
use serde_json::Value;

use crate::statistics::minimum;

/// A slower query is run only once, since noise matters less to it.
const REPEAT_BELOW_MS: f64 = 1000.0;
pub const ROUNDS: usize = 3;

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

#[derive(Clone, Copy)]
pub struct Times {
    pub planning_ms: f64,
    pub execution_ms: f64,
}

pub struct Run {
    pub times: Times,
    /// None if the query was cut off, in which case it is charged the time until then.
    pub result: Option<Vec<Vec<String>>>,
}

impl Times {
    pub fn total_ms(&self) -> f64 {
        self.planning_ms + self.execution_ms
    }

    /// The smallest differences are noise, whatever their ratio.
    pub fn is_twice_as_slow_as(&self, other: &Self) -> bool {
        self.total_ms() > 2.0 * other.total_ms() && self.total_ms() > other.total_ms() + 5.0
    }
}

/// Plans `query` once in each session, then executes those plans in turns and keeps each one's best of three.
pub fn run_in_turns<const N: usize>(mut sessions: [&mut Session; N], query: &str) -> [Run; N] {
    let mut runs = sessions.each_mut().map(|session| {
        session.run(&format!("DEALLOCATE ALL; PREPARE timed AS {query}"));
        let planning_ms = plan(session, "EXECUTE timed").planning_ms;
        Run { times: Times { planning_ms, execution_ms: f64::NAN }, result: None }
    });
    for round in 0..ROUNDS {
        for (session, Run { times, result }) in sessions.iter_mut().zip(&mut runs) {
            if round == 0 || times.execution_ms < REPEAT_BELOW_MS {
                let elapsed = milliseconds(|| *result = execute(session, "EXECUTE timed", query));
                times.execution_ms = minimum([times.execution_ms, elapsed]);
            }
        }
    }
    runs
}

/// A run of EXPLAIN ANALYZE.
pub struct Explained {
    pub times: Times,
    /// Of the first round, in which nothing of the query can have been remembered.
    pub first_planning_ms: f64,
    /// None if the query was cut off, in which case it is charged the time until then.
    pub plan: Option<Value>,
}

/// Plans and executes `query` in each session in turns, and keeps each one's best round. The times are the
/// server's own, since a round trip takes as long as a lookup.
pub fn explain_in_turns<const N: usize>(
    mut sessions: [&mut Session; N],
    query: &str,
    rounds: usize,
) -> [Explained; N] {
    let mut runs = sessions.each_mut().map(|session| explain(session, query));
    for _ in 1..rounds {
        for (session, best) in sessions.iter_mut().zip(&mut runs) {
            if best.times.total_ms() < REPEAT_BELOW_MS {
                let run = explain(session, query);
                if run.times.total_ms() < best.times.total_ms() {
                    *best = Explained { first_planning_ms: best.first_planning_ms, ..run };
                }
            }
        }
    }
    runs
}

fn explain(session: &mut Session, query: &str) -> Explained {
    let (statement, mut rows) = (format!("EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) {query}"), None);
    let elapsed = milliseconds(|| rows = execute(session, &statement, query));
    let Some(rows) = rows else {
        return Explained {
            times: Times { planning_ms: 0.0, execution_ms: elapsed },
            first_planning_ms: 0.0,
            plan: None,
        };
    };
    let mut document = serde_json::from_str::<Value>(&rows[0][0]).expect("JSON from EXPLAIN")[0].take();
    let [planning_ms, execution_ms] =
        ["Planning Time", "Execution Time"].map(|field| document[field].as_f64().expect("a time"));
    Explained {
        times: Times { planning_ms, execution_ms },
        first_planning_ms: planning_ms,
        plan: Some(document["Plan"].take()),
    }
}

fn execute(session: &mut Session, statement: &str, query: &str) -> Option<Vec<Vec<String>>> {
    match session.try_rows(statement) {
        Ok(rows) => Some(rows),
        Err(error) if error.code() == Some(&SqlState::QUERY_CANCELED) => None,
        Err(error) => panic!("{}\nin: {query}", error_text(&error)),
    }
}
