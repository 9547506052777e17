//! Evaluates a relation's restrictions on its sample.

use super::comparison::{ColumnTest, Comparisons, Selection};
use super::context::Context;
use super::evaluation::{folded, run_on_sample};
use super::fragment::Fragment;
use crate::pg::nodes::expr::{Expr, Shape, Var};
use crate::pg::planner::{Clause, Rel};
use cardest_core::filter::{Filter, Predicate, scatter};
use cardest_core::heuristics::changes::NOTICED_WIDE_SHARE;
use cardest_core::util::bitmap::Bitmap;
use smallvec::SmallVec;

/// Further restrictions that need the executor get the stock selectivity.
const MAX_OPAQUE_RESTRICTIONS: usize = 16;

pub fn apply(context: Context, rel: Rel, fragment: &Fragment) -> Fragment {
    apply_some(context, rel, fragment, rel.restrictions())
}

pub fn apply_some(
    context: Context,
    rel: Rel,
    fragment: &Fragment,
    clauses: impl Iterator<Item = Clause>,
) -> Fragment {
    let Context { root, policy, subqueries, .. } = context;
    let comparisons = Comparisons { table: &fragment.relation.table, columns: &fragment.columns };
    let mut by_column: SmallVec<[(ColumnTest, SmallVec<[Clause; 2]>); 4]> = SmallVec::new();
    let mut predicates = fragment.relation.filter.predicates().to_vec();
    let mut opaque = Vec::new();
    for clause in clauses {
        let (expr, mut known) = (fragment.with_stored_expressions(rel, clause.expr()), None);
        let selection = comparisons.select(expr).or_else(|| {
            known = folded(root, expr);
            comparisons.select(known?)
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
            None => opaque.push((clause, known)),
        }
    }
    let rows = fragment.relation.table.sampled_rows();
    predicates.extend(by_column.into_iter().filter_map(|(test, clauses)| {
        Predicate::of_codes(
            &fragment.relation.table,
            test.id,
            test.codes,
            test.values,
            root.stock_selectivity(&clauses),
        )
    }));
    let mut fragment = fragment.clone();
    fragment.relation.filter = Filter::new(rows, predicates).into();

    // Each sees only the rows that the cheaper ones pass.
    opaque.sort_by(|a, b| a.0.eval_cost.per_tuple.total_cmp(&b.0.eval_cost.per_tuple));
    let mut unevaluated = Vec::new();
    for (place, (clause, known)) in opaque.into_iter().enumerate() {
        let stock = root.stock_selectivity(&[clause]);
        if place >= MAX_OPAQUE_RESTRICTIONS {
            unevaluated.push(clause);
        } else if let Some(outcome) = known.and_then(|expr| {
            let wide = wide_selectivity(context, rel, &fragment, expr, stock).unwrap_or(stock);
            run_on_sample(root, &fragment, expr, [stock, wide], policy.effort)
        }) {
            fragment = fragment.restricted(outcome.predicate);
            fragment.allow_for_unknown_rows(outcome.unknown_rows);
        } else if let Some(restricted) = subqueries.restrict_by_membership(root, clause.expr(), &fragment) {
            fragment = restricted;
        } else if let Some(restricted) = any_of(context, clause, &fragment) {
            fragment = restricted;
        } else {
            unevaluated.push(clause);
        }
    }
    if !unevaluated.is_empty() {
        fragment.assumed.guess(root.stock_selectivity(&unevaluated));
    }
    fragment
}

/// The fraction that passes `expr` of the rows whose values were too wide to keep. They are unlike the others, not least
/// in their length. Of a bare column PostgreSQL has statistics, but of a function's result only a default.
fn wide_selectivity(context: Context, rel: Rel, fragment: &Fragment, expr: Expr, stock: f64) -> Option<f64> {
    let table = &fragment.synopsis.as_ref().filter(|_| context.policy.may_probe())?.table;
    let is_wide = |var: Var| {
        let column = fragment.columns.get(var.column).and_then(|column| table.column(column.id));
        column.is_some_and(|column| {
            column.omitted_rows as f64 > NOTICED_WIDE_SHARE * table.sampled_rows() as f64
        })
    };
    let has_statistics =
        matches!(expr.shape(), Shape::Operator(operator) if operator.left.as_var().is_some());
    let is_copied = |var: Var| fragment.columns.get(var.column).is_some();
    (!has_statistics && expr.columns().all(is_copied) && expr.columns().any(is_wide))
        .then(|| context.indexes.wide_selectivity(context.root, rel, expr, stock, context.policy.effort))?
}

/// An OR with a subquery among its terms. Each term picks its rows, or else a share of them at random.
fn any_of(context: Context, clause: Clause, fragment: &Fragment) -> Option<Fragment> {
    let Context { root, policy, subqueries, .. } = context;
    let Shape::Or(terms) = clause.expr().shape() else { return None };
    let (table, stock) = (&fragment.relation.table, root.stock_selectivity(&[clause]));
    let comparisons = Comparisons { table, columns: &fragment.columns };
    let (mut passing, mut is_exact) = (Bitmap::empty(table.sampled_rows()), true);
    for (seed, term) in (0..).zip(Some(terms).filter(|terms| terms.len() <= MAX_OPAQUE_RESTRICTIONS)?) {
        let restricted = match folded(root, term) {
            Some(known) => fragment.restricted(match comparisons.select(known) {
                Some(selection) => Predicate::exact(comparisons.to_rows(selection), stock),
                None => run_on_sample(root, fragment, known, [stock; 2], policy.effort)?.predicate,
            }),
            None => subqueries.restrict_by_membership(root, term, fragment)?,
        };
        let share = restricted.assumed.unevaluated / fragment.assumed.unevaluated;
        let mut rows = scatter(table.sampled_rows(), share, seed);
        rows.intersect(&restricted.relation.filter.to_bitmap());
        passing.unite(&rows);
        is_exact &= share == 1.0 && restricted.relation.filter.is_exact();
    }
    let mut restricted = fragment.restricted(Predicate { is_exact, ..Predicate::exact(passing, stock) });
    restricted.assumed.is_provable = false;
    Some(restricted)
}
