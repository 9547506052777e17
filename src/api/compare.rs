//! `cardest_compare`.

use super::invalid;
use crate::pg::errors::relay::relaying_errors;
use crate::pg::executor::parsing::{text_argument, text_array_argument};
use crate::pg::executor::statement::{Resources, Statement};
use crate::pg::executor::time_limit::rolled_back_within;
use crate::pg::values::text::ServerText;
use crate::watch::choice::{Purpose, planning_for};
use cardest_core::watch::Side;
use pgrx::datum::Interval;
use pgrx::prelude::*;
use std::time::{Duration, Instant};

/// The best of one side's runs.
#[derive(Default)]
struct Best {
    planning: Option<Duration>,
    execution: Option<(Duration, Resources)>,
    shape: Option<Vec<u8>>,
    has_timed_out: bool,
}

impl Best {
    fn run(&mut self, statement: &Statement, side: Side, limit: Duration) {
        let finished = rolled_back_within(limit, statement.writes(), || {
            planning_for(Purpose::Comparison(side), || {
                let (query, start) = (statement.fresh_query(), Instant::now());
                let plan = statement.plan(query, true);
                self.planning = Some(start.elapsed().min(self.planning.unwrap_or(Duration::MAX)));
                self.shape = Some(plan.shape());
                let start = Instant::now();
                let (resources, time) = (plan.execute(), start.elapsed());
                self.execution = self.execution.filter(|best| best.0 < time).or(Some((time, resources)));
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
    call: pg_sys::FunctionCallInfo,
) -> TableIterator<
    'static,
    (
        name!(planner, &'static str),
        name!(planning_ms, Option<f64>),
        name!(execution_ms, Option<f64>),
        name!(timed_out, bool),
        name!(plans_differ, Option<bool>),
        name!(plan, Option<ServerText>),
        // Under the declaration of 0.2.0, which lacks these, rows end before them.
        name!(jit_ms, Option<f64>),
        name!(workers, Option<i32>),
    ),
> {
    let micros = u64::try_from(time_limit.as_micros()).ok().filter(|&micros| micros > 0);
    let limit = Duration::from_micros(
        micros.unwrap_or_else(|| invalid("time_limit must be greater than zero").raise()),
    );
    if runs < 1 {
        invalid("runs must be at least 1").raise();
    }
    // SAFETY: this function's own call.
    let values = unsafe { text_array_argument(call, 3) };
    let statement = relaying_errors(|| Statement::parse(text_argument(query), &values));
    let mut sides = [Side::Stock, Side::Cardest].map(|side| (side, Best::default()));
    // They take turns, so that neither alone finds the caches warm.
    for _ in 0..runs {
        for (side, best) in sides.iter_mut().filter(|entry| !entry.1.has_timed_out) {
            relaying_errors(|| best.run(&statement, *side, limit));
        }
    }
    let differ = sides[0].1.shape.as_ref().zip(sides[1].1.shape.as_ref()).map(|(stock, ours)| stock != ours);
    let milliseconds = |time: Option<Duration>| time.map(|time| time.as_micros() as f64 / 1000.0);
    TableIterator::new(sides.map(|(side, best)| {
        let (execution, used) = best.execution.unzip();
        let [planning, execution, jit] =
            [best.planning, execution, used.map(|used| used.compilation)].map(milliseconds);
        let (plan, workers) = (best.shape.map(ServerText), used.map(|used| used.workers));
        (side.name(), planning, execution, execution.is_none(), differ, plan, jit, workers)
    }))
}
