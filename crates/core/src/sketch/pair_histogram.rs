//! The rows of a table by the cells of two columns.

use super::edges::MAX_CELLS;
use super::{Bounds, Histogram};
use crate::codec::{Damage, Reader, Writer, ensure};

#[derive(Clone, Debug, PartialEq)]
pub struct PairHistogram {
    /// The cells of the second column.
    width: usize,
    counts: Vec<u32>,
    /// False once a merge has divided a count among cells, after which bounds are only guesses.
    is_exact: bool,
}

/// For each cell of a histogram, the cells of another that its rows went to, and their fractions.
pub(super) type CellMoves = Vec<Vec<(usize, f64)>>;

impl PairHistogram {
    /// In a table with more rows, a count may have overflowed.
    pub const MAX_ROWS: f64 = u32::MAX as f64;

    pub(super) fn new(first: &Histogram, second: &Histogram) -> Self {
        let width = second.edges.cells();
        Self { width, counts: vec![0; first.edges.cells() * width], is_exact: true }
    }

    #[inline]
    pub(super) fn insert(&mut self, first_cell: usize, second_cell: usize, rows: u64) {
        let count = &mut self.counts[first_cell * self.width + second_cell];
        *count = count.saturating_add(u32::try_from(rows).unwrap_or(u32::MAX));
    }

    pub fn is_exact(&self) -> bool {
        self.is_exact
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(self.counts.as_slice())
    }

    pub fn fits(&self, first: &Histogram, second: &Histogram) -> bool {
        self.width == second.edges.cells() && self.counts.len() == first.edges.cells() * self.width
    }

    /// The rows that pass two predicates, given each one's `Histogram::cell_shares`.
    pub fn count(&self, first: &[f64], second: &[f64]) -> Bounds {
        let mut bounds = Bounds::default();
        let mut start = 0;
        for run in second.chunk_by(|a, b| a == b) {
            let cells = start..start + run.len();
            start = cells.end;
            let lines = self.counts.chunks(self.width).zip(first);
            for (counts, fraction) in lines.filter(|line| line.1 * run[0] > 0.0) {
                let rows: u64 = counts[cells.clone()].iter().map(|&rows| u64::from(rows)).sum();
                bounds.add(rows as f64, fraction * run[0]);
            }
        }
        bounds
    }

    pub(super) fn absorb(&mut self, other: &Self, first: &CellMoves, second: &CellMoves) {
        self.is_exact &= other.is_exact && first.iter().chain(second).all(|moves| moves.len() <= 1);
        // Carrying the rounding error from cell to cell keeps the total.
        let mut owed = 0.0;
        for (counts, first_moves) in other.counts.chunks(other.width).zip(first) {
            for (&rows, second_moves) in counts.iter().zip(second).filter(|cell| *cell.0 > 0) {
                for &(first_cell, first_fraction) in first_moves {
                    for &(second_cell, second_fraction) in second_moves {
                        owed += f64::from(rows) * first_fraction * second_fraction;
                        self.insert(first_cell, second_cell, owed.round() as u64);
                        owed -= owed.round().max(0.0);
                    }
                }
            }
        }
    }

    pub(super) fn write(&self, writer: &mut Writer) {
        writer.value(&(self.width, self.is_exact));
        writer.integers(&self.counts);
    }

    pub(super) fn read(reader: &mut Reader) -> Result<Self, Damage> {
        let (width, is_exact) = reader.value()?;
        let counts = reader.integers::<u32>()?;
        ensure((1..=MAX_CELLS).contains(&width))?;
        Ok(Self { width, counts, is_exact })
    }
}
