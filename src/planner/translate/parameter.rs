//! Where the parameters of an expression come from: a subquery, or the row of an outer query.

use super::Translator;
use super::scalar::Scalar;
use crate::pg::nodes::expr::{Expr, Shape};
use crate::pg::planner::Root;
use cardest_core::tree::{Binding, Node, Parameter, ParameterValue, Project, Scan, Tree, Var};
use cardest_core::value::Value;
use std::rc::Rc;

/// The column of a subquery's result, under a range table index that no query has.
const RESULT: Var = Var { relation: 1 << 29, column: 1 };

impl Translator {
    /// `node` is a parameter, or the test of an IN.
    pub(super) fn parameter(self: &Rc<Self>, root: Root, node: Expr) -> Option<Parameter> {
        let of = |level: Root, binding| {
            Some(Parameter { source: self.select(level, RESULT.relation), column: RESULT, binding })
        };
        if let Shape::AnySubquery { test, plan } = node.shape() {
            let Shape::Operator(operator) = test.shape() else { return None };
            return operator.right.internal_parameter().and(of(root.subplan_root(plan)?, Binding::List));
        }
        let number = node.internal_parameter()?;
        match root.source_of_parameter(number) {
            Some((level, true)) => of(level, Binding::List),
            Some((level, false)) => self.aggregated_list(level).or_else(|| of(level, Binding::Value)),
            None => self.outer_row(root, number),
        }
    }

    /// `SELECT array_agg(...) FROM ...`, whose elements are the rows of its join.
    fn aggregated_list(self: &Rc<Self>, root: Root) -> Option<Parameter> {
        let query = root.query();
        let is_one_group = query.groupClause.is_null()
            && query.groupingSets.is_null()
            && query.havingQual.is_null()
            && !query.has_limit();
        let element = query.outputs().next().filter(|_| is_one_group)?.1.aggregated_element()?;
        let outputs = vec![(RESULT, Scalar::new(self, root, element).into_expr())];
        let source = Tree::new(Node::Project(Project { input: self.join(root).ok()?.tree.clone(), outputs }));
        Some(Parameter { source, column: RESULT, binding: Binding::AggregatedList })
    }

    /// A subquery in an expression is planned before the outer level has relations, so it sees no outer restriction.
    fn outer_row(self: &Rc<Self>, root: Root, number: i32) -> Option<Parameter> {
        let (outer, column) = root.outer_column(number)?;
        let scan = match outer.rel(column.relation) {
            Some(rel) => outer.is_plain_table(rel).then(|| self.scan(outer, rel, rel.restrictions()))?,
            None => Scan {
                table: self.tables.of_column(outer, column)?,
                conditions: Vec::new(),
                pages: 0.0,
                table_rows: 0.0,
                stock_rows: 0.0,
            },
        };
        Some(Parameter { source: Tree::new(Node::Scan(scan)), column, binding: Binding::OuterRow })
    }
}

/// What takes the place of `node` once its parameter has a value.
pub(super) fn bound(node: Expr, binding: Binding, value: &ParameterValue) -> Option<Expr> {
    let (value_type, mut values) =
        (super::data_type::value_type(&value.data_type), (0..value.rows).map(|row| value.values.value(row)));
    if let Shape::AnySubquery { test, .. } = node.shape() {
        let Shape::Operator(operator) = test.shape() else { return None };
        return Some(operator.with_any_of(operator.right.with_elements(false, values, &value_type)?));
    }
    match binding {
        Binding::AggregatedList if value.rows == 0 => Some(node.as_null()),
        Binding::List | Binding::AggregatedList => node.with_elements(true, values, &value_type),
        Binding::Value => node.with_value(values.next().unwrap_or(Value::Null), &value_type),
        Binding::OuterRow => None,
    }
}
