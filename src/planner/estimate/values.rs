//! The values of the subqueries in a level's clauses: `= (SELECT ...)`, `ANY (ARRAY(SELECT ...))` and `IN`.

use super::derived::{self, Freshness};
use super::planning::Planning;
use crate::pg::nodes::clauses::Aggregate;
use crate::pg::nodes::expr::{Expr, Shape};
use crate::pg::planner::Root;
use crate::planner::translate::evaluation::folded;
use crate::planner::translate::known::{self, Subquery};
use crate::planner::translate::visible;
use cardest_core::heuristics::derived::MAX_KNOWN_VALUES;
use cardest_core::value::Value;

/// Makes them known to `folded`, as far as they can be told.
pub fn learn(planning: &Planning, root: Root) {
    if root.subplan_roots().next().is_none() {
        return;
    }
    let has_hidden_rows = visible::has_hidden_rows(root);
    for clause in root.rels().flat_map(|rel| rel.restrictions().chain(rel.join_clauses())) {
        let freshness =
            if has_hidden_rows || root.is_policy(clause) { Freshness::Present } else { Freshness::Any };
        for node in clause.expr().nodes() {
            if let Some(subquery) = Subquery::of(node)
                && (freshness == Freshness::Any || !depends_on_order(clause.expr(), node))
            {
                known::learn(root, subquery, || {
                    planning.nested(|| value_of(planning, root, node, freshness))
                });
            }
        }
    }
}

/// Whether `node` is an array of which `clause` asks more than what it contains. Ours has its values in any order.
fn depends_on_order(clause: Expr, node: Expr) -> bool {
    let is_searched = |own: Expr| matches!(own.shape(), Shape::Quantified { operator, .. } if operator.right.stripped() == node);
    node.is_array() && !clause.nodes().any(is_searched)
}

/// A constant for a parameter, and an array for IN.
fn value_of(planning: &Planning, root: Root, node: Expr, freshness: Freshness) -> Option<Expr> {
    let (subroot, like, is_array, is_list) = match node.shape() {
        Shape::AnySubquery { test, plan } => {
            let Shape::Operator(operator) = test.shape() else { return None };
            operator.right.internal_parameter()?;
            (root.subplan_root(plan)?, operator.right, false, true)
        }
        _ => {
            let (subroot, is_array) = root.source_of_parameter(node.internal_parameter()?)?;
            (subroot, node, is_array, is_array)
        }
    };
    let query = subroot.query();
    if !query.setOperations.is_null() || subroot.final_rows()? > MAX_KNOWN_VALUES as f64 {
        return None;
    }
    if subroot.is_bare_select() {
        let value = folded(subroot, query.outputs().next()?.1)?;
        return (!is_list && value.as_constant().is_some()).then_some(value);
    }
    let level = planning.level(subroot).ok()?;
    let is_one_group = query.aggregates() && query.groupClause.is_null() && query.groupingSets.is_null();
    let is_plain = is_one_group && !is_list && query.havingQual.is_null() && !query.has_limit();
    let collected = match query.outputs().next()?.1.aggregate() {
        Some(Aggregate::Array(element)) if is_plain => Some(element),
        _ => None,
    };
    let output = match collected {
        Some(element) => derived::of_join(&level, element, freshness)?,
        None => derived::output(planning, &level, &[1], derived::tuples_of(&level)?, freshness)?,
    };
    let (rows, value_type) = (&output.rows, output.columns.first()?.value_type);
    let is_one_aggregate = is_one_group && collected.is_none() && rows.len() == 1;
    if !(rows.is_exact || is_one_aggregate && !output.is_guessed) || rows.len() > MAX_KNOWN_VALUES {
        return None;
    }
    let column = rows.columns[0].to_column();
    let mut values = (0..rows.len()).map(|row| column.value(row));
    match is_list {
        _ if collected.is_some() && rows.is_empty() => Some(like.as_null()),
        _ if collected.is_some() => like.with_elements(true, values, &value_type),
        true => like.with_elements(is_array, values, &value_type),
        false => like.with_value(values.next().unwrap_or(Value::Null), &value_type),
    }
}
