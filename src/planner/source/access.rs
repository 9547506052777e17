//! Chooses the index that finds a relation's rows, given its restrictions and some known columns.

use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::errors::guard::sandboxed;
use crate::pg::nodes::expr::{Constant, Expr, Shape};
use crate::pg::planner::{Clause, Rel, Root};
use crate::pg::storage::index::{Address, Comparison, Index};
use crate::pg::values::types::ValueType;
use cardest_core::methods::walk::KeptValue;
use cardest_core::tree::Strategy;
use cardest_core::value::{ColumnId, KeyColumns, Value};

/// Each combination of listed constants is a descent of its own.
const MAX_DESCENTS: usize = 32;

/// What one index column is compared with.
pub enum Operands {
    /// The value that a walk brings for this column.
    Joined(Column),
    AnyOf(Vec<(KeptValue, ValueType)>),
}

/// Every key narrows the stretch of the index that is read, so each entry read is one that is returned.
pub struct Access {
    pub index: Index,
    pub keys: Vec<(Comparison, Operands)>,
    /// The fraction of the table that the constants leave, by PostgreSQL's statistics.
    pub selectivity: f64,
}

impl Access {
    /// `restrictions` have their parameters folded.
    pub fn new(root: Root, index: Index, restrictions: &[(Clause, Expr)], known: &[Column]) -> Self {
        let (mut keys, mut clauses, mut descents) = (Vec::new(), Vec::new(), 1);
        for position in 0..index.key_columns() {
            let joined = known.iter().find(|column| column.number == index.column(position));
            if let Some((column, equality)) =
                joined.and_then(|c| Some((c, index.equality(position, &c.value_type)?)))
            {
                keys.push((equality, Operands::Joined(*column)));
                continue;
            }
            let mut usable: Vec<_> = (restrictions.iter())
                .filter_map(|&(clause, expr)| Some((clause, constant_comparison(index, position, expr)?)))
                .filter(|(_, (_, constants))| descents * constants.len() <= MAX_DESCENTS)
                .collect();
            let mut take = |strategies: &[Strategy]| {
                let found =
                    usable.iter().position(|(_, (comparison, _))| strategies.contains(&comparison.strategy));
                let Some((clause, (comparison, constants))) = found.map(|at| usable.remove(at)) else {
                    return false;
                };
                descents *= constants.len();
                clauses.push(clause);
                keys.push((comparison, Operands::AnyOf(constants)));
                true
            };
            if !take(&[Strategy::Equal]) {
                take(&[Strategy::Greater, Strategy::GreaterOrEqual]);
                take(&[Strategy::Less, Strategy::LessOrEqual]);
                break;
            }
        }
        Self { index, keys, selectivity: root.stock_selectivity(&clauses) }
    }

    pub fn is_narrowed(&self) -> bool {
        !self.keys.is_empty()
    }

    /// Whether the entries come in the order of a key column, because those before it have one value.
    pub fn is_ordered_by(&self, position: usize) -> bool {
        let fixed =
            self.keys.iter().filter(|key| key.0.strategy == Strategy::Equal && key.0.position < position);
        fixed.count() == position && self.descents() == 1
    }

    /// The first `limit` entries, given the value of each joined column. `None` if one is not at hand.
    pub fn entries<'a>(
        &'a self,
        table: &Relation,
        joined: impl Fn(&Column) -> Option<Value<'a>>,
        limit: usize,
        is_backward: bool,
    ) -> Option<Vec<Address>> {
        let mut found = Vec::new();
        for descent in 0..self.descents() {
            let mut choices = descent;
            let keys = self.keys.iter().map(|(comparison, operands)| match operands {
                Operands::Joined(column) => Some((*comparison, joined(column)?, &column.value_type)),
                Operands::AnyOf(constants) => {
                    let (chosen, value_type) = &constants[choices % constants.len()];
                    choices /= constants.len();
                    Some((*comparison, chosen.value(), value_type))
                }
            });
            let keys: Vec<_> = keys.collect::<Option<_>>()?;
            found.extend(sandboxed(|| self.index.entries(table, &keys, limit - found.len(), is_backward))??);
        }
        Some(found)
    }

    /// The known columns that the index looks up.
    pub fn joined_columns(&self) -> KeyColumns {
        let joined = |(_, operands): &(Comparison, Operands)| -> Option<ColumnId> {
            if let Operands::Joined(column) = operands { Some(column.number) } else { None }
        };
        self.keys.iter().filter_map(joined).collect()
    }

    pub fn descents(&self) -> usize {
        let choices = |operands: &Operands| if let Operands::AnyOf(list) = operands { list.len() } else { 1 };
        self.keys.iter().map(|key| choices(&key.1)).product()
    }

    pub fn entries_per_page(&self) -> usize {
        ((self.index.tuples / f64::from(self.index.pages.max(1))) as usize).max(1)
    }

    /// The entries that one lookup is expected to read, if the joined columns have `keys` values.
    pub fn expected_entries(&self, rel: Rel, keys: f64) -> f64 {
        (rel.tuples * self.selectivity).min(self.index.tuples) / keys
    }
}

/// The B-trees that hold every row that passes the relation's restrictions.
pub fn usable_indexes(rel: Rel) -> impl Iterator<Item = Index> {
    Index::btrees(rel).filter(|index| index.has_all_passing_rows())
}

/// `column < constant` and the like, or `column IN (constants)`.
fn constant_comparison(
    index: Index,
    position: usize,
    expr: Expr,
) -> Option<(Comparison, Vec<(KeptValue, ValueType)>)> {
    let (operator, is_list) = match expr.shape() {
        Shape::Operator(operator) => (operator, false),
        Shape::Quantified { operator, is_any: true } => (operator, true),
        _ => return None,
    };
    let (comparison, other) = index.restriction(position, operator)?;
    let Shape::Constant(constant) = other.shape() else { return None };
    let constants = match is_list {
        false => vec![constant],
        true if other == operator.right && comparison.strategy == Strategy::Equal => {
            constant.elements().filter(|list| list.len() <= MAX_DESCENTS)?
        }
        true => return None,
    };
    let keep = |constant: &Constant| {
        constant.with_value(operator.collation, |value_type, value| {
            (value != Value::Omitted).then(|| (value.into(), value_type))
        })
    };
    Some((comparison, constants.iter().map(keep).collect::<Option<_>>()?))
}
