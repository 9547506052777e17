//! Runs expressions on sampled values, within a budget.

use super::fragment::Fragment;
use super::needles;
use crate::pg::evaluator::Evaluator;
use crate::pg::expr::Expr;
use crate::pg::planner::Root;
use cardest_core::estimate::Effort;
use cardest_core::filter::{OpaquePredicate, Predicate};
use cardest_core::util::bitmap::Bitmap;

/// The expression with its bound parameters and stable functions evaluated, if that is safe.
pub fn folded(root: Root, expr: Expr) -> Option<Expr> {
    match expr.needs_folding() {
        true if expr.is_volatile() => None,
        true => root.fold(expr),
        false => Some(expr),
    }
}

/// How often an expression may be run for one use. It is a small share of what the query would spend
/// on it, and shrinks with the cost that its functions declare.
pub fn call_budget(root: Root, expr: Expr, calls: usize, effort: Effort) -> usize {
    /// An expression of this cost, in simple operators, gets all the calls.
    const CHEAP: f64 = 4.0;
    (effort.scale(calls) as f64 * CHEAP / root.relative_cost(expr).max(CHEAP)) as usize + 64
}

/// Runs a boolean expression of one relation through the executor.
pub fn run_on_sample(
    root: Root,
    fragment: &Fragment,
    expr: Expr,
    candidates: Option<&Bitmap>,
    stock_selectivity: f64,
    effort: Effort,
) -> Option<Predicate> {
    let table = &*fragment.relation.table;
    let inputs = expr.inputs().filter(|inputs| !inputs.is_empty())?;
    let sampled: Vec<_> = inputs.iter().map(|var| fragment.columns.get(var.column)).collect::<Option<_>>()?;
    let columns: Vec<_> =
        sampled.iter().map(|column| Some((column.id, table.column(column.id)?))).collect::<Option<_>>()?;
    let types: Vec<_> = inputs.iter().zip(&sampled).map(|(&var, column)| (var, column.value_type)).collect();
    let mut evaluator = Evaluator::new(expr, &types)?;
    let budget = call_budget(root, expr, (table.rows() as usize / 16).clamp(4096, 8192), effort);
    let predicate =
        OpaquePredicate { table, columns: &columns, budget, stock_selectivity, needles: &needles::of(expr) };
    Some(predicate.evaluate(candidates, &mut |values| evaluator.test(values)))
}
