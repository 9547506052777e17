//! `cardest_train`.

use super::{invalid, required, writing};
use crate::pg::catalog::access::require_writable;
use crate::train::train;
use cardest_learned::Errors;
use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

#[pg_extern(sql = false)]
#[allow(clippy::type_complexity, reason = "pg_extern needs the columns spelt out")]
fn cardest_train(
    tables: Vec<Option<Oid>>,
) -> TableIterator<
    'static,
    (
        name!(estimator, &'static str),
        name!(queries, i32),
        name!(p50, f64),
        name!(p90, f64),
        name!(p99, f64),
        name!(used_by_auto, bool),
    ),
> {
    require_writable(c"cardest_train()");
    if tables.is_empty() {
        invalid("cardest_train needs at least one table").raise();
    }
    let tables: Vec<Oid> = tables.into_iter().map(|table| required(table, "a table")).collect();
    let evaluation = writing(|| train(tables.clone()));
    let row = |estimator, errors: Errors, is_used| {
        let [p50, p90, p99] =
            [errors.p50, errors.p90, errors.p99].map(|error| (error * 100.0).round() / 100.0);
        (estimator, evaluation.held_out_queries as i32, p50, p90, p99, is_used)
    };
    let has_won = evaluation.model_won();
    TableIterator::new([row("learned", evaluation.model, has_won), row("auto", evaluation.rival, !has_won)])
}
