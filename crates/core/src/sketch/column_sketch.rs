//! All sketches of one column. A sampled table stores them, and those of a whole one are made once of its rows.

use super::{BucketSketch, Histogram, PairHistogram};
use crate::codec::{Damage, Reader, Writer, verify};
use crate::synopsis::{Frame, PartId, Table};
use crate::util::cache::{key_of, note_missing_input};
use crate::util::frame::{Buffer, FrameReader, FrameWriter};
use crate::util::hash::hash_integer;
use crate::value::{ColumnId, KeyColumns};
use std::rc::Rc;

#[derive(Clone, Debug, PartialEq)]
pub struct ColumnSketch {
    pub histogram: Histogram,
    /// By the other column. Only one column of a pair holds it.
    pub(super) pairs: Vec<(ColumnId, PairHistogram)>,
    pub(super) keys: Vec<(KeyColumns, Rc<BucketSketch>)>,
}

impl ColumnSketch {
    pub(super) fn new(histogram: Histogram) -> Self {
        Self { histogram, pairs: Vec::new(), keys: Vec::new() }
    }

    /// The sketches of a column, if it has any. A whole table needs no pairs: its rows tell more.
    pub fn of(table: &Table, column: ColumnId) -> Option<Rc<Self>> {
        let load = || match table.is_whole() {
            true => Self::of_whole_table(table, column, None),
            false => Self::of_sampled_table(table, column),
        };
        Option::clone(&*table.cached(column as u64, || Some(load().map(Rc::new)))?)
    }

    /// The histogram of this column and `other`, in that order.
    pub fn pair(&self, other_column: ColumnId, other: &Self) -> Option<&PairHistogram> {
        let (_, pair) = self.pairs.iter().find(|pair| pair.0 == other_column)?;
        let is_usable =
            self.histogram.rows() < PairHistogram::MAX_ROWS && pair.fits(&self.histogram, &other.histogram);
        is_usable.then_some(pair)
    }

    /// The bucket sketch of a join key, by the buckets of a column's histogram.
    pub fn by_key(table: &Table, column: ColumnId, key: &[ColumnId]) -> Option<Rc<BucketSketch>> {
        let number = table.manifest.key_number(key)? as u16;
        let load = || match table.is_whole() {
            true => Self::of_whole_table(table, column, Some(number)),
            false => table.read(PartId::Sketch(column), Self::decode),
        };
        let sketch = || Some(load().and_then(|all| all.stored_key(key).cloned()));
        Option::clone(&*table.cached(key_of(&(column, number)), sketch)?)
    }

    /// A column's histogram, with the bucket sketch of the key of this number.
    pub fn of_whole_table(table: &Table, column: ColumnId, key: Option<u16>) -> Option<Self> {
        let mut build = || {
            let mut all = Self::new(derive_histogram(table, column)?);
            if let Some(number) = key {
                let key = &table.manifest.keys.get(usize::from(number))?.columns;
                let mut sketch = BucketSketch::new(all.histogram.buckets(), BucketSketch::REGISTERS);
                for (bucket, hash) in all.row_buckets(table, column)?.into_iter().zip(table.row_hashes(key)?)
                {
                    hash.into_iter().for_each(|hash| sketch.insert(bucket.into(), hash, 1));
                }
                all.keys.push((key.clone(), sketch.into()));
            }
            Some(all.to_frame())
        };
        Self::open(table.frame(&Frame::WholeSketch(column, key), &mut build).or_else(note_missing_input)?)
    }

    /// A column's histograms. Their part is small, so where the frame is missing it is decoded all the same.
    pub fn of_sampled_table(table: &Table, column: ColumnId) -> Option<Self> {
        let stored = || table.read(PartId::Sketch(column), |blob| Self::read(&verify(blob)?, false));
        let shared = table.frame(&Frame::Sketch(column), &mut || Some(stored()?.to_frame()));
        shared.and_then(Self::open).or_else(stored)
    }

    fn to_frame(&self) -> Buffer {
        FrameWriter::default().array(self.write().body()).finish()
    }

    fn open(frame: Buffer) -> Option<Self> {
        Self::read(&FrameReader::new(frame).array()?, true).ok()
    }

    pub(super) fn stored_key(&self, key: &[ColumnId]) -> Option<&Rc<BucketSketch>> {
        self.keys.iter().find(|stored| stored.0.as_slice() == key).map(|stored| &stored.1)
    }

    /// The bucket of each sampled row. This must be the sketch of `column` in `table`.
    fn row_buckets(&self, table: &Table, column: ColumnId) -> Option<Vec<u8>> {
        let bucket = |position| self.histogram.bucket(position) as u8;
        let (by_code, stored): (Vec<u8>, _) =
            (code_positions(table, column)?.into_iter().map(bucket).collect(), table.column(column)?);
        let codes = stored.codes();
        Some((0..table.sampled_rows()).map(|row| by_code[codes.get(row) as usize]).collect())
    }

    /// The same for a table that numbers the columns differently, and may lack some.
    pub fn renumbered(self, new_id: impl Fn(ColumnId) -> Option<ColumnId>) -> Self {
        let pairs = self.pairs.into_iter().filter_map(|(other, pair)| Some((new_id(other)?, pair)));
        let new_key = |key: KeyColumns| key.into_iter().map(&new_id).collect::<Option<KeyColumns>>();
        let keys = self.keys.into_iter().filter_map(|(key, sketch)| Some((new_key(key)?, sketch)));
        Self { histogram: self.histogram, pairs: pairs.collect(), keys: keys.collect() }
    }

    pub fn encode(&self) -> Vec<u8> {
        self.write().finish()
    }

    fn write(&self) -> Writer {
        let mut writer = Writer::default();
        self.histogram.write(&mut writer);
        writer.value(&(self.pairs.len() as u8, self.keys.len() as u8));
        for (other, pair) in &self.pairs {
            writer.value(other);
            pair.write(&mut writer);
        }
        for (key, sketch) in &self.keys {
            writer.value(key);
            sketch.write(&mut writer);
        }
        writer
    }

    pub fn decode(blob: &[u8]) -> Result<Self, Damage> {
        Self::read(&verify(blob)?, true)
    }

    fn read(body: &[u8], has_keys: bool) -> Result<Self, Damage> {
        let mut reader = Reader::new(body);
        let mut sketch = Self::new(Histogram::read(&mut reader)?);
        let (pairs, keys): (u8, u8) = reader.value()?;
        for _ in 0..pairs {
            sketch.pairs.push((reader.value()?, PairHistogram::read(&mut reader)?));
        }
        for _ in (0..keys).filter(|_| has_keys) {
            let key: Vec<ColumnId> = reader.value()?;
            sketch
                .keys
                .push((key.into(), BucketSketch::read(&mut reader, sketch.histogram.buckets())?.into()));
        }
        Ok(sketch)
    }
}

/// A position for a value that has none, such as one too wide to keep: it equals no other.
pub(super) fn arbitrary_position(seed: u64) -> f64 {
    hash_integer(!seed as i64) as f64
}

fn code_positions(table: &Table, column: ColumnId) -> Option<Vec<f64>> {
    let mut positions = table.codebook(column)?.positions();
    *positions.last_mut()? = arbitrary_position(0);
    Some(positions)
}

fn derive_histogram(table: &Table, column: ColumnId) -> Option<Histogram> {
    let (stored, positions) = (table.column(column)?, code_positions(table, column)?);
    let (codes, mut counts) = (stored.codes(), vec![0u64; positions.len()]);
    (0..table.sampled_rows()).for_each(|row| counts[codes.get(row) as usize] += 1);
    let values = || positions.iter().copied().zip(counts.iter().copied()).filter(|value| value.1 > 0);
    let mut histogram =
        Histogram::fitted(stored.kind, values().map(|(position, rows)| (position, rows as f64)));
    for (position, rows) in values() {
        histogram.insert(position, rows);
    }
    Some(histogram)
}
