//! Whether the best plan of a prepared statement depends on its parameters.

use crate::pg::calls::MAX_NODES;
use crate::pg::nodes::expr::{Expr, Shape};
use crate::pg::paths::list::{Path, PathList};
use crate::pg::planner::costs::plan_cache_compares_costs;
use crate::pg::planner::{Clause, Root};
use crate::pg::storage::index::Index;
use crate::planner::statement::Planning;
use cardest_core::heuristics::plans::MIN_SKEWED_ROWS;
use cardest_core::heuristics::sizes::MAX_CONDITIONS;

/// Whether an indexed column is compared with an unbound parameter, and some of its values want that index while
/// others do not.
pub fn depends_on_parameter(root: Root, paths: &PathList) -> bool {
    let rel = paths.rel();
    let is_skewed = |column| {
        let planning = Planning::of(root);
        let var = cardest_core::tree::Var { relation: rel.index(), column };
        planning
            .ask(root, || {
                planning.estimation.is_skewed(&planning.translator.scan(root, rel, rel.restrictions()), var)
            })
            .ok()
    };
    let depends = |clause: Clause| {
        let column = compared_column(clause).filter(|_| root.is_table(rel))?;
        let mut indexes = Index::all(rel).filter(|index| index.column(0) == column).peekable();
        indexes.peek()?;
        if !clause.is_equality() {
            // A range can have any fraction of the rows, and they can lie anywhere along a walk.
            return Some(
                rel.tuples >= MIN_SKEWED_ROWS
                    && scans_whole_table(root, paths)
                    && is_skewed(column).is_some(),
            );
        }
        if root.is_point_lookup(rel) || indexes.any(|index| index.unique && index.key_columns() == 1) {
            return None;
        }
        is_skewed(column)
    };
    let may_be_generic = root.has_unbound_parameters() && plan_cache_compares_costs();
    may_be_generic && rel.restrictions().take(MAX_CONDITIONS).any(|clause| depends(clause) == Some(true))
}

/// The column that is compared with a parameter, or with an expression of some.
fn compared_column(clause: Clause) -> Option<i16> {
    let Shape::Operator(operator) = clause.expr().shape() else { return None };
    let sides = [(operator.left, operator.right), (operator.right, operator.left)];
    let is_parameter = |side: Expr| {
        let nodes = || side.nodes().take(MAX_NODES);
        nodes().any(Expr::is_statement_parameter) && nodes().all(|node| node.as_var().is_none())
    };
    sides.into_iter().find_map(|(side, other)| Some(side.as_var().filter(|_| is_parameter(other))?.column))
}

/// Whether the planner prefers to filter all rows in the query's order, because it expects to reach the limit soon.
fn scans_whole_table(root: Root, paths: &PathList) -> bool {
    let (Some(limit), Some(order), Some(cheapest)) = (root.limit(), root.order(), paths.cheapest()) else {
        return false;
    };
    let cost =
        |path: Path| path.startup_cost + (limit / path.rows).min(1.0) * (path.total_cost - path.startup_cost);
    let best =
        paths.iter().filter(|path| path.order() == Some(order)).min_by(|&a, &b| cost(a).total_cmp(&cost(b)));
    best.is_some_and(|best| {
        cost(best) < cheapest.total_cost
            && best
                .index_scan()
                .is_some_and(|scan| scan.clauses().all(|clause| compared_column(clause).is_none()))
    })
}
