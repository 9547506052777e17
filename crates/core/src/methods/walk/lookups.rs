//! What a walk needs from a table's live indexes.

use super::{Fetched, Key, SampledRows, Spent, Steps};
use crate::util::hash::Map;
use crate::value::{ColumnId, Value};
use std::ops::Range;

/// Entries by key, and rows by entry. Each is read once, and paid for in steps.
pub trait IndexLookups {
    /// The entries that a lookup is expected to read when `known` columns have values, if an index serves it.
    fn expected_entries(&mut self, known: &[ColumnId], sampled: &SampledRows) -> Option<f64>;

    /// `None` if no index serves the key, one of its values is not at hand, or it has too many rows.
    fn look_up(
        &mut self,
        key: &Key,
        sampled: &SampledRows,
        values: &KeyValues,
        steps: &mut Steps,
    ) -> Result<Option<Found>, Spent>;

    /// The row of an entry. A test that cannot be run lowers its weight by the stock selectivity.
    fn fetch(
        &mut self,
        entry: usize,
        values: &mut KeyValues,
        steps: &mut Steps,
    ) -> Result<Option<Fetched>, Spent>;

    /// The hash and the position of a joined column in a fetched row.
    fn cell(&self, row: u64, column: ColumnId) -> (Option<u64>, f64);
}

#[derive(Clone)]
pub struct Found {
    pub entries: Range<usize>,
    pub is_cut_short: bool,
    pub runs_every_test: bool,
}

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

/// The values behind the hashes that walks carry, since an index is searched by value.
/// They are kept by type family too, so that no collision hands one type's bytes to another's functions.
#[derive(Default)]
pub struct KeyValues(Map<(u64, u64), KeptValue>);

impl KeyValues {
    pub fn remember(&mut self, hash: u64, family: u64, value: impl FnOnce() -> KeptValue) {
        self.0.entry((hash, family)).or_insert_with(value);
    }

    pub fn get(&self, hash: u64, family: u64) -> Option<Value<'_>> {
        self.0.get(&(hash, family)).map(KeptValue::value)
    }
}
