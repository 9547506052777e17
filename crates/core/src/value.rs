//! Values as the core sees them, whatever their SQL type.

use crate::util::hash::{hash_bytes, hash_integer};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// A column of one table. The extension uses attribute numbers.
pub type ColumnId = i16;

/// The columns of a join key, in the order they are hashed.
pub type KeyColumns = SmallVec<[ColumnId; 4]>;

/// Wider values are not kept, as in ANALYZE.
pub const MAX_VALUE_BYTES: usize = 1024;

/// How a column's values are held, ordered and hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Kind {
    /// Whole numbers in their own order: integers, dates, timestamps, booleans.
    Integer,
    /// Floating-point numbers, held as `float_to_ordered` maps them.
    Float,
    /// Bytes that the host can place on the number line, and hash.
    Decimal,
    /// Bytes that are equal only if identical: text under a deterministic collation, uuid, bytea.
    Text,
    /// Bytes that only the host can compare or hash.
    Opaque,
}

impl Kind {
    pub fn is_held_as_integer(self) -> bool {
        matches!(self, Kind::Integer | Kind::Float)
    }

    /// Whether positions follow the values' order. Those of other kinds are mere labels.
    pub fn is_ordered(self) -> bool {
        matches!(self, Kind::Integer | Kind::Float | Kind::Decimal)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    Null,
    Integer(i64),
    Bytes(&'a [u8]),
    /// Not NULL, but wider than `MAX_VALUE_BYTES`.
    Omitted,
}

impl Value<'_> {
    /// The hash, for kinds that need no help from the host.
    #[inline]
    pub fn native_hash(self) -> Option<u64> {
        match self {
            Value::Integer(value) => Some(hash_integer(value)),
            Value::Bytes(bytes) => Some(hash_bytes(bytes)),
            Value::Null | Value::Omitted => None,
        }
    }

    /// The position, for kinds that need no help from the host.
    ///
    /// A position is the value itself for ordered kinds, and its hash for the others, so that one
    /// `ValueSet` describes ranges of numbers and lists of categories alike.
    #[inline]
    pub fn native_position(self, kind: Kind) -> Option<f64> {
        match self {
            Value::Integer(ordered) if kind == Kind::Float => {
                let value = ordered_to_float(ordered);
                Some(if value.is_nan() { f64::INFINITY } else { value })
            }
            Value::Integer(value) => Some(value as f64),
            other => other.native_hash().map(|hash| hash as f64),
        }
    }
}

/// Maps floats to integers in SQL's order: both zeros are one value, and so are all NaNs, the greatest.
pub fn float_to_ordered(value: f64) -> i64 {
    let canonical = if value.is_nan() { f64::NAN.abs() } else { value + 0.0 };
    flip_negative(canonical.to_bits() as i64)
}

pub fn ordered_to_float(ordered: i64) -> f64 {
    f64::from_bits(flip_negative(ordered) as u64)
}

fn flip_negative(bits: i64) -> i64 {
    if bits < 0 { bits ^ i64::MAX } else { bits }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ColumnInfo {
    pub id: ColumnId,
    pub kind: Kind,
}

/// One row of a table under analysis. A column is named by its index in the analysis's column list.
pub trait Row {
    fn value(&mut self, column: usize) -> Value<'_>;
    /// Equal values hash alike. NULL, and a value of a type without a hash function, have none.
    fn hash(&mut self, column: usize) -> Option<u64>;
    /// See `Value::native_position`. NULL, omitted and unhashable values have none.
    fn position(&mut self, column: usize) -> Option<f64>;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn floats_keep_their_sql_order() {
        let floats = [f64::NEG_INFINITY, -2.5, -1e-300, 0.0, 1e-300, 7.0, f64::INFINITY, f64::NAN];
        assert!(floats.map(float_to_ordered).is_sorted_by(|a, b| a < b));
        assert_eq!(float_to_ordered(-0.0), float_to_ordered(0.0));
        assert_eq!(float_to_ordered(-f64::NAN), float_to_ordered(f64::NAN));
        assert_eq!(ordered_to_float(float_to_ordered(-2.5)), -2.5);
    }
}
