//! The sampled rows of a table in the order of one column, for range joins.

use super::Column;
use crate::util::frame::{Array, Buffer, FrameReader, FrameWriter};

pub struct ValueIndex {
    starts: Array<u32>,
    rows: Array<u32>,
}

impl ValueIndex {
    /// Where each code's rows start in `rows`, and a last entry for the end.
    pub fn starts(&self) -> &[u32] {
        &self.starts
    }

    pub fn rows(&self) -> &[u32] {
        &self.rows
    }

    pub(super) fn build(column: &Column, sampled_rows: usize) -> Buffer {
        let codes = column.codes();
        let mut starts = vec![0u32; column.dictionary.omitted_code() as usize + 2];
        (0..sampled_rows).for_each(|row| starts[codes.get(row) as usize + 1] += 1);
        (1..starts.len()).for_each(|code| starts[code] += starts[code - 1]);
        let mut next = starts.clone();
        let mut rows = vec![0u32; sampled_rows];
        for row in 0..sampled_rows {
            let position = &mut next[codes.get(row) as usize];
            rows[*position as usize] = row as u32;
            *position += 1;
        }
        FrameWriter::default().array(&starts).array(&rows).finish()
    }

    pub(super) fn open(frame: Buffer) -> Option<Self> {
        let mut frame = FrameReader::new(frame);
        Some(Self { starts: frame.array()?, rows: frame.array()? })
    }
}
