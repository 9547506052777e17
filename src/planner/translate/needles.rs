//! Bytes that a value must contain to pass a restriction. Searching for them is a thousand times faster
//! than running the restriction, so even a rare match can be counted exactly.

use crate::pg::expr::{Constant, Expr, Operator, Shape};
use cardest_core::value::{Kind, Value};
use pgrx::pg_sys;

/// The bytes of a text constant, unless the collation lets other bytes equal them.
fn text_of(constant: &Constant, collation: pg_sys::Oid) -> Option<Vec<u8>> {
    constant.with_value(collation, |value_type, value| match value {
        Value::Bytes(bytes) if value_type.kind == Kind::Text => Some(bytes.to_vec()),
        _ => None,
    })
}

/// The pattern of `LIKE` or `NOT LIKE`, and whether it is the latter.
pub fn like_pattern(operator: &Operator) -> Option<(Vec<u8>, bool)> {
    let Shape::Constant(pattern) = operator.right.shape() else { return None };
    let is_negated = match operator.function() {
        pg_sys::F_TEXTLIKE | pg_sys::F_BPCHARLIKE => false,
        pg_sys::F_TEXTNLIKE | pg_sys::F_BPCHARNLIKE => true,
        _ => return None,
    };
    Some((text_of(&pattern, operator.collation)?, is_negated))
}

pub fn of(expr: Expr) -> Vec<Vec<u8>> {
    let Shape::Operator(operator) = expr.shape() else { return Vec::new() };
    let (Some(_), Shape::Constant(constant)) = (operator.left.as_var(), operator.right.shape()) else {
        return Vec::new();
    };
    match operator.function() {
        pg_sys::F_JSONB_CONTAINS => constant.json_strings(),
        pg_sys::F_JSONB_EXISTS => text_of(&constant, pg_sys::Oid::INVALID).into_iter().collect(),
        pg_sys::F_ARRAYCONTAINS => constant
            .elements()
            .iter()
            .flatten()
            .filter_map(|element| text_of(element, operator.collation))
            .collect(),
        _ => match like_pattern(&operator) {
            Some((pattern, false)) => {
                pattern.split(|byte| b"%_\\".contains(byte)).map(<[u8]>::to_vec).collect()
            }
            _ => Vec::new(),
        },
    }
}
