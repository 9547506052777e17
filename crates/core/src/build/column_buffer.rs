//! The values of one column while rows are still being chosen, packed end to end.

use crate::synopsis::{NULL_CODE, StoredColumn, StoredValues};
use crate::util::byte_sort::sort_by_bytes;
use crate::value::{Kind, MAX_VALUE_BYTES, Value};
use hashbrown::HashTable;
use serde::{Deserialize, Serialize};
use std::hash::{BuildHasher, BuildHasherDefault};

const NULL_TAG: u8 = 0xff;
const OMITTED_TAG: u8 = 0xfe;
/// Two bytes of length follow. A smaller tag is itself the length.
const LONG_TAG: u8 = 0xfd;

#[derive(Serialize, Deserialize)]
pub struct ColumnBuffer {
    kind: Kind,
    packed: Vec<u8>,
    rows: usize,
}

impl ColumnBuffer {
    pub fn new(kind: Kind) -> Self {
        Self { kind, packed: Vec::new(), rows: 0 }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn bytes(&self) -> usize {
        self.packed.len()
    }

    pub fn bytes_for(value: Value) -> usize {
        1 + match value {
            Value::Null | Value::Omitted => 0,
            Value::Integer(value) => fold_sign(value).1,
            Value::Bytes(bytes) => bytes.len(),
        }
    }

    #[inline]
    pub fn push(&mut self, value: Value) {
        self.rows += 1;
        match value {
            Value::Null => self.packed.push(NULL_TAG),
            Value::Integer(value) => {
                let (folded, length) = fold_sign(value);
                let mut tagged = [length as u8; 9];
                tagged[1..].copy_from_slice(&folded.to_le_bytes());
                // A copy of fixed size, then a cut, is faster than a copy of varying size.
                self.packed.extend_from_slice(&tagged);
                self.packed.truncate(self.packed.len() - 8 + length);
            }
            Value::Bytes(bytes) if bytes.len() <= MAX_VALUE_BYTES => {
                self.packed.push(bytes.len().min(LONG_TAG.into()) as u8);
                if bytes.len() >= LONG_TAG.into() {
                    self.packed.extend((bytes.len() as u16).to_le_bytes());
                }
                self.packed.extend_from_slice(bytes);
            }
            Value::Bytes(_) | Value::Omitted => self.packed.push(OMITTED_TAG),
        }
    }

    /// The value that starts at `offset`, and where the next one starts.
    #[inline]
    fn read(&self, offset: usize) -> (Value<'_>, usize) {
        let (start, length) = match self.packed[offset] {
            NULL_TAG => return (Value::Null, offset + 1),
            OMITTED_TAG => return (Value::Omitted, offset + 1),
            LONG_TAG => {
                (offset + 3, u16::from_le_bytes([self.packed[offset + 1], self.packed[offset + 2]]).into())
            }
            length => (offset + 1, usize::from(length)),
        };
        let bytes = &self.packed[start..start + length];
        if !self.kind.is_held_as_integer() {
            return (Value::Bytes(bytes), start + length);
        }
        let folded = match self.packed[start..].first_chunk() {
            Some(word) => u64::from_le_bytes(*word) & ((1u128 << (8 * length)) - 1) as u64,
            None => bytes.iter().rev().fold(0u64, |folded, &byte| folded << 8 | u64::from(byte)),
        };
        (Value::Integer((folded >> 1) as i64 ^ -((folded & 1) as i64)), start + length)
    }

    pub fn values(&self) -> impl Iterator<Item = Value<'_>> {
        let mut offset = 0;
        (0..self.rows).map(move |_| {
            let value;
            (value, offset) = self.read(offset);
            value
        })
    }

    /// Moves the rows out.
    pub(super) fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.kind))
    }

    pub(super) fn append(&mut self, other: Self) {
        self.packed.extend(other.packed);
        self.rows += other.rows;
    }

    pub fn retain(&mut self, keep: &[bool]) {
        let (mut from, mut to) = (0, 0);
        for run in keep.chunk_by(|a, b| a == b) {
            let next = run.iter().fold(from, |offset, _| self.read(offset).1);
            if run[0] {
                self.packed.copy_within(from..next, to);
                to += next - from;
            }
            from = next;
        }
        self.packed.truncate(to);
        self.rows = keep.iter().filter(|&&kept| kept).count();
    }

    /// Sorts the distinct values into a dictionary. `position` places decimals.
    pub fn to_stored(&self, position: impl Fn(&[u8]) -> f64) -> StoredColumn {
        let mut values = StoredValues::default();
        if self.kind.is_held_as_integer() {
            if let Some(stored) = self.encode_dense() {
                return stored;
            }
            let integer = |value| if let Value::Integer(value) = value { Some(value) } else { None };
            let (integers, codes) = self.encode(integer, |distinct| distinct.sort_unstable());
            values.integers = integers;
            return StoredColumn { values, codes };
        }
        let bytes = |value| if let Value::Bytes(bytes) = value { Some(bytes) } else { None };
        let (distinct, codes) = self.encode(bytes, |distinct| {
            sort_by_bytes(distinct);
            if self.kind == Kind::Decimal {
                distinct.sort_by_cached_key(|value| crate::value::float_to_ordered(position(value.0)));
            }
        });
        values.lengths = distinct.iter().map(|value| value.len() as u32).collect();
        values.bytes = distinct.concat();
        StoredColumn { values, codes }
    }

    /// Integers that lie close together, as ids and dates do, are sorted and ranked by a bitmap.
    fn encode_dense(&self) -> Option<StoredColumn> {
        let integers = || {
            self.values()
                .filter_map(|value| if let Value::Integer(value) = value { Some(value) } else { None })
        };
        let (least, greatest) = integers()
            .fold((i64::MAX, i64::MIN), |(least, greatest), value| (least.min(value), greatest.max(value)));
        // A word and its rank for each row are no more than the hash table would take.
        let words =
            greatest.checked_sub(least).filter(|&span| span >= 0 && span / 64 <= self.rows as i64)? / 64 + 1;
        let position = |value: i64| (((value - least) / 64) as usize, 1u64 << ((value - least) % 64));
        let mut present = vec![0u64; words as usize];
        integers().map(position).for_each(|(word, bit)| present[word] |= bit);
        let (mut values, mut first_codes) = (StoredValues::default(), Vec::with_capacity(present.len()));
        for (word, mut bits) in (0..).zip(present.iter().copied()) {
            first_codes.push(values.integers.len() as u32 + 1);
            while bits != 0 {
                values.integers.push(least + 64 * word + i64::from(bits.trailing_zeros()));
                bits &= bits - 1;
            }
        }
        let code = |value| match value {
            Value::Integer(value) => {
                let (word, bit) = position(value);
                first_codes[word] + (present[word] & (bit - 1)).count_ones()
            }
            Value::Null => NULL_CODE,
            _ => values.integers.len() as u32 + 1,
        };
        Some(StoredColumn { codes: self.values().map(code).collect(), values })
    }

    /// Numbers the distinct values as they come, sorts them, and renumbers the rows.
    fn encode<'a, T: Copy + Eq + std::hash::Hash>(
        &'a self,
        content: impl Fn(Value<'a>) -> Option<T>,
        sort: impl FnOnce(&mut Vec<(T, u32)>),
    ) -> (Vec<T>, Vec<u32>) {
        const OMITTED_NUMBER: u32 = 1;
        /// Growing the table hashes every value again. So at this size it grows once, as far as the rate
        /// of new values so far could take it.
        const GROWTH_AT_VALUES: usize = 4096;
        // The table holds only places in `distinct`, a fifth of the memory that the values would take.
        let (mut numbers, hasher) =
            (HashTable::<u32>::new(), BuildHasherDefault::<ahash::AHasher>::default());
        let mut distinct: Vec<(T, u32)> = Vec::new();
        let number = |(row, value): (usize, Value<'a>)| match content(value) {
            Some(content) => {
                let at = |&position: &u32| distinct[position as usize].0;
                let entry = numbers.entry(
                    hasher.hash_one(content),
                    |position| at(position) == content,
                    |position| hasher.hash_one(at(position)),
                );
                let position = *entry.or_insert(distinct.len() as u32).get();
                if position as usize == distinct.len() {
                    distinct.push((content, position + 2));
                    if distinct.len() == GROWTH_AT_VALUES {
                        let expected = GROWTH_AT_VALUES * (self.rows - row) / row;
                        numbers.reserve(expected, |&position| hasher.hash_one(distinct[position as usize].0));
                    }
                }
                position + 2
            }
            None if value == Value::Null => NULL_CODE,
            None => OMITTED_NUMBER,
        };
        let mut codes: Vec<u32> = self.values().enumerate().map(number).collect();
        drop(numbers);
        sort(&mut distinct);
        let mut code_of = vec![NULL_CODE; distinct.len() + 2];
        code_of[OMITTED_NUMBER as usize] = distinct.len() as u32 + 1;
        distinct.iter().zip(1..).for_each(|(value, code)| code_of[value.1 as usize] = code);
        codes.iter_mut().for_each(|code| *code = code_of[*code as usize]);
        (distinct.into_iter().map(|value| value.0).collect(), codes)
    }
}

/// Moves the sign to the lowest bit, so that small numbers of either sign need few bytes.
#[inline]
fn fold_sign(value: i64) -> (u64, usize) {
    let folded = (value << 1 ^ value >> 63) as u64;
    (folded, (64 - folded.leading_zeros()).div_ceil(8) as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn round_trip(kind: Kind, values: &[Value], expected: &[Value]) {
        let mut buffer = ColumnBuffer::new(kind);
        values.iter().for_each(|&value| buffer.push(value));
        buffer.retain(&(0..values.len()).map(|row| row > 0).collect::<Vec<_>>());
        let blob = buffer.to_stored(|_| 0.0).encode();
        let column = StoredColumn::decode(&blob, kind, expected.len()).unwrap().to_column(kind);
        assert_eq!((0..expected.len()).map(|row| column.value(row)).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn integers_survive_storage() {
        let mut values = [5, i64::MAX, 0, -1, i64::MIN, 300, 0].map(Value::Integer).to_vec();
        values.push(Value::Null);
        round_trip(Kind::Integer, &values, &values[1..]);
    }

    #[test]
    fn dense_integers_get_the_codes_that_sparse_ones_do() {
        for least in [i64::MIN, -70, i64::MAX - 9000 * 1000] {
            let stored = [1, 1000].map(|spacing| {
                let mut buffer = ColumnBuffer::new(Kind::Integer);
                (0..10_000).for_each(|row| buffer.push(Value::Integer(least + row * 7 % 9001 * spacing)));
                [Value::Null, Value::Omitted].into_iter().for_each(|value| buffer.push(value));
                assert_eq!(buffer.encode_dense().is_some(), spacing == 1);
                buffer.to_stored(|_| 0.0)
            });
            assert_eq!(stored[0].codes, stored[1].codes);
            assert!(stored[0].values.integers.iter().copied().eq(least..=least + 9000));
        }
    }

    #[test]
    fn bytes_survive_storage_unless_too_wide() {
        let (long, too_long) = ([7; 253], [8; MAX_VALUE_BYTES + 1]);
        let values = [&b"dropped"[..], b"b", b"", &long, &too_long].map(Value::Bytes);
        round_trip(Kind::Text, &values, &[values[1], values[2], values[3], Value::Omitted]);
    }
}
