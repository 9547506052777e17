//! The values behind the hashes that walks carry, since an index is searched by value.

use crate::pg::values::types::{Family, ValueType};
use cardest_core::util::hash::Map;
use cardest_core::value::Value;

/// A value that outlives the page or the dictionary that it came from.
#[derive(Clone)]
pub enum KeptValue {
    Bytes(Box<[u8]>),
    Other(Value<'static>),
}

impl From<Value<'_>> for KeptValue {
    fn from(value: Value) -> Self {
        match value {
            Value::Bytes(bytes) => Self::Bytes(bytes.into()),
            Value::Integer(integer) => Self::Other(Value::Integer(integer)),
            Value::Null => Self::Other(Value::Null),
            Value::Omitted => Self::Other(Value::Omitted),
        }
    }
}

impl KeptValue {
    pub fn value(&self) -> Value<'_> {
        match self {
            Self::Bytes(bytes) => Value::Bytes(bytes),
            Self::Other(value) => *value,
        }
    }
}

/// Kept by type family too, so that no collision hands one type's bytes to another's functions.
#[derive(Default)]
pub struct Values(Map<(u64, Family), KeptValue>);

impl Values {
    pub fn remember(&mut self, hash: u64, family: Family, value: impl FnOnce() -> KeptValue) {
        self.0.entry((hash, family)).or_insert_with(value);
    }

    pub fn get(&self, hash: u64, value_type: &ValueType) -> Option<Value<'_>> {
        self.0.get(&(hash, value_type.family())).map(KeptValue::value)
    }
}
