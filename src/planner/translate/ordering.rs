//! Where a constant falls among a column's sorted values, exactly as the type's own operators have it.

use crate::pg::values::numeric;
use cardest_core::filter::CodeSet;
use cardest_core::synopsis::Column;
use cardest_core::value::{Kind, Value, ordered_to_float};
use std::cmp::Ordering;
use std::ops::Range;

/// Beyond this, one float stands for several integers.
const EXACT_INTEGERS: u64 = 1 << f64::MANTISSA_DIGITS;

/// The codes of the values that are less than a constant, and of those that equal it.
pub struct Split {
    pub less: CodeSet,
    pub equal: CodeSet,
    /// Whether sketches, which know values by position alone, can tell the constant from its neighbours.
    pub is_distinct: bool,
}

pub fn split(column: &Column, sought: Value) -> Split {
    let dictionary = &column.dictionary;
    let (equal, is_distinct) = match sought {
        Value::Bytes(sought) if column.kind == Kind::Decimal => return split_decimals(column, sought),
        Value::Integer(sought) => (
            dictionary.codes_of_integer(sought),
            column.kind == Kind::Float || sought.unsigned_abs() < EXACT_INTEGERS,
        ),
        _ => {
            let order = |value: Value| bytes_of(value).cmp(bytes_of(sought));
            (between(column, |value| order(value).is_lt(), |value| order(value).is_le()), true)
        }
    };
    Split { less: CodeSet::range(1..equal.start), equal: CodeSet::range(equal), is_distinct }
}

/// Decimals are sorted by their nearest float, so those within its rounding error are compared one by one.
fn split_decimals(column: &Column, sought: &[u8]) -> Split {
    /// Several roundings go into a position.
    const ERROR: f64 = 1e-13;
    let (centre, position) = (numeric::position(sought), |value: Value| numeric::position(bytes_of(value)));
    // Far from one, powers of the base overflow and underflow before the value does.
    let (low, high) = match centre.abs() {
        0.0..1e-280 => (-1e-270, 1e-270),
        1e280.. => (
            1e270f64.copysign(centre).min(centre * f64::INFINITY),
            1e270f64.copysign(centre).max(centre * f64::INFINITY),
        ),
        size => (centre - ERROR * size, centre + ERROR * size),
    };
    let near = between(column, |value| position(value) < low, |value| position(value) <= high);
    let (mut less, mut equal, mut is_distinct) = (Vec::new(), Vec::new(), numeric::has_own_position(sought));
    less.push(1..near.start);
    for code in near {
        let order = numeric::compare(bytes_of(column.dictionary.value(code)), sought);
        is_distinct &= order.is_eq();
        match order {
            Ordering::Less => less.push(code..code + 1),
            Ordering::Equal => equal.push(code..code + 1),
            Ordering::Greater => {}
        }
    }
    Split { less: CodeSet::from_ranges(less), equal: CodeSet::from_ranges(equal), is_distinct }
}

fn between(
    column: &Column,
    is_before: impl Fn(Value) -> bool,
    is_not_after: impl Fn(Value) -> bool,
) -> Range<u32> {
    column.dictionary.partition_point(is_before)..column.dictionary.partition_point(is_not_after)
}

fn bytes_of(value: Value<'_>) -> &[u8] {
    if let Value::Bytes(bytes) = value { bytes } else { &[] }
}

/// Whether comparing the positions of two such columns is comparing their values.
pub fn has_exact_positions(column: &Column) -> bool {
    let dictionary = &column.dictionary;
    let mut integers = (1..=dictionary.len()).filter_map(|code| dictionary.integer(code));
    match column.kind {
        // Only the ends of the range, which stand for the infinities, may be larger.
        Kind::Integer => {
            let mut finite = integers.filter(|value| ![i64::MIN, i64::MAX].contains(value));
            [finite.next(), finite.next_back()]
                .into_iter()
                .flatten()
                .all(|end| end.unsigned_abs() < EXACT_INTEGERS)
        }
        Kind::Float => integers.next_back().is_none_or(|greatest| !ordered_to_float(greatest).is_nan()),
        Kind::Decimal => {
            column.omitted_rows == 0
                && (1..=dictionary.len())
                    .all(|code| numeric::has_own_position(bytes_of(dictionary.value(code))))
        }
        Kind::Text | Kind::Opaque => true,
    }
}
