//! What an index could make of a restriction.

use crate::pg::nodes::expr::{Constant, Expr, Shape};
use crate::pg::planner::{Clause, Rel};
use crate::pg::storage::index::Index;
use smallvec::SmallVec;

/// A restriction that an index might apply.
pub(super) struct Restricted {
    pub clause: Clause,
    /// The column, or zero for an expression.
    pub column: i16,
    pub operand: Expr,
    /// The values that it must equal, if it is an equality or a list. One that is not a constant is `None`.
    pub values: Option<SmallVec<[Option<Constant>; 1]>>,
}

impl Restricted {
    pub fn all_of(rel: Rel) -> SmallVec<[Self; 4]> {
        rel.restrictions().filter_map(Self::new).collect()
    }

    pub fn new(clause: Clause) -> Option<Self> {
        let constant =
            |expr: Expr| if let Shape::Constant(constant) = expr.shape() { Some(constant) } else { None };
        let (operand, values) = match clause.expr().shape() {
            Shape::Operator(operator) => {
                let (indexed, other) = match clause.left_relids.is_null() {
                    true => (operator.right, operator.left),
                    false => (operator.left, operator.right),
                };
                if clause.sides().is_some() {
                    return None;
                }
                (indexed, clause.is_equality().then(|| smallvec::smallvec![constant(other)]))
            }
            Shape::Quantified { operator, is_any: true } => {
                let listed = if operator.is_equality() {
                    constant(operator.right).and_then(|array| array.elements())
                } else {
                    None
                };
                (operator.left, listed.map(|listed| listed.into_iter().map(Some).collect()))
            }
            Shape::Or(_) => {
                let (operand, values) = clause.expr().as_list()?;
                (operand, Some(values.into_iter().map(constant).collect()))
            }
            Shape::NullTest { argument, .. } | Shape::Not(argument) => (argument, None),
            Shape::Var(_) => (clause.expr(), None),
            _ => return None,
        };
        Some(Self { clause, column: operand.as_var().map_or(0, |var| var.column), operand, values })
    }

    pub fn is_on(&self, index: Index, position: usize) -> bool {
        index.column(position) == self.column
            && (self.column != 0 || index.has_expression(position, self.operand))
    }
}
