//! Weighted rows whose columns hold expressions of one query level, to which further ones can be added.

use super::Output;
use crate::pg::calls::MAX_NODES;
use crate::pg::calls::Outcome;
use crate::pg::catalog::relation::Column;
use crate::pg::nodes::clauses::Ranking;
use crate::pg::nodes::expr::{Expr, Var};
use crate::pg::planner::Root;
use crate::pg::values::numeric;
use crate::pg::values::types::ValueType;
use crate::planner::translate::evaluation::{evaluator, folded};
use crate::store::synopsis::SampledColumn;
use cardest_core::build::ColumnBuffer;
use cardest_core::derive::{Groups, Order, Rows, Values};
use cardest_core::util::memo::name_of;
use cardest_core::util::recent::recent_if_named;
use cardest_core::value::{Kind, Value, float_to_ordered};
use std::rc::Rc;

/// A range table index that no query has, under which expressions read the sheet's columns.
const SHEET: usize = 1 << 30;
/// A more expensive expression, in calls of a simple operator, is not run on every row.
const MAX_COST: f64 = 50.0;

pub struct Sheet {
    pub root: Root,
    /// For each column of `rows`.
    pub holds: Vec<(Expr, ValueType)>,
    pub rows: Rows,
    /// Whether the rows rest on a restriction that could not be run.
    pub is_guessed: bool,
    /// Whether a clause could not be applied, so that the rows are too many.
    pub has_skipped_step: bool,
}

impl Sheet {
    pub fn add(&mut self, expr: Expr, value_type: ValueType, values: Values) -> usize {
        self.holds.push((expr, value_type));
        self.rows.columns.push(values);
        self.holds.len() - 1
    }

    /// The column that holds `expr`, which is computed from the others if need be.
    pub fn place(&mut self, expr: Expr) -> Option<usize> {
        if let Some(place) =
            self.holds.iter().position(|own| own.0.equals(expr.stripped()) || own.0.equals(expr))
        {
            return Some(place);
        }
        if expr.nodes().nth(MAX_NODES).is_some() {
            return None;
        }
        let pair = |(column, own): (i16, &(Expr, ValueType))| {
            (own.0, own.0.as_column(Var { relation: SHEET, column }))
        };
        let own = folded(self.root, expr.replacing(&(1..).zip(&self.holds).map(pair).collect::<Vec<_>>()))?;
        let inputs = own.inputs().filter(|inputs| inputs.iter().all(|var| var.relation == SHEET))?;
        let places: Vec<usize> = inputs.iter().map(|var| var.column as usize - 1).collect();
        let sampled: Vec<_> =
            places.iter().map(|&place| SampledColumn { id: 0, value_type: self.holds[place].1 }).collect();
        let columns: Vec<_> = places.iter().map(|&place| self.rows.columns[place].to_column()).collect();
        if columns.iter().any(|column| column.omitted_rows > 0) || self.root.relative_cost(own) > MAX_COST {
            return None;
        }
        let (mut evaluator, value_type) =
            (evaluator(own, &inputs, &sampled)?, ValueType::new(expr.type_oid(), expr.collation())?);
        let compute = || {
            let (mut results, mut values) = (ColumnBuffer::new(value_type.kind), Vec::new());
            for row in 0..self.rows.len() {
                values.clear();
                values.extend(columns.iter().map(|column| column.value(row)));
                match evaluator.compute(&values, &value_type, |value| results.push(value)) {
                    Outcome::Value(()) => {}
                    Outcome::Failed => results.push(Value::Null),
                    Outcome::Abandoned => return None,
                }
            }
            Some((
                Values::new(value_type.kind, &results, numeric::position),
                2 * results.bytes() + 4 * results.rows(),
            ))
        };
        let read = places.iter().map(|&place| self.rows.columns[place].name());
        let name = own.name().map(|name| name_of(read.chain([name, self.rows.len() as u64])));
        let values = Rc::unwrap_or_clone(recent_if_named(name, compute)?);
        Some(self.add(expr, value_type, values))
    }

    pub fn places(&mut self, exprs: &[Expr]) -> Option<Vec<usize>> {
        exprs.iter().map(|&expr| self.place(expr)).collect()
    }

    /// Text is taken in the order of its bytes, which is near enough to any collation's.
    pub fn order(&mut self, order: Order<Expr>) -> Option<Order> {
        let column = self.place(order.column).filter(|&place| self.holds[place].1.kind != Kind::Opaque)?;
        Some(Order { column, is_descending: order.is_descending })
    }

    pub fn retain(&mut self, condition: Expr) {
        let Some(place) = self.place(condition) else {
            self.has_skipped_step = true;
            return;
        };
        let passes = self.rows.columns[place].to_column();
        self.rows.retain(|row| passes.value(row) == Value::Integer(1));
    }

    /// Adds the column of a window's `call`.
    pub fn rank(&mut self, call: Expr, ranking: &Ranking) {
        let order = ranking.order.and_then(|order| self.order(order));
        let Some(keys) = self.places(&ranking.partition_by) else { return };
        let ranks;
        (self.rows, ranks) = Groups::new(&self.rows, &keys, None).ranked(order);
        if let Some((value_type, values)) = numbers(call, &ranks) {
            self.add(call, value_type, values);
        }
        if let Some(last) = ranking.last_rank {
            self.rows.retain(|row| ranks[row] <= last);
        }
    }

    pub fn into_output(mut self, outputs: &[(i16, Expr)]) -> Output {
        let (mut columns, mut values) = (Vec::new(), Vec::new());
        for &(number, expr) in outputs {
            if let Some(place) = self.place(expr) {
                columns.push(Column { number, value_type: self.holds[place].1 });
                values.push(self.rows.columns[place].clone());
            }
        }
        let rows = Rows { columns: values, group_weights: Vec::new(), ..self.rows };
        Output { columns, rows, is_guessed: self.is_guessed || self.has_skipped_step }
    }
}

/// A column of the type of `expr`, if that is a number's. NaN stands for NULL.
pub fn numbers(expr: Expr, numbers: &[f64]) -> Option<(ValueType, Values)> {
    let value_type = ValueType::new(expr.type_oid(), expr.collation()).filter(|own| own.kind.is_ordered())?;
    let mut buffer = ColumnBuffer::new(value_type.kind);
    for &number in numbers {
        match value_type.kind {
            _ if !number.is_finite() => buffer.push(Value::Null),
            Kind::Integer => buffer.push(Value::Integer(number.round() as i64)),
            Kind::Float => buffer.push(Value::Integer(float_to_ordered(number))),
            _ => buffer.push(Value::Bytes(&numeric::from_float(number))),
        }
    }
    Some((value_type, Values::new(value_type.kind, &buffer, numeric::position)))
}
