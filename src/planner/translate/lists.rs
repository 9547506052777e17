//! VALUES, `unnest` and the like, as small whole tables.

use super::scalar::fold;
use crate::pg::calls::{Call, List};
use crate::pg::nodes::expr::Expr;
use crate::pg::planner::{Rel, Root};
use crate::pg::values::numeric;
use crate::pg::values::types::ValueType;
use cardest_core::build::ColumnBuffer;
use cardest_core::derive::{Rows, Values};
use cardest_core::heuristics::derived::MAX_LIST_ROWS;
use cardest_core::tree::{Column, Constants, Var};
use cardest_core::value::{Kind, Value};
use pgrx::pg_sys::{self, Oid};
use std::rc::Rc;

/// An element takes two bytes at least, so this bounds the work of unpacking.
const MAX_ARGUMENT_BYTES: usize = 64 * MAX_LIST_ROWS;

type Unpacked = (ValueType, ColumnBuffer);

/// What a SELECT without FROM starts from.
pub struct OneRow;

impl Constants for OneRow {
    fn rows(&self) -> Option<(Vec<Column>, Rows)> {
        Some((Vec::new(), Rows::exact(Vec::new(), 1)))
    }
}

pub struct Listed {
    pub root: Root,
    pub rel: Rel,
}

impl Constants for Listed {
    fn rows(&self) -> Option<(Vec<Column>, Rows)> {
        let Self { root, rel } = *self;
        let (listed, rows) = match root.listed(rel)? {
            List::Values(rows) if rows.len() <= MAX_LIST_ROWS => {
                let used = rel.used_columns();
                let column = |position: usize| {
                    used.contains(&(position as i16 + 1)).then(|| of_values(root, &rows, position))?
                };
                ((0..rows.first()?.len()).map(column).collect(), rows.len())
            }
            List::Values(_) => return None,
            List::Calls { calls, is_numbered } => of_calls(calls, is_numbered)?,
        };
        let (mut columns, mut values) = (Vec::new(), Vec::new());
        for (number, (value_type, buffer)) in
            (1..).zip(listed).filter_map(|(number, unpacked)| Some((number, unpacked?)))
        {
            columns.push(Column::new(Var { relation: rel.index(), column: number }, Rc::new(value_type)));
            values.push(Values::new(value_type.kind, &buffer, numeric::position));
        }
        Some((columns, Rows::exact(values, rows)))
    }
}

fn of_values(root: Root, rows: &[Vec<Expr>], position: usize) -> Option<Unpacked> {
    let value_type = ValueType::new(rows[0][position].type_oid(), rows[0][position].collation())?;
    let mut buffer = ColumnBuffer::new(value_type.kind);
    for row in rows {
        let constant = row[position].as_constant().or_else(|| fold(root, row[position])?.as_constant())?;
        constant.with_value(value_type.collation, |constant_type, value| {
            (constant_type.kind == value_type.kind).then(|| buffer.push(value))
        })?;
    }
    Some((value_type, buffer))
}

fn of_calls(calls: Vec<Call>, is_numbered: bool) -> Option<(Vec<Option<Unpacked>>, usize)> {
    let mut columns = Vec::new();
    for call in calls {
        columns.extend(is_small(&call).then(|| call.run())??);
    }
    let rows = columns.iter().map(|column| column.1.rows()).max().filter(|&rows| rows <= MAX_LIST_ROWS)?;
    // The shorter results of several functions end in NULLs.
    columns.iter_mut().for_each(|(_, buffer)| (buffer.rows()..rows).for_each(|_| buffer.push(Value::Null)));
    if is_numbered {
        let mut numbers = ColumnBuffer::new(Kind::Integer);
        (1..=rows as i64).for_each(|number| numbers.push(Value::Integer(number)));
        columns.push((ValueType::new(pg_sys::INT8OID, Oid::INVALID)?, numbers));
    }
    Some((columns.into_iter().map(Some).collect(), rows))
}

/// Every other function that may be called in FROM only unpacks its argument.
fn is_small(call: &Call) -> bool {
    match call.name.as_str() {
        "generate_series" => series_length(&call.arguments).is_some_and(|rows| rows <= MAX_LIST_ROWS as f64),
        _ => {
            call.arguments.iter().map(|argument| argument.constant_bytes()).sum::<usize>()
                <= MAX_ARGUMENT_BYTES
        }
    }
}

/// At least the rows of a series. `None` for one that may never end.
fn series_length(arguments: &[Expr]) -> Option<f64> {
    /// The shortest that a day and a month can be.
    const DAY_MICROS: f64 = 22.0 * 3600e6;
    const MONTH_MICROS: f64 = 28.0 * DAY_MICROS;
    let number = |value_type: ValueType, value: Value| match value {
        Value::Bytes(bytes) if value_type.base == pg_sys::INTERVALOID => {
            let part = |at: usize| Some(f64::from(i32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?)));
            let parts = [
                i64::from_ne_bytes(*bytes.first_chunk()?) as f64,
                part(8)? * DAY_MICROS,
                part(12)? * MONTH_MICROS,
            ];
            (parts.iter().all(|&part| part >= 0.0) || parts.iter().all(|&part| part <= 0.0))
                .then(|| parts.iter().sum())
        }
        _ => value_type.position(value).filter(|_| value_type.kind.is_ordered()),
    };
    let argument = |position: usize| arguments.get(position)?.as_constant()?.with_value(Oid::INVALID, number);
    let (first, last, step) =
        (argument(0)?, argument(1)?, if arguments.len() > 2 { argument(2)? } else { 1.0 });
    // Large ends lose their last digits as floats.
    Some(((last - first).abs() + f64::EPSILON * first.abs().max(last.abs())) / step.abs())
        .filter(|rows| rows.is_finite())
}
