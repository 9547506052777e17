//! Rows on their way into the sketches, held by column. All sketches together outgrow the processor's
//! cache, and those of one column do not.

use super::column_sketch::arbitrary_position;
use crate::value::{Row, Value};

#[derive(Default)]
pub struct Batch {
    /// For each sketched column. NaN stands for NULL.
    pub positions: Vec<Vec<f64>>,
    /// For each sketched key.
    pub key_hashes: Vec<Vec<Option<u64>>>,
    pub rows: usize,
}

impl Batch {
    pub fn new(columns: usize, keys: usize) -> Self {
        Self { positions: vec![Vec::new(); columns], key_hashes: vec![Vec::new(); keys], rows: 0 }
    }

    /// `columns` are indexes into the row.
    #[inline]
    pub fn push(
        &mut self,
        row: &mut impl Row,
        row_number: u64,
        columns: impl Iterator<Item = usize>,
        key_hashes: &[Option<u64>],
    ) {
        for (positions, column) in self.positions.iter_mut().zip(columns) {
            positions.push(match row.position(column) {
                Some(position) => position,
                None if row.value(column) == Value::Null => f64::NAN,
                None => arbitrary_position(row_number),
            });
        }
        self.key_hashes.iter_mut().zip(key_hashes).for_each(|(hashes, &hash)| hashes.push(hash));
        self.rows += 1;
    }

    pub fn clear(&mut self) {
        self.positions.iter_mut().for_each(Vec::clear);
        self.key_hashes.iter_mut().for_each(Vec::clear);
        self.rows = 0;
    }
}
