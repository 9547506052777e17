//! Reads columns out of heap tuples, parsing no further than the last one asked for.

use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::values::types::ValueType;
use cardest_core::util::hash::hash_integer;
use cardest_core::value::{Row, Value};
use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Datum};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy)]
struct Attribute {
    length: i16,
    alignment: usize,
    is_by_value: bool,
    /// The value in rows that were written before the column was added.
    missing: Option<Datum>,
}

/// Where a row lies in a heap: its block, and its item there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RowAddress(pub i64);

impl RowAddress {
    pub fn new(block: u32, item: u16) -> Self {
        Self(i64::from(block) << 16 | i64::from(item))
    }

    pub fn block(self) -> u32 {
        (self.0 >> 16) as u32
    }
}

/// The current tuple, as a `Row` whose columns are `columns`, and after them its place.
pub struct TupleReader {
    /// Invalid for the rows of a query, which have no place either.
    pub(in crate::pg) table: pg_sys::Oid,
    pub address: RowAddress,
    /// The transaction that wrote the row. Freezing leaves it as it is.
    pub version: u32,
    /// The command that wrote or deleted it. A table that is truncated in place reuses place and version.
    pub command: u32,
    columns: Vec<Column>,
    /// Whether a column's datum is its value, as that of most keys is.
    is_signed: Vec<bool>,
    attributes: Vec<Attribute>,
    /// The attributes parsed so far are the first `parsed` of these.
    datums: Vec<Option<Datum>>,
    parsed: usize,
    offset: usize,
    stored_attributes: usize,
    /// Null if no attribute is NULL.
    null_bits: *const u8,
    data: *const u8,
    scratch: Vec<u8>,
}

impl TupleReader {
    /// A reader of the tuples of `relation`, which must stay open while it is used.
    pub(in crate::pg) fn for_relation(relation: &Relation, columns: &[Column]) -> Self {
        let stored = relation.columns();
        let is_stored = |column: &Column| {
            let is_same = |stored: &Column| {
                stored.number == column.number && stored.value_type.base == column.value_type.base
            };
            stored.iter().any(is_same)
        };
        assert!(columns.iter().all(is_stored), "a column of another type or table");
        // SAFETY: an open relation has a descriptor, and the columns were just checked.
        Self { table: relation.oid(), ..unsafe { Self::new((*relation.as_ptr()).rd_att, columns) } }
    }

    /// # Safety
    /// `descriptor` outlives the reader, and has attributes of the numbers and types of `columns`.
    pub(in crate::pg) unsafe fn new(descriptor: pg_sys::TupleDesc, columns: &[Column]) -> Self {
        let describe = |attribute: &pg_sys::FormData_pg_attribute| {
            let mut is_null = true;
            // SAFETY: the attribute belongs to the descriptor.
            let missing =
                unsafe { pg_sys::getmissingattr(descriptor, attribute.attnum.into(), &mut is_null) };
            let alignment = match attribute.attalign as u8 {
                b'c' => 1,
                b's' => align_of::<i16>(),
                b'i' => align_of::<i32>(),
                _ => align_of::<f64>(),
            };
            Attribute {
                length: attribute.attlen,
                alignment,
                is_by_value: attribute.attbyval,
                missing: (!is_null).then_some(missing),
            }
        };
        // SAFETY: the caller's promise. This view does not release the descriptor.
        let attributes: Vec<_> =
            unsafe { PgTupleDesc::from_pg_unchecked(descriptor) }.iter().map(describe).collect();
        let (null_bits, data) = (std::ptr::null(), std::ptr::null());
        let datums = vec![None; attributes.len()];
        Self {
            table: pg_sys::Oid::INVALID,
            address: RowAddress::default(),
            version: 0,
            command: 0,
            columns: columns.to_vec(),
            is_signed: columns.iter().map(|column| column.value_type.is_signed()).collect(),
            attributes,
            datums,
            parsed: 0,
            offset: 0,
            stored_attributes: 0,
            null_bits,
            data,
            scratch: Vec::new(),
        }
    }

    /// # Safety
    /// `header` is a tuple of the reader's descriptor that stays in place until the next call.
    #[inline]
    pub(in crate::pg) unsafe fn point_at(&mut self, header: *const pg_sys::HeapTupleHeaderData) {
        // SAFETY: the caller's promise.
        unsafe {
            let has_nulls = u32::from((*header).t_infomask) & pg_sys::HEAP_HASNULL != 0;
            self.null_bits = if has_nulls { (&raw const (*header).t_bits).cast() } else { std::ptr::null() };
            self.stored_attributes = (u32::from((*header).t_infomask2) & pg_sys::HEAP_NATTS_MASK) as usize;
            self.version = (*header).t_choice.t_heap.t_xmin.into();
            self.command = (*header).t_choice.t_heap.t_field3.t_cid;
            self.data = header.cast::<u8>().add((*header).t_hoff.into());
        }
        (self.parsed, self.offset) = (0, 0);
    }

    #[inline(always)]
    pub(in crate::pg) fn datum(&mut self, index: usize) -> Option<Datum> {
        while self.parsed <= index {
            // SAFETY: attributes are parsed in order, from the tuple that `point_at` was promised.
            self.datums[self.parsed] = unsafe { self.parse_next() };
            self.parsed += 1;
        }
        self.datums[index]
    }

    /// The datum of one of the reader's columns, which must have this type.
    pub(in crate::pg) fn datum_of(&mut self, column: usize, value_type: &ValueType) -> Option<Datum> {
        assert!(self.columns[column].value_type.base == value_type.base, "a column of another type");
        self.datum(self.columns[column].number as usize - 1)
    }

    /// The uncompressed size of the values of variable length in the reader's columns. None of them is fetched.
    pub fn raw_sizes(&mut self) -> impl Iterator<Item = usize> {
        (0..self.columns.len()).filter_map(|column| {
            let index = self.columns[column].number as usize - 1;
            let datum = self.datum(index).filter(|_| self.attributes[index].length == -1)?;
            // SAFETY: a varlena of the current tuple.
            Some(unsafe { pg_sys::toast_raw_datum_size(datum) } - pg_sys::VARHDRSZ)
        })
    }

    /// # Safety
    /// The reader points at a tuple.
    #[inline(always)]
    unsafe fn parse_next(&mut self) -> Option<Datum> {
        let (index, attribute) = (self.parsed, &self.attributes[self.parsed]);
        if index >= self.stored_attributes {
            return attribute.missing;
        }
        // SAFETY: the layout of heap_deform_tuple. Padding is zero, and a short varlena header is not.
        unsafe {
            if !self.null_bits.is_null() && *self.null_bits.add(index / 8) >> (index % 8) & 1 == 0 {
                return None;
            }
            if attribute.length > 0 || *self.data.add(self.offset) == 0 {
                self.offset = (self.offset + attribute.alignment - 1) & !(attribute.alignment - 1);
            }
            let start = self.data.add(self.offset);
            self.offset += if attribute.length > 0 {
                attribute.length as usize
            } else {
                pgrx::varsize_any(start.cast())
            };
            Some(match attribute.length {
                4 if attribute.is_by_value => Datum::from(start.cast::<i32>().read()),
                8 if attribute.is_by_value => Datum::from(start.cast::<i64>().read()),
                2 if attribute.is_by_value => Datum::from(start.cast::<i16>().read()),
                1 if attribute.is_by_value => Datum::from(start.read()),
                _ => Datum::from(start),
            })
        }
    }
}

impl Row for TupleReader {
    #[inline]
    fn value(&mut self, column: usize) -> Value<'_> {
        let Some(&Column { number, .. }) = self.columns.get(column) else {
            return Value::Integer(self.address.0);
        };
        let Some(datum) = self.datum(number as usize - 1) else { return Value::Null };
        if self.is_signed[column] {
            return Value::Integer(datum.value() as i64);
        }
        // SAFETY: the datum has the column's type, and the tuple stays in place while `self` is borrowed.
        unsafe { self.columns[column].value_type.value(datum, &mut self.scratch) }
    }

    #[inline(always)]
    fn hash(&mut self, column: usize) -> Option<u64> {
        if self.is_signed[column] {
            return Some(hash_integer(self.datum(self.columns[column].number as usize - 1)?.value() as i64));
        }
        let value_type = self.columns[column].value_type;
        value_type.hash(self.value(column))
    }

    #[inline]
    fn position(&mut self, column: usize) -> Option<f64> {
        if self.is_signed[column] {
            return Some(self.datum(self.columns[column].number as usize - 1)?.value() as i64 as f64);
        }
        let value_type = self.columns[column].value_type;
        value_type.position(self.value(column))
    }
}
