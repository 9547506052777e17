//! The columns of a synopsis that can still be used.

use super::descriptor::{ColumnMark, Descriptor, ExpressionMark};
use crate::pg::catalog::definitions;
use crate::pg::catalog::relation::{Column, Relation, RelationKind};
use crate::pg::catalog::table_expression::{Declaration, OwnedExpr};
use crate::pg::nodes::expr::Expr;
use crate::pg::values::types::ValueType;
use cardest_core::value::ColumnId;
use std::rc::Rc;

/// A column of a synopsis, with the type that its values have.
#[derive(Clone, Copy)]
pub struct SampledColumn {
    pub id: ColumnId,
    pub value_type: ValueType,
}

/// The sampled column behind each attribute number of a relation.
#[derive(Clone, Default)]
pub struct Columns(Rc<[Option<SampledColumn>]>);

impl Columns {
    /// A table's own columns, each under its number.
    pub fn of_table<'a>(columns: impl IntoIterator<Item = &'a Column>) -> Self {
        let sampled = |&Column { number, value_type }| (number, SampledColumn { id: number, value_type });
        columns.into_iter().map(sampled).collect()
    }

    pub fn get(&self, number: i16) -> Option<SampledColumn> {
        *self.0.get(usize::try_from(number).ok()?)?
    }

    pub fn iter(&self) -> impl Iterator<Item = (i16, SampledColumn)> {
        (0..).zip(self.0.iter()).filter_map(|(number, column)| Some((number, (*column)?)))
    }
}

impl FromIterator<(i16, SampledColumn)> for Columns {
    fn from_iter<I: IntoIterator<Item = (i16, SampledColumn)>>(columns: I) -> Self {
        let mut by_number = Vec::new();
        for (number, column) in columns {
            by_number.resize(by_number.len().max(number as usize + 1), None);
            by_number[number as usize] = Some(column);
        }
        Self(by_number.into())
    }
}

/// The columns of `relation` whose stored values are still valid.
pub fn valid_columns(relation: &Relation, descriptor: &Descriptor) -> Columns {
    let is_valid = |column: &Column| {
        descriptor.columns.contains(&ColumnMark::of(column))
            && has_same_type(relation, descriptor, column.number, column.value_type)
    };
    Columns::of_table(relation.columns().iter().filter(|column| is_valid(column)))
}

fn has_same_type(relation: &Relation, descriptor: &Descriptor, id: ColumnId, value_type: ValueType) -> bool {
    let stored = descriptor.addendum.type_definitions.iter().find(|stored| stored.0 == id);
    match stored {
        Some(stored) => definitions::of_type(value_type.base) == Some(stored.1),
        // Release 0.1.0 stored none. Only a table with storage keeps an attribute's type from being changed.
        None => relation.kind() == RelationKind::Table || definitions::of_type(value_type.base).is_none(),
    }
}

/// An expression of an index or a statistics object, whose values the analysis has computed. A value is
/// omitted where it was too wide, or where the expression failed.
pub struct StoredExpression {
    pub column: SampledColumn,
    /// The attribute numbers that it reads.
    pub inputs: Vec<i16>,
    tree: OwnedExpr,
}

impl StoredExpression {
    /// Folded as the planner's own index expressions are, with columns of range table index 1. It is valid
    /// for as long as `self` is, and must not be changed.
    pub fn expr(&self) -> Expr {
        self.tree.get()
    }
}

/// The expressions whose stored values are still valid, given the columns that are.
pub fn valid_expressions(
    relation: &Relation,
    descriptor: &Descriptor,
    columns: &Columns,
) -> Vec<StoredExpression> {
    if descriptor.addendum.expressions.is_empty() {
        return Vec::new();
    }
    let declarations = declarations(relation);
    let open = |mark: &ExpressionMark| {
        let is_current = mark.declarations.iter().any(|declaration| declarations.contains(declaration))
            && mark.inputs.iter().all(|&number| columns.get(number).is_some())
            && definitions::of_functions(&mark.functions) == mark.function_definitions;
        if !is_current {
            return None;
        }
        let tree = OwnedExpr::new(&mark.text)?;
        let value_type = ValueType::new(tree.get().type_oid(), tree.get().collation())?;
        let column = SampledColumn { id: mark.id, value_type };
        has_same_type(relation, descriptor, mark.id, value_type).then(|| StoredExpression {
            column,
            inputs: mark.inputs.clone(),
            tree,
        })
    };
    descriptor.addendum.expressions.iter().filter_map(open).collect()
}

pub fn declarations(relation: &Relation) -> Vec<u64> {
    Declaration::all_of(relation).iter().map(Declaration::fingerprint).collect()
}
