//! `cardest_explain` and `cardest_estimate`.

use super::steps::{Estimates, Step, steps_of};
use crate::pg::errors::relay::relaying_errors;
use crate::pg::executor::parsing::{text_argument, text_array_argument};
use crate::pg::executor::statement::{Plan, Statement};
use crate::pg::executor::time_limit::rolled_back;
use crate::pg::values::text::ServerText;
use crate::planner::record::{NodeId, Record, record};
use crate::watch::choice::Purpose;
use cardest_core::watch::Side;
use pgrx::prelude::*;

fn plan(statement: &Statement, purpose: Purpose, bounded: Vec<NodeId>) -> (Plan<'_>, Record) {
    let query = statement.fresh_query();
    record(query, purpose, bounded, || statement.plan(query, false))
}

#[pg_extern(sql = false)]
#[allow(clippy::type_complexity, reason = "pg_extern needs the columns spelt out")]
fn cardest_estimate(
    query: &[u8],
) -> TableIterator<
    'static,
    (
        name!(rows, f64),
        name!(low, Option<f64>),
        name!(high, Option<f64>),
        name!(upper_bound, Option<f64>),
        name!(method, ServerText),
    ),
> {
    let (rows, record) = relaying_errors(|| {
        let statement = Statement::parse(text_argument(query), &[]);
        let (plan, record) = plan(&statement, Purpose::Inspection, Vec::new());
        (plan.nodes(false).rows, record)
    });
    let result = record.result.as_ref();
    let Estimates { low, high, upper_bound, method, .. } = Estimates::of(result, rows, 1.0);
    // Under a LIMIT, no more than its rows can come out.
    let is_cut = result.is_some_and(|entry| rows < entry.rows.round() - 1.0);
    let high = if is_cut { high.map(|_| rows) } else { high };
    TableIterator::once((rows, low, high, upper_bound, ServerText(method)))
}

#[pg_extern(sql = false)]
#[allow(clippy::type_complexity, reason = "pg_extern needs the columns spelt out")]
fn cardest_explain(
    query: &[u8],
    execute: bool,
    call: pg_sys::FunctionCallInfo,
) -> TableIterator<
    'static,
    (
        name!(node, &'static str),
        name!(relations, Vec<ServerText>),
        name!(stock_rows, Option<f64>),
        name!(cardest_rows, f64),
        name!(low, Option<f64>),
        name!(high, Option<f64>),
        name!(upper_bound, Option<f64>),
        name!(method, ServerText),
        name!(actual_rows, Option<f64>),
        // Under an earlier declaration, rows end before those of these that it lacks.
        name!(tier, Option<i32>),
        name!(steps, Option<i64>),
        name!(decision, Option<String>),
    ),
> {
    // SAFETY: this function's own call.
    let values = unsafe { text_array_argument(call, 2) };
    let (steps, record, stock) =
        relaying_errors(|| explain(&Statement::parse(text_argument(query), &values), execute));
    let describe = |step: Step| {
        let Estimates { stock_rows, low, high, upper_bound, method, is_fraction, spent } =
            step.estimates(&record, &stock);
        let method =
            ServerText([method, if is_fraction { ", per probe".into() } else { Vec::new() }].concat());
        let (tier, steps) = spent.map(|spent| (i32::from(spent.tier), spent.steps as i64)).unzip();
        (
            step.node,
            step.aliases,
            stock_rows,
            step.rows,
            low,
            high,
            upper_bound,
            method,
            step.actual_rows,
            tier,
            steps,
            record.decision.map(|(side, reason)| format!("{}: {reason}", side.name())),
        )
    };
    TableIterator::new(steps.into_iter().map(describe).collect::<Vec<_>>())
}

/// The steps of our plan, with the records of our planning and of PostgreSQL's.
fn explain(statement: &Statement, execute: bool) -> (Vec<Step>, Record, Record) {
    // The first plan tells which joins are in it, and so need a bound.
    let (draft, record) = plan(statement, Purpose::Diagnosis, Vec::new());
    let offsets =
        steps_of(&draft.nodes(false), &record).into_iter().filter_map(|step| step.position).collect();
    let (ours, record) = plan(statement, Purpose::Diagnosis, offsets);
    let stock = plan(statement, Purpose::Comparison(Side::Stock), Vec::new()).1;
    let nodes =
        if execute && statement.writes() { rolled_back(|| ours.nodes(true)) } else { ours.nodes(execute) };
    (steps_of(&nodes, &record), record, stock)
}
