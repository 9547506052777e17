//! A sampled column: a sorted dictionary, and one code for each row.

use crate::codec::{Damage, Reader, Writer, ensure, unit_of, verify};
use crate::util::frame::{Array, Buffer, FrameReader, FrameWriter};
use crate::util::packed::{Blocks, Packed, partition_point};
use crate::value::{Kind, MAX_VALUE_BYTES, Value};
use std::ops::Range;

/// Values take the codes from 1 in dictionary order, and omitted values the code after them.
pub const NULL_CODE: u32 = 0;

/// Codes in the narrowest width that holds them, since filters are bound by memory bandwidth.
#[derive(Clone, Copy)]
pub enum Codes<'a> {
    Narrow(&'a [u8]),
    Medium(&'a [u16]),
    Wide(&'a [u32]),
}

impl Codes<'_> {
    #[inline]
    pub fn get(self, row: usize) -> u32 {
        match self {
            Codes::Narrow(codes) => codes[row].into(),
            Codes::Medium(codes) => codes[row].into(),
            Codes::Wide(codes) => codes[row],
        }
    }
}

/// Distinct values: integers ascending, decimals by position, other bytes in byte order.
#[derive(Clone)]
pub struct Dictionary {
    /// Integers are held as multiples of `unit` above `first`.
    multiples: Packed<u64>,
    first: i64,
    unit: u64,
    ends: Packed<u32>,
    bytes: Array<u8>,
    len: u32,
}

impl Dictionary {
    pub fn len(&self) -> u32 {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn omitted_code(&self) -> u32 {
        self.len + 1
    }

    /// The value of a code, in a kind that is held as integers.
    #[inline]
    pub fn integer(&self, code: u32) -> Option<i64> {
        let multiple = self.multiples.view().get(code.wrapping_sub(1))?;
        Some(self.first.wrapping_add(multiple.wrapping_mul(self.unit) as i64))
    }

    /// The codes that have this integer, or else none, at its place in the order.
    pub fn codes_of_integer(&self, sought: i64) -> Range<u32> {
        let start = self.first_code(|code| self.integer(code) < Some(sought));
        start..start + u32::from(self.integer(start) == Some(sought))
    }

    #[inline]
    pub fn value(&self, code: u32) -> Value<'_> {
        if code == NULL_CODE {
            return Value::Null;
        }
        if let Some(value) = self.integer(code) {
            return Value::Integer(value);
        }
        let ends = self.ends.view();
        let Some(end) = ends.get(code - 1) else { return Value::Omitted };
        Value::Bytes(&self.bytes[ends.get(code.wrapping_sub(2)).unwrap_or(0) as usize..end as usize])
    }

    /// The length of all values together.
    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    /// The ascending codes of the values in which `needle` starts. It may run on into the next value.
    pub fn search(&self, needle: &[u8]) -> impl Iterator<Item = u32> {
        let (finder, bytes, ends) = (memchr::memmem::Finder::new(needle), &*self.bytes, self.ends.view());
        let mut offset = 0;
        std::iter::from_fn(move || {
            let start = offset + finder.find(&bytes[offset..])?;
            let index = partition_point(0..self.len, |index| ends.at(index) as usize <= start);
            offset = ends.get(index)? as usize;
            Some(index + 1)
        })
    }

    /// The first code whose value is not `before` the sought one, or the omitted code if all are.
    pub fn partition_point(&self, mut before: impl FnMut(Value) -> bool) -> u32 {
        self.first_code(|code| before(self.value(code)))
    }

    /// The same for a test of codes.
    pub fn first_code(&self, before: impl FnMut(u32) -> bool) -> u32 {
        partition_point(1..self.len + 1, before)
    }
}

#[derive(Clone)]
pub struct Column {
    pub kind: Kind,
    pub dictionary: Dictionary,
    /// Sampled rows whose value was too wide to keep.
    pub omitted_rows: usize,
    narrow: Array<u8>,
    medium: Array<u16>,
    wide: Array<u32>,
}

impl Column {
    pub fn codes(&self) -> Codes<'_> {
        match self.dictionary.omitted_code() {
            0..=0xff => Codes::Narrow(&self.narrow),
            0x100..=0xffff => Codes::Medium(&self.medium),
            _ => Codes::Wide(&self.wide),
        }
    }

    pub fn value(&self, row: usize) -> Value<'_> {
        self.dictionary.value(self.codes().get(row))
    }

    pub(crate) fn open(kind: Kind, frame: Buffer) -> Option<Self> {
        let mut frame = FrameReader::new(frame);
        let (first, unit, multiples) = (frame.scalar()?, frame.scalar()?, frame.packed::<u64>()?);
        let (ends, bytes) = (frame.packed::<u32>()?, frame.array()?);
        let len = (multiples.view().len() + ends.view().len()) as u32;
        let dictionary = Dictionary { multiples, first, unit, ends, bytes, len };
        let omitted_rows = frame.scalar::<u64>()? as usize;
        let (narrow, medium, wide) = (frame.array()?, frame.array()?, frame.array()?);
        Some(Self { kind, dictionary, omitted_rows, narrow, medium, wide })
    }
}

/// A dictionary outside a frame. Only one of its two forms is filled.
#[derive(Clone, Debug, Default, PartialEq, Hash)]
pub struct StoredValues {
    pub integers: Vec<i64>,
    pub lengths: Vec<u32>,
    pub bytes: Vec<u8>,
}

impl StoredValues {
    fn omitted_code(&self) -> u32 {
        (self.integers.len() + self.lengths.len()) as u32 + 1
    }
}

/// A column as it is stored: in the table's own row order, whose runs and trends compress well.
#[derive(Clone, Debug, Default, PartialEq, Hash)]
pub struct StoredColumn {
    pub values: StoredValues,
    pub codes: Vec<u32>,
}

impl StoredColumn {
    /// About the memory that it takes.
    pub fn bytes(&self) -> usize {
        4 * self.codes.len() + 8 * self.values.integers.len() + self.values.bytes.len()
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut writer = Writer::default();
        writer.ascending(&self.values.integers);
        writer.integers(&self.values.lengths);
        writer.bytes(&self.values.bytes);
        let mut last = 0;
        let mut step = |&code: &u32| zigzag(code.wrapping_sub(std::mem::replace(&mut last, code)));
        let steps: Vec<u32> = self.codes.iter().map(&mut step).collect();
        let bits = |values: &[u32]| values.iter().map(|v| u64::from(32 - v.leading_zeros())).sum::<u64>();
        // Stepping doubles the entropy of a skewed column without a trend, so it must win clearly.
        let stepped = bits(&steps) * 5 < bits(&self.codes) * 3;
        writer.value(&stepped);
        writer.integers(if stepped { &steps } else { &self.codes });
        writer.finish()
    }

    pub fn decode(blob: &[u8], kind: Kind, rows: usize) -> Result<Self, Damage> {
        let body = verify(blob)?;
        let mut reader = Reader::new(&body);
        let (integers, lengths) = (reader.ascending()?, reader.integers::<u32>()?);
        let values = StoredValues { integers, lengths, bytes: reader.bytes()?.to_vec() };
        ensure(if kind.is_held_as_integer() {
            values.lengths.is_empty()
        } else {
            values.integers.is_empty()
        })?;
        ensure(values.lengths.iter().all(|&length| length as usize <= MAX_VALUE_BYTES))?;
        ensure(values.lengths.iter().map(|&length| length as usize).sum::<usize>() == values.bytes.len())?;
        let stepped: bool = reader.value()?;
        let mut codes = reader.integers::<u32>()?;
        if stepped {
            let mut last = 0u32;
            for code in &mut codes {
                last = last.wrapping_add(unzigzag(*code));
                *code = last;
            }
        }
        let greatest = codes.iter().copied().max().unwrap_or(NULL_CODE);
        ensure(codes.len() == rows && greatest <= values.omitted_code())?;
        Ok(Self { values, codes })
    }

    /// The column of just these rows, with just their values.
    pub(crate) fn of_rows(&self, rows: &[u32]) -> Self {
        let StoredValues { integers, lengths, bytes } = &self.values;
        let mut new_codes = vec![NULL_CODE; self.values.omitted_code() as usize + 1];
        rows.iter().for_each(|&row| new_codes[self.codes[row as usize] as usize] = 1);
        let (mut values, mut rest) = (StoredValues::default(), &bytes[..]);
        for (index, code) in new_codes[1..].iter_mut().enumerate() {
            let value = lengths.get(index).and_then(|&length| rest.split_off(..length as usize));
            if *code != NULL_CODE {
                *code = values.omitted_code();
                values.integers.extend(integers.get(index));
                values.lengths.extend(lengths.get(index));
                values.bytes.extend(value.unwrap_or_default());
            }
        }
        new_codes[NULL_CODE as usize] = NULL_CODE;
        Self { values, codes: rows.iter().map(|&row| new_codes[self.codes[row as usize] as usize]).collect() }
    }

    /// Lays the column out for reading, with its rows in the order of `stored_rows`.
    pub(crate) fn to_frame(&self, stored_rows: impl Iterator<Item = usize>) -> Buffer {
        let omitted = self.values.omitted_code();
        let mut end = 0;
        let ends = self.values.lengths.iter().map(|length| {
            end += length;
            end
        });
        let codes = stored_rows.map(|row| self.codes[row]);
        let (mut narrow, mut medium, mut wide) = (Vec::new(), Vec::new(), Vec::new());
        match omitted {
            0..=0xff => narrow.extend(codes.map(|code| code as u8)),
            0x100..=0xffff => medium.extend(codes.map(|code| code as u16)),
            _ => wide.extend(codes),
        }
        let integers = &self.values.integers;
        let (first, unit) = (integers.first().copied().unwrap_or(0), unit_of(integers));
        let multiples = integers.iter().map(|value| value.wrapping_sub(first) as u64 / unit);
        FrameWriter::default()
            .scalar(first)
            .scalar(unit)
            .packed(&multiples.collect::<Vec<u64>>(), Blocks::Many)
            .packed(&ends.collect::<Vec<u32>>(), Blocks::Many)
            .array(&self.values.bytes)
            .scalar(self.codes.iter().filter(|&&code| code == omitted).count() as u64)
            .array(&narrow)
            .array(&medium)
            .array(&wide)
            .finish()
    }

    /// The column with its rows as they are, for values computed while planning.
    pub fn to_column(&self, kind: Kind) -> Column {
        Column::open(kind, self.to_frame(0..self.codes.len())).expect("a frame just written")
    }
}

fn zigzag(step: u32) -> u32 {
    step << 1 ^ (step as i32 >> 31) as u32
}

fn unzigzag(code: u32) -> u32 {
    code >> 1 ^ (code & 1).wrapping_neg()
}
