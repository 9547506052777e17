//! Bytes that a value must contain to pass a restriction. Searching for them is a thousand times faster
//! than running the restriction, so even a rare match can be counted exactly.

use crate::pg::nodes::expr::{Constant, Expr, Operator, Shape};
use crate::pg::values::types::ValueType;
use cardest_core::value::{Kind, Value};
use pgrx::pg_sys;

/// The bytes of a text constant, unless the collation lets other bytes equal them.
fn text_of(constant: &Constant, collation: pg_sys::Oid) -> Option<Vec<u8>> {
    constant.with_value(collation, |value_type, value| match value {
        Value::Bytes(bytes) if value_type.kind == Kind::Text => Some(bytes.to_vec()),
        _ => None,
    })
}

/// The bytes that an array has for an element.
fn bytes_of(element: &Constant, collation: pg_sys::Oid) -> Option<Vec<u8>> {
    let integer = |value_type: ValueType, value: Value| match (value_type.base, value) {
        (pg_sys::INT4OID, Value::Integer(number)) => Some((number as i32).to_ne_bytes().to_vec()),
        (pg_sys::INT8OID, Value::Integer(number)) => Some(number.to_ne_bytes().to_vec()),
        _ => None,
    };
    text_of(element, collation).or_else(|| element.with_value(collation, integer))
}

/// The words and prefixes that every match of a `tsquery` has. Its items lie in prefix order, before their text.
fn required_words(query: &[u8]) -> Option<Vec<Vec<u8>>> {
    const ITEM_BYTES: usize = 12;
    const OPERAND: u8 = 1;
    const AND: u8 = 2;
    const PHRASE: u8 = 4;
    let word_at = |at: usize| Some(u32::from_ne_bytes(*query.get(at..)?.first_chunk()?) as usize);
    let (text, mut pending, mut words) = (4 + ITEM_BYTES * word_at(0)?, vec![4], Vec::new());
    while let Some(item) = pending.pop().filter(|&item| item < text && cfg!(target_endian = "little")) {
        if *query.get(item)? == OPERAND {
            let (length, start) = (word_at(item + 8)? & 0xfff, text + (word_at(item + 8)? >> 12));
            words.push(query.get(start..start + length)?.to_vec());
        } else if [AND, PHRASE].contains(query.get(item + 1)?) {
            pending.extend([item + ITEM_BYTES, item + ITEM_BYTES * word_at(item + 4)?.max(1)]);
        }
    }
    Some(words)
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
        function @ (pg_sys::F_ARRAYCONTAINS | pg_sys::F_ARRAYOVERLAP) => {
            let elements =
                constant.elements().filter(|all| function == pg_sys::F_ARRAYCONTAINS || all.len() == 1);
            elements.iter().flatten().filter_map(|element| bytes_of(element, operator.collation)).collect()
        }
        pg_sys::F_TS_MATCH_VQ => {
            let words =
                |_, value: Value| if let Value::Bytes(query) = value { required_words(query) } else { None };
            constant.with_value(pg_sys::Oid::INVALID, words).unwrap_or_default()
        }
        _ => match like_pattern(&operator) {
            Some((pattern, false)) => {
                pattern.split(|byte| b"%_\\".contains(byte)).map(<[u8]>::to_vec).collect()
            }
            _ => Vec::new(),
        },
    }
}
