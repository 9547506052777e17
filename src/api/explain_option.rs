//! What `EXPLAIN (CARDEST)` adds to each scan and join.

use super::steps::steps_of;
use crate::pg::executor::statement::PlanNode;
use crate::pg::planner::explain_option::{Explainer, Planned, Property};
use crate::planner::record::{self, Record, record};
use crate::watch::choice::Purpose;
use cardest_core::watch::Side;
use std::cell::RefCell;
use std::ffi::CStr;

pub const EXPLAINER: Explainer = Explainer { around, describe };

thread_local! {
    /// PostgreSQL's own planning of the statement that is being explained.
    static STOCK: RefCell<Record> = RefCell::default();
}

fn around((copy, plan): Planned, (query, explain): Planned) {
    let outer = STOCK.replace(record(copy, Purpose::Comparison(Side::Stock), Vec::new(), plan).1);
    record(query, Purpose::Inspection, Vec::new(), explain);
    STOCK.set(outer);
}

fn describe(node: &PlanNode) -> Vec<(&'static CStr, Property)> {
    let of_step =
        |ours: &Record| STOCK.with_borrow(|stock| Some(steps_of(node, ours).pop()?.estimates(ours, stock)));
    let Some(estimates) = node.name.and_then(|_| record::so_far(of_step)?) else { return Vec::new() };
    let numbers =
        [(c"Stock Rows", estimates.stock_rows), (c"Low Rows", estimates.low), (c"High Rows", estimates.high)];
    let numbers = numbers.into_iter().filter_map(|(label, rows)| Some((label, Property::Rows(rows?))));
    numbers.chain([(c"Estimate Method", Property::Text(estimates.method))]).collect()
}
