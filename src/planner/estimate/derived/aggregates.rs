//! GROUP BY and its aggregates, on a sheet.

use super::sheet::{Sheet, numbers};
use crate::pg::nodes::clauses::Aggregate;
use crate::pg::nodes::expr::Expr;
use crate::pg::values::numeric;
use crate::pg::values::types::ValueType;
use cardest_core::derive::{Groups, Order, Rows, Values};
use cardest_core::synopsis::NULL_CODE;
use cardest_core::value::Value;

/// An aggregate, and the column of its argument.
struct Call {
    expr: Expr,
    aggregate: Aggregate,
    argument: Option<usize>,
}

/// Leaves one row for each group of each of the `sets`, with the aggregates in `needed` where the sample can tell
/// them. `counted` is the number of groups, if it is known.
pub fn group(sheet: &mut Sheet, sets: &[Vec<Expr>], needed: &[Expr], counted: Option<f64>) -> Option<()> {
    /// As many as a cube of five columns has.
    const MAX_SETS: usize = 32;
    let keys: Option<Vec<Vec<usize>>> = sets.iter().map(|set| sheet.places(set)).collect();
    let Some(keys) = keys.filter(|keys| keys.len() <= MAX_SETS) else {
        sheet.has_skipped_step = true;
        return Some(());
    };
    // An aggregate without groups has a row even of no rows, which no sampled one can stand for.
    if sheet.rows.is_empty() && keys.iter().any(Vec::is_empty) {
        return None;
    }
    let mut calls: Vec<Call> = Vec::new();
    for expr in needed.iter().flat_map(|expr| expr.nodes()).filter(|node| node.is_aggregate()) {
        let Some(aggregate) = expr.aggregate().filter(|_| !calls.iter().any(|own| own.expr.equals(expr)))
        else {
            continue;
        };
        match aggregate.argument().map(|argument| sheet.place(argument)) {
            Some(None) => {}
            argument => calls.push(Call { expr, aggregate, argument: argument.flatten() }),
        }
    }
    let counted = counted.filter(|_| keys.len() == 1);
    let all: Vec<Groups> = keys.iter().map(|keys| Groups::new(&sheet.rows, keys, counted)).collect();
    let mut parts: Vec<Rows> = all.iter().map(|groups| groups.first_rows(None)).collect();
    for (part, own) in parts.iter_mut().zip(&keys) {
        for &other in keys.iter().flatten().filter(|key| !own.contains(key)) {
            part.columns[other].stored.codes.fill(NULL_CODE);
        }
    }
    let mut computed = Vec::new();
    // One sampled row can tell the extreme of a whole table, since it was chosen for that.
    let (are_complete, has_no_key) = (all.iter().all(Groups::are_complete), keys.iter().all(Vec::is_empty));
    let is_told = |call: &&Call| are_complete || has_no_key && matches!(call.aggregate, Aggregate::First(_));
    for call in calls.iter().filter(is_told) {
        let Some(columns) = all.iter().map(|groups| compute(sheet, groups, call)).collect::<Option<Vec<_>>>()
        else {
            continue;
        };
        computed.push((call.expr, columns[0].0));
        parts.iter_mut().zip(columns).for_each(|(part, column)| part.columns.push(column.1));
    }
    sheet.rows = Rows::concat(parts, numeric::position);
    sheet.holds.extend(computed);
    Some(())
}

fn compute(sheet: &Sheet, groups: &Groups, call: &Call) -> Option<(ValueType, Values)> {
    let Some(place) = call.argument else { return numbers(call.expr, &groups.sums(|_| 1.0)) };
    let (value_type, column) = (sheet.holds[place].1, sheet.rows.columns[place].to_column());
    let counts = || groups.sums(|row| f64::from(column.value(row) != Value::Null));
    let sums = || groups.sums(|row| value_type.position(column.value(row)).unwrap_or(f64::NAN));
    match call.aggregate {
        Aggregate::Count(_) => numbers(call.expr, &counts()),
        Aggregate::CountDistinct(_) => {
            numbers(call.expr, &groups.distinct_values(place)?).filter(|_| column.omitted_rows == 0)
        }
        Aggregate::Array(_) => None,
        _ if !value_type.kind.is_ordered() => None,
        Aggregate::Sum(_) => numbers(call.expr, &sums()),
        Aggregate::Mean(_) => numbers(
            call.expr,
            &sums().iter().zip(counts()).map(|(sum, count)| sum / count).collect::<Vec<_>>(),
        ),
        Aggregate::First(Order { is_descending, .. }) => {
            Some((value_type, groups.extremes(Order { column: place, is_descending })))
        }
    }
}
