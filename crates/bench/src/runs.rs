//! Runs a query in several sessions in turns, and charges each its first planning.

use pg_test::postgres::error::SqlState;
use pg_test::{Session, error_text};
use serde_json::Value;

use crate::timing::milliseconds;

/// A slower query is run only once, since noise matters less to it.
const REPEAT_BELOW_MS: f64 = 500.0;
const ROUNDS: usize = 3;

/// The times are the server's own, since a round trip takes as long as a short query.
pub struct Run {
    pub planning_ms: f64,
    pub execution_ms: f64,
    /// None if the query was cut off, in which case it is charged the time until then.
    pub plan: Option<Value>,
}

impl Run {
    pub fn total_ms(&self) -> f64 {
        self.planning_ms + self.execution_ms
    }

    /// A repeat's planning never counts: cardest remembers its counts, which a query with new constants
    /// cannot use. Nor does its execution, if it has another plan.
    fn take_repeat(&mut self, repeat: &Self) {
        if self.plan.as_ref().zip(repeat.plan.as_ref()).is_some_and(|(a, b)| is_same_plan(a, b)) {
            self.execution_ms = self.execution_ms.min(repeat.execution_ms);
        }
    }
}

fn is_same_plan(a: &Value, b: &Value) -> bool {
    let [below_a, below_b] = [a, b].map(|node| node["Plans"].as_array().map_or(&[][..], Vec::as_slice));
    ["Node Type", "Alias", "Index Name"].iter().all(|field| a[field] == b[field])
        && below_a.len() == below_b.len()
        && below_a.iter().zip(below_b).all(|(a, b)| is_same_plan(a, b))
}

/// Each session's first planning of `query`, and that plan's best execution. All get as many rounds.
pub fn in_turns<const N: usize>(mut sessions: [&mut Session; N], query: &str) -> [Run; N] {
    let mut runs = sessions.each_mut().map(|session| run_once(session, query));
    let rows: Vec<_> = runs.iter().filter_map(|run| Some(&run.plan.as_ref()?["Actual Rows"])).collect();
    assert!(rows.iter().all(|&found| found == rows[0]), "the sides return {rows:?} rows in: {query}");
    if runs.iter().all(|run| run.total_ms() < REPEAT_BELOW_MS) {
        for _ in 1..ROUNDS {
            for (session, run) in sessions.iter_mut().zip(&mut runs) {
                run.take_repeat(&run_once(session, query));
            }
        }
    }
    runs
}

/// By session, the runs of all queries.
pub fn all_in_turns<const N: usize>(sessions: &mut [Session; N], queries: &[String]) -> [Vec<Run>; N] {
    let mut by_session = [(); N].map(|()| Vec::new());
    for (number, query) in queries.iter().enumerate() {
        // Whoever goes first warms the caches for the others, so that rotates.
        let mut order = sessions.each_mut();
        order.rotate_left(number % N);
        let mut runs = in_turns(order, query);
        runs.rotate_right(number % N);
        by_session.iter_mut().zip(runs).for_each(|(earlier, run)| earlier.push(run));
    }
    by_session
}

fn run_once(session: &mut Session, query: &str) -> Run {
    let (statement, mut result) =
        (format!("EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) {query}"), Ok(Vec::new()));
    let elapsed_ms = milliseconds(|| result = session.try_rows(&statement));
    match result {
        Ok(rows) => {
            let mut document =
                serde_json::from_str::<Value>(&rows[0][0]).expect("JSON from EXPLAIN")[0].take();
            let [planning_ms, execution_ms] =
                ["Planning Time", "Execution Time"].map(|field| document[field].as_f64().expect("a time"));
            Run { planning_ms, execution_ms, plan: Some(document["Plan"].take()) }
        }
        Err(error) if error.code() == Some(&SqlState::QUERY_CANCELED) => {
            Run { planning_ms: 0.0, execution_ms: elapsed_ms, plan: None }
        }
        Err(error) => panic!("{}\nin: {query}", error_text(&error)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_repeat_lowers_only_the_execution_time_of_the_same_plan() {
        let run = |planning_ms, execution_ms, scan: &str| Run {
            planning_ms,
            execution_ms,
            plan: Some(json!({"Node Type": "Limit", "Plans": [{"Node Type": scan}]})),
        };
        let mut first = run(10.0, 50.0, "Seq Scan");
        first.take_repeat(&run(1.0, 40.0, "Seq Scan"));
        first.take_repeat(&run(1.0, 2.0, "Index Scan"));
        assert_eq!((first.planning_ms, first.execution_ms), (10.0, 40.0));
    }
}
