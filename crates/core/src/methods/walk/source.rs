//! What a walk needs from a table.

use crate::value::ColumnId;
use std::ops::Range;

/// Columns, each with the hash of the value that it must have.
pub type Key = [(ColumnId, u64)];

/// The work allowed has been done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spent;

/// The work that may still be done. A step is one lookup or one fetch in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Steps(pub usize);

impl Steps {
    pub fn spend(&mut self, steps: usize) -> Result<(), Spent> {
        self.0 = self.0.checked_sub(steps).ok_or(Spent)?;
        Ok(())
    }
}

/// What looking up some columns is expected to give.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fanout {
    /// The rows that pass the filter, for the mean key.
    pub rows: f64,
    /// One if the lookup sees those rows. The fewer it sees, the greater, and the more an order avoids it.
    pub penalty: f64,
}

/// A sample space: the rows that match a key, and perhaps others that `fetch` will turn down.
#[derive(Clone, Debug, PartialEq)]
pub struct Candidates {
    pub numbers: Range<u64>,
    /// Whether every matching row of the table is here, and not just a sample of them.
    pub is_complete: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fetched {
    pub row: u64,
    /// How many rows of the table it stands for.
    pub weight: f64,
}

/// The filtered rows of one relation. The same key always gives the same candidates in the same order.
pub trait RowSource {
    fn fanout(&self, columns: &[ColumnId]) -> Fanout;
    /// A source that does more work than a lookup in memory takes it from `steps`, here and in `fetch`.
    fn find(&self, key: &Key, steps: &mut Steps) -> Result<Candidates, Spent>;
    /// A candidate that `find` gave for `key`, unless it fails the key or the filter.
    fn fetch(&self, key: &Key, candidate: u64, steps: &mut Steps) -> Result<Option<Fetched>, Spent>;
    /// The hash of a fetched row's value. NULL has none.
    fn hash(&self, row: u64, column: ColumnId) -> Option<u64>;
    /// The position of a fetched row's value. NULL's is NaN.
    fn position(&self, row: u64, column: ColumnId) -> f64;
}
