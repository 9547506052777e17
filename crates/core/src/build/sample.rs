//! Chosen rows on their way into stored parts.

use super::{ColumnBuffer, Layout, Limits};
use crate::synopsis::{Degrees, KeyInfo, KeySummary, Manifest, PartId, StoredRows};
use crate::value::ColumnId;

pub struct Sample {
    /// The rows of the table, sampled or not.
    pub table_rows: u64,
    pub rows: StoredRows,
    /// For each column of the layout.
    pub columns: Vec<ColumnBuffer>,
}

impl Sample {
    /// Makes a sample of some of a table's blocks stand for all of its `table_rows`.
    pub fn extrapolate(&mut self, table_rows: u64) {
        if table_rows > self.table_rows {
            let factor = table_rows as f32 / self.table_rows as f32;
            self.rows.weights.resize(self.rows.importance.len(), 1.0);
            self.rows.weights.iter_mut().for_each(|weight| *weight *= factor);
            self.table_rows = table_rows;
        }
    }

    /// Hands each part to `store` as soon as it is encoded, so that only one is in memory at a time.
    /// `position` places a decimal column's values.
    pub fn write(
        self,
        layout: &Layout,
        degrees: &[Degrees],
        limits: Limits,
        position: impl Fn(ColumnId, &[u8]) -> f64,
        mut store: impl FnMut(PartId, Vec<u8>),
    ) -> Manifest {
        let describe = |(key, degrees): (usize, &Degrees)| {
            let info = KeyInfo::new(layout.key_columns(key), degrees);
            KeyInfo { rows: info.rows.min(self.table_rows), ..info }
        };
        let manifest = Manifest {
            rows: self.table_rows,
            sampled_rows: self.rows.importance.len(),
            extrapolated: false,
            columns: layout.columns.clone(),
            keys: degrees.iter().enumerate().map(describe).collect(),
        };
        store(PartId::Rows, self.rows.encode());
        for (info, buffer) in layout.columns.iter().zip(self.columns) {
            let stored = buffer.to_stored(|bytes| position(info.id, bytes));
            drop(buffer);
            store(PartId::Column(info.id), stored.encode());
        }
        for (key, degrees) in (0..).zip(degrees) {
            store(PartId::KeySummary(key), KeySummary::new(degrees, limits.summary_keys()).encode());
            if !manifest.is_whole() {
                store(PartId::Degrees(key), degrees.encode());
            }
        }
        manifest
    }
}
