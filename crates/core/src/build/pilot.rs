//! A small uniform sample of positions, which tells the second pass how the columns are distributed.

use super::ColumnBuffer;
use crate::codec::{Damage, Reader, Writer, ensure, verify};
use crate::util::hash::evenly_spread;
use crate::value::Row;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pilot {
    /// For each column of the layout, its position in each pilot row, or NaN where it has none.
    pub columns: Vec<Vec<f64>>,
    /// The mean memory that a sampled row takes.
    pub row_bytes: f64,
}

impl Pilot {
    pub fn rows(&self) -> usize {
        self.columns.first().map_or(0, Vec::len)
    }

    /// One pilot, no larger than the largest of `parts`, each of which comes with its number of rows.
    pub(super) fn merge(parts: &[(Pilot, u64)]) -> Self {
        let total = parts.iter().map(|part| part.1).sum::<u64>().max(1) as f64;
        let wanted = parts.iter().map(|part| part.0.rows()).max().unwrap_or(0) as f64;
        let mut merged = Self::default();
        for (pilot, rows) in parts {
            let fraction = *rows as f64 / total;
            let taken = ((wanted * fraction).ceil() as usize).min(pilot.rows());
            merged.columns.resize(pilot.columns.len(), Vec::new());
            for (all, part) in merged.columns.iter_mut().zip(&pilot.columns) {
                all.extend((0..taken).map(|row| part[row * part.len() / taken]));
            }
            merged.row_bytes += pilot.row_bytes * fraction;
        }
        merged
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut writer = Writer::default();
        writer.value(&(self.columns.len(), self.row_bytes));
        for column in &self.columns {
            writer.integers(&column.iter().map(|position| position.to_bits()).collect::<Vec<_>>());
        }
        writer.finish()
    }

    pub fn decode(blob: &[u8]) -> Result<Self, Damage> {
        let body = verify(blob)?;
        let mut reader = Reader::new(&body);
        let (count, row_bytes): (usize, f64) = reader.value()?;
        let column = |_| Ok(reader.integers::<u64>()?.into_iter().map(f64::from_bits).collect());
        let pilot = Self { columns: (0..count).map(column).collect::<Result<_, Damage>>()?, row_bytes };
        ensure(pilot.columns.iter().all(|column| column.len() == pilot.rows()))?;
        Ok(pilot)
    }
}

pub struct PilotBuilder {
    columns: Vec<Vec<f64>>,
    /// Each kept row's draw and size.
    rows: Vec<(f64, usize)>,
    capacity: usize,
    rate: f64,
}

impl PilotBuilder {
    const MAX_ROWS: usize = 4096;

    pub fn new(columns: usize, memory_bytes: usize) -> Self {
        let capacity = (memory_bytes / (8 * columns.max(1))).clamp(16, Self::MAX_ROWS);
        Self { columns: vec![Vec::new(); columns], rows: Vec::new(), capacity, rate: 1.0 }
    }

    #[inline]
    pub fn offer(&mut self, index: u64, row: &mut impl Row) {
        let draw = evenly_spread(index);
        if draw < self.rate {
            self.keep(draw, row);
        }
    }

    #[cold]
    fn keep(&mut self, draw: f64, row: &mut impl Row) {
        let mut bytes = 0;
        for (column, positions) in self.columns.iter_mut().enumerate() {
            positions.push(row.position(column).unwrap_or(f64::NAN));
            bytes += ColumnBuffer::bytes_for(row.value(column));
        }
        self.rows.push((draw, bytes));
        if self.rows.len() >= self.capacity {
            self.rate /= 2.0;
            for positions in &mut self.columns {
                let mut rows = self.rows.iter();
                positions.retain(|_| rows.next().is_some_and(|row| row.0 < self.rate));
            }
            self.rows.retain(|row| row.0 < self.rate);
        }
    }

    pub fn finish(self) -> Pilot {
        let bytes: usize = self.rows.iter().map(|row| row.1).sum();
        Pilot { columns: self.columns, row_bytes: bytes as f64 / self.rows.len().max(1) as f64 }
    }
}
