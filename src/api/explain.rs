//! `cardest_explain` and `cardest_estimate`.

use super::invalid;
use crate::pg::guard::check_stack;
use crate::pg::statement::{Plan, PlanNode, Statement, text_argument};
use crate::pg::text::ServerText;
use crate::planner::record::{Entry, Place, Record, record};
use cardest_core::auto::Verdict;
use pgrx::prelude::*;

fn plan(statement: &Statement, is_stock: bool, bounded: Vec<Place>) -> (Plan<'_>, Record) {
    let query = statement.fresh_query();
    record(query, is_stock, bounded, || statement.plan(query))
}

fn method(entry: Option<Entry>) -> String {
    match entry.map(|entry| (entry.verdict, entry.is_partly_guessed)) {
        Some((Ok(estimate), false)) => estimate.method.name().into(),
        Some((Ok(estimate), true)) => {
            format!("{}, with stock selectivity for a clause", estimate.method.name())
        }
        Some((Err(reason), _)) => format!("stock: {reason}"),
        None => "stock".into(),
    }
}

/// The ends of the interval for a node of `rows` rows, which is `share` of what was estimated.
fn interval(verdict: Option<Verdict>, rows: f64, share: f64) -> (Option<f64>, Option<f64>) {
    let estimate = verdict.and_then(Result::ok).map(|estimate| estimate.scaled(share));
    (
        estimate.map(|estimate| estimate.low.floor().min(rows)),
        estimate.map(|estimate| estimate.high.ceil().max(rows)),
    )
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
        name!(method, String),
    ),
> {
    let statement = Statement::parse(text_argument(query));
    let (plan, record) = plan(&statement, false, Vec::new());
    let rows = plan.nodes(false).rows;
    let (verdict, upper_bound) =
        (record.result.map(|entry| entry.verdict), record.result.and_then(|entry| entry.upper_bound));
    let (low, high) = interval(verdict, rows, 1.0);
    let high = high.map(|high| high.min(upper_bound.unwrap_or(high)).max(rows));
    // Under a LIMIT, no more than its rows can come out.
    let is_cut = record.result.is_some_and(|entry| rows < entry.rows.round() - 1.0);
    TableIterator::once((
        rows,
        low,
        if is_cut { high.map(|_| rows) } else { high },
        upper_bound,
        method(record.result),
    ))
}

/// A scan or a join of the plan.
struct Step {
    node: &'static str,
    aliases: Vec<ServerText>,
    place: Option<Place>,
    rows: f64,
    actual_rows: Option<f64>,
}

/// Lists the steps under `node`, inputs first, and returns the scans that feed it.
fn list_steps<'a>(node: &'a PlanNode, record: &Record, steps: &mut Vec<Step>) -> Vec<&'a (usize, Vec<u8>)> {
    check_stack();
    node.subplans.iter().for_each(|subplan| drop(list_steps(subplan, record, steps)));
    let below: Vec<_> = node.children.iter().flat_map(|child| list_steps(child, record, steps)).collect();
    let scans = node.scanned.as_ref().map_or(below, |scanned| vec![scanned]);
    if let Some(name) = node.name {
        let mut aliases: Vec<ServerText> = scans.iter().map(|scan| ServerText(scan.1.clone())).collect();
        aliases.sort_unstable();
        aliases.dedup();
        let lineages: Option<Vec<_>> = scans.iter().map(|scan| record.lineages.get(&scan.0)).collect();
        let place = lineages.and_then(|lineages| place_of(&lineages, record));
        steps.push(Step { node: name, aliases, place, rows: node.rows, actual_rows: node.actual_rows });
    }
    scans
}

/// The relation that the scans make up, in the innermost query level that has them all.
fn place_of(lineages: &[&Vec<(usize, usize)>], record: &Record) -> Option<Place> {
    let levels = lineages.first()?.iter().map(|step| step.0);
    let candidates =
        levels.flat_map(|level| [(level, false), (level, true)]).filter_map(|(level, as_parents)| {
            let index = |lineage: &&Vec<(usize, usize)>| {
                let mut within = lineage.iter().filter(|step| step.0 == level).map(|step| step.1);
                if as_parents { within.next_back() } else { within.next() }
            };
            let mut indexes: Vec<usize> = lineages.iter().map(index).collect::<Option<_>>()?;
            indexes.sort_unstable();
            indexes.dedup();
            Some((level, indexes))
        });
    candidates.into_iter().find(|place| record.entries.contains_key(place))
}

fn steps_of(plan: &Plan, record: &Record, execute: bool) -> Vec<Step> {
    let mut steps = Vec::new();
    list_steps(&plan.nodes(execute), record, &mut steps);
    steps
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
        name!(method, String),
        name!(actual_rows, Option<f64>),
        // Under the declaration of 0.1.0, which lacks these, rows end before them.
        name!(tier, Option<i32>),
        name!(steps, Option<i64>),
    ),
> {
    let statement = Statement::parse(text_argument(query));
    if execute && statement.writes() {
        invalid("cannot execute a query that modifies data")
            .hint("Leave out execute to see its estimates.")
            .raise();
    }
    // The first plan tells which joins are in it, and so need a bound.
    let (draft, record) = plan(&statement, false, Vec::new());
    let places = steps_of(&draft, &record, false).into_iter().filter_map(|step| step.place).collect();
    let (ours, record) = plan(&statement, false, places);
    let stock = plan(&statement, true, Vec::new()).1;
    let describe = |step: Step| {
        let entry = |record: &Record| record.entries.get(step.place.as_ref()?).copied();
        let (ours, stock) = (entry(&record), entry(&stock));
        // The inner side of a nested loop yields a share of its relation on each probe.
        let share = ours.map_or(1.0, |entry| step.rows / entry.rows.max(1.0));
        let verdict = ours.map(|entry| entry.verdict);
        let (low, high) = interval(verdict, step.rows, share);
        let method = method(ours) + if share < 1.0 { ", per probe" } else { "" };
        let (stock_rows, upper_bound) = (
            stock.map(|entry| (entry.rows * share).round().max(1.0)),
            ours.and_then(|entry| entry.upper_bound),
        );
        let high = high.map(|high| high.min(upper_bound.unwrap_or(high)).max(step.rows));
        let spent = ours.and_then(|entry| entry.spent);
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
    TableIterator::new(steps_of(&ours, &record, execute).into_iter().map(describe).collect::<Vec<_>>())
}
