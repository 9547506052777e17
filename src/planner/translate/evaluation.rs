//! Runs expressions on sampled values: only known code, and within a budget.

use super::fragment::Fragment;
use super::{known, needles};
use crate::pg::calls::{self, Evaluator, MAX_NODES};
use crate::pg::nodes::expr::{Expr, Var};
use crate::pg::planner::Root;
use crate::store::synopsis::SampledColumn;
use cardest_core::estimate::Effort;
use cardest_core::filter::{OpaquePredicate, Outcome};
use cardest_core::synopsis::Column;
use cardest_core::util::memo::name_of;
use cardest_core::util::recent::recent_if_named;
use cardest_core::value::ColumnId;
use std::rc::Rc;

/// The expression with its bound parameters, known subqueries and stable functions evaluated, if all its code is
/// known.
pub fn folded(root: Root, expr: Expr) -> Option<Expr> {
    expr.nodes().nth(MAX_NODES).is_none().then_some(())?;
    let expr = expr.without_placeholders();
    match known::substituted(root, expr) {
        Some(substituted) => calls::fold(root, substituted),
        None if expr.needs_folding() => calls::fold(root, expr),
        None => calls::allows_folding(expr).then_some(expr),
    }
}

/// A folded expression, ready to be run on the sampled values of its columns.
pub struct Runnable {
    pub evaluator: Evaluator,
    pub inputs: Vec<Var>,
    pub columns: Vec<(ColumnId, Rc<Column>)>,
    /// Of one call, in calls of a simple operator.
    pub cost: f64,
}

impl Runnable {
    /// `fragment_of` gives the fragment that a column belongs to.
    pub fn new<'a>(
        root: Root,
        expr: Expr,
        fragment_of: impl Fn(Var) -> Option<&'a Fragment>,
    ) -> Option<Self> {
        /// Reading this many bytes takes about as long as a simple operator.
        const BYTES_PER_OPERATOR: f64 = 64.0;
        let inputs = expr.inputs()?;
        let (mut sampled, mut columns, mut value_bytes) = (Vec::new(), Vec::new(), 0.0);
        for &var in &inputs {
            let fragment = fragment_of(var)?;
            sampled.push(fragment.columns.get(var.column)?);
            let id = fragment.columns.get(var.column)?.id;
            let column = fragment.relation.table.column(id)?;
            value_bytes += column.dictionary.bytes() as f64 / f64::from(column.dictionary.len().max(1));
            columns.push((id, column));
        }
        let evaluator = evaluator(expr, &inputs, &sampled)?;
        // Patterns and containment compare each piece of the constant with each piece of the value.
        let size = |bytes: f64| (bytes / BYTES_PER_OPERATOR).max(1.0);
        let cost =
            root.relative_cost(expr).max(1.0) * size(value_bytes) * size(expr.constant_bytes() as f64 / 4.0);
        Some(Self { evaluator, inputs, columns, cost })
    }

    /// A name for the results of `expr`, which this runs, on the passing rows of `fragment`.
    pub fn name_on(&self, fragment: &Fragment, expr: Expr) -> Option<u64> {
        let (relation, columns) = (&fragment.relation, self.columns.iter().map(|column| column.0 as u64));
        Some(name_of([expr.name()?, relation.table.id, relation.filter.name()].into_iter().chain(columns)))
    }

    pub fn has_wide_values(&self) -> bool {
        self.columns.iter().any(|column| column.1.omitted_rows > 0)
    }

    /// How often it may be run for one use, if a cheap expression may be run `calls` times.
    pub fn call_budget(&self, calls: usize, effort: Effort) -> usize {
        /// An expression of this cost, in simple operators, gets all the calls.
        const CHEAP: f64 = 4.0;
        /// Fewer calls tell nothing, so even the least effort gets these, unless each costs more than this.
        const MIN_CALLS: (f64, f64) = (64.0, 256.0);
        let least = MIN_CALLS.0 * MIN_CALLS.1 / self.cost.max(MIN_CALLS.1);
        (effort.scale(calls) as f64 * CHEAP / self.cost.max(CHEAP) + least) as usize
    }
}

pub fn evaluator(expr: Expr, inputs: &[Var], columns: &[SampledColumn]) -> Option<Evaluator> {
    let types: Vec<_> = inputs.iter().zip(columns).map(|(&var, column)| (var, column.value_type)).collect();
    Evaluator::new(expr, &types)
}

/// Runs a folded boolean expression of one relation on the rows that pass its filter so far. `selectivities` are
/// PostgreSQL's, and that of the rows whose values were too wide to keep.
pub fn run_on_sample(
    root: Root,
    fragment: &Fragment,
    expr: Expr,
    selectivities: [f64; 2],
    effort: Effort,
) -> Option<Outcome> {
    let mut runnable = Runnable::new(root, expr, |_| Some(fragment)).filter(|own| !own.inputs.is_empty())?;
    let table = &*fragment.relation.table;
    let budget = runnable.call_budget((table.rows() as usize / 16).clamp(4096, 8192), effort);
    let (columns, needles) = (&runnable.columns, &needles::of(expr));
    let [stock_selectivity, wide_selectivity] = selectivities;
    let predicate = OpaquePredicate { table, columns, budget, stock_selectivity, wide_selectivity, needles };
    let name = runnable
        .name_on(fragment, expr)
        .map(|name| name_of([name, budget as u64, stock_selectivity.to_bits(), wide_selectivity.to_bits()]));
    let run = || {
        let outcome = predicate
            .evaluate(fragment.relation.filter.passing(), &mut |values| runnable.evaluator.test(values));
        Some((outcome, table.sampled_rows() / 8))
    };
    (budget > 0).then(|| recent_if_named(name, run))?.map(Rc::unwrap_or_clone)
}
