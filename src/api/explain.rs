//! `cardest_explain` and `cardest_estimate`.

use super::invalid;
use super::steps::{Estimates, Step, interval, method, steps_of};
use crate::pg::errors::relay::relaying_errors;
use crate::pg::executor::statement::{Plan, Statement, text_argument};
use crate::pg::values::text::ServerText;
use crate::planner::record::{NodeId, Record, record};
use pgrx::prelude::*;

fn plan(statement: &Statement, is_stock: bool, bounded: Vec<NodeId>) -> (Plan<'_>, Record) {
    let query = statement.fresh_query();
    record(query, is_stock, bounded, || statement.plan(query, false))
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
        let statement = Statement::parse(text_argument(query));
        let (plan, record) = plan(&statement, false, Vec::new());
        (plan.nodes(false).rows, record)
    });
    let result = record.result.as_ref();
    let (verdict, upper_bound) =
        (result.map(|entry| entry.verdict), result.and_then(|entry| entry.upper_bound));
    let (low, high) = interval(verdict, rows, 1.0);
    let high = high.map(|high| high.min(upper_bound.unwrap_or(high)).max(rows));
    // Under a LIMIT, no more than its rows can come out.
    let is_cut = result.is_some_and(|entry| rows < entry.rows.round() - 1.0);
    TableIterator::once((
        rows,
        low,
        if is_cut { high.map(|_| rows) } else { high },
        upper_bound,
        ServerText(method(result)),
    ))
}

#[pg_extern(sql = false)]
#[allow(clippy::type_complexity, reason = "pg_extern needs the columns spelt out")]
fn cardest_explain(
    query: &[u8],
    execute: bool,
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
        // Under the declaration of 0.1.0, which lacks these, rows end before them.
        name!(tier, Option<i32>),
        name!(steps, Option<i64>),
    ),
> {
    let (steps, record, stock) = relaying_errors(|| explain(query, execute));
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
        )
    };
    TableIterator::new(steps.into_iter().map(describe).collect::<Vec<_>>())
}

/// The steps of our plan, with the records of our planning and of PostgreSQL's.
fn explain(query: &[u8], execute: bool) -> (Vec<Step>, Record, Record) {
    let statement = Statement::parse(text_argument(query));
    if execute && statement.writes() {
        invalid("cannot execute a query that modifies data")
            .hint("Leave out execute to see its estimates.")
            .raise();
    }
    // The first plan tells which joins are in it, and so need a bound.
    let (draft, record) = plan(&statement, false, Vec::new());
    let offsets =
        steps_of(&draft.nodes(false), &record).into_iter().filter_map(|step| step.position).collect();
    let (ours, record) = plan(&statement, false, offsets);
    let stock = plan(&statement, true, Vec::new()).1;
    (steps_of(&ours.nodes(execute), &record), record, stock)
}
