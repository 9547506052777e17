//! Evaluates a relation's restrictions on its sample.

use super::comparison::{ColumnTest, Comparisons, Selection};
use super::part::Part;
use super::planning::Planning;
use super::{needles, subquery};
use crate::pg::evaluator::Evaluator;
use crate::pg::expr::Expr;
use crate::pg::planner::{Clause, Rel, Root};
use cardest_core::estimate::Effort;
use cardest_core::filter::{Filter, OpaquePredicate, Predicate};
use cardest_core::graph::Relation;
use cardest_core::util::bitmap::Bitmap;
use smallvec::SmallVec;

/// Further restrictions that need the executor get the stock selectivity.
const MAX_OPAQUE_RESTRICTIONS: usize = 16;

pub fn apply(planning: &Planning, root: Root, rel: Rel, part: &Part) -> Part {
    let comparisons = Comparisons { table: &part.relation.table, columns: &part.columns };
    let mut by_column: SmallVec<[(ColumnTest, SmallVec<[Clause; 2]>); 4]> = SmallVec::new();
    let mut predicates = part.relation.filter.predicates().to_vec();
    let mut opaque = Vec::new();
    for clause in rel.restrictions() {
        let mut expr = clause.expr();
        let selection = comparisons.select(expr).or_else(|| {
            expr = folded(root, expr)?;
            comparisons.select(expr)
        });
        match selection {
            Some(Selection::Column(test)) => match by_column.iter_mut().find(|known| known.0.id == test.id) {
                Some((known, clauses)) => {
                    *known = test.and(known);
                    clauses.push(clause);
                }
                None => by_column.push((test, smallvec::smallvec![clause])),
            },
            Some(Selection::Rows(rows)) => {
                predicates.push(Predicate::exact(rows, root.stock_selectivity(&[clause])))
            }
            None => opaque.push((clause, expr)),
        }
    }
    let rows = part.relation.table.sampled_rows();
    predicates.extend(by_column.into_iter().map(|(test, clauses)| Predicate {
        column: Some(test.id),
        values: test.values,
        ..Predicate::exact(test.codes.select(&test.column, rows), root.stock_selectivity(&clauses))
    }));
    let relation =
        Relation { table: part.relation.table.clone(), filter: Filter::new(rows, predicates).into() };
    let mut part = Part { relation, ..part.clone() };

    let mut unevaluated = Vec::new();
    for (place, (clause, expr)) in opaque.into_iter().enumerate() {
        let stock = root.stock_selectivity(&[clause]);
        let run = || {
            run_on_sample(root, &part, expr, part.relation.filter.passing(), stock, planning.policy.effort)
        };
        if let Some(predicate) = (place < MAX_OPAQUE_RESTRICTIONS).then(run).flatten() {
            part = part.restricted(predicate);
        } else if let Some(restricted) = subquery::restrict_by_membership(planning, root, expr, &part) {
            part = restricted;
        } else {
            unevaluated.push(clause);
        }
    }
    if !unevaluated.is_empty() {
        part.unevaluated *= root.stock_selectivity(&unevaluated);
    }
    part
}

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
    part: &Part,
    expr: Expr,
    candidates: Option<&Bitmap>,
    stock_selectivity: f64,
    effort: Effort,
) -> Option<Predicate> {
    let table = &*part.relation.table;
    let inputs = expr.inputs().filter(|inputs| !inputs.is_empty())?;
    let sampled: Vec<_> = inputs.iter().map(|var| part.columns.get(var.column)).collect::<Option<_>>()?;
    let columns: Vec<_> =
        sampled.iter().map(|column| Some((column.id, table.column(column.id)?))).collect::<Option<_>>()?;
    let types: Vec<_> = inputs.iter().zip(&sampled).map(|(&var, column)| (var, column.value_type)).collect();
    let mut evaluator = Evaluator::new(expr, &types)?;
    let budget = call_budget(root, expr, (table.rows() as usize / 16).clamp(4096, 8192), effort);
    let predicate =
        OpaquePredicate { table, columns: &columns, budget, stock_selectivity, needles: &needles::of(expr) };
    Some(predicate.evaluate(candidates, &mut |values| evaluator.test(values)))
}
