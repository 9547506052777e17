//! `cardest_compare`.

use super::invalid;
use crate::pg::errors::relay::relaying_errors;
use crate::pg::executor::statement::{Statement, text_argument};
use crate::pg::executor::time_limit::read_only_within;
use crate::pg::values::text::ServerText;
use crate::watch::choice::{Purpose, Side, planning_for};
use pgrx::datum::Interval;
use pgrx::prelude::*;
use std::time::{Duration, Instant};

/// The best of one side's runs.
#[derive(Default)]
struct Best {
    planning: Option<Duration>,
    execution: Option<Duration>,
    shape: Option<Vec<u8>>,
    has_timed_out: bool,
}

impl Best {
    fn run(&mut self, statement: &Statement, side: Side, limit: Duration) {
        let note = |best: &mut Option<Duration>, start: Instant| {
            *best = Some(start.elapsed().min(best.unwrap_or(Duration::MAX)))
        };
        let finished = read_only_within(limit, || {
            planning_for(Purpose::Comparison(side), || {
                let (query, start) = (statement.fresh_query(), Instant::now());
                let plan = statement.plan(query, true);
                note(&mut self.planning, start);
                self.shape = Some(plan.shape());
                let start = Instant::now();
                plan.execute();
                note(&mut self.execution, start);
            })
        });
        self.has_timed_out = finished.is_none();
    }
}

#[pg_extern(sql = false)]
#[allow(clippy::type_complexity, reason = "pg_extern needs the columns spelt out")]
fn cardest_compare(
    query: &[u8],
    time_limit: Interval,
    runs: i32,
) -> TableIterator<
    'static,
    (
        name!(planner, &'static str),
        name!(planning_ms, Option<f64>),
        name!(execution_ms, Option<f64>),
        name!(timed_out, bool),
        name!(plans_differ, Option<bool>),
        name!(plan, Option<ServerText>),
    ),
> {
    let micros = u64::try_from(time_limit.as_micros()).ok().filter(|&micros| micros > 0);
    let limit = Duration::from_micros(
        micros.unwrap_or_else(|| invalid("time_limit must be greater than zero").raise()),
    );
    if runs < 1 {
        invalid("runs must be at least 1").raise();
    }
    let statement = relaying_errors(|| Statement::parse(text_argument(query)));
    if statement.writes() {
        invalid("cannot compare a query that modifies data")
            .hint("cardest_explain shows its estimates.")
            .raise();
    }
    let mut sides = [("stock", Side::Stock), ("cardest", Side::Cardest)]
        .map(|(name, side)| (name, side, Best::default()));
    // They take turns, so that neither alone finds the caches warm.
    for _ in 0..runs {
        for (_, side, best) in sides.iter_mut().filter(|entry| !entry.2.has_timed_out) {
            relaying_errors(|| best.run(&statement, *side, limit));
        }
    }
    let differ = sides[0].2.shape.as_ref().zip(sides[1].2.shape.as_ref()).map(|(stock, ours)| stock != ours);
    let milliseconds = |time: Option<Duration>| time.map(|time| time.as_micros() as f64 / 1000.0);
    TableIterator::new(sides.map(|(name, _, best)| {
        let (planning, execution) = (milliseconds(best.planning), milliseconds(best.execution));
        (name, planning, execution, execution.is_none(), differ, best.shape.map(ServerText))
    }))
}
