//! Chosen rows on their way into stored parts.

use super::{ColumnBuffer, Layout, Limits};
use crate::synopsis::{Degrees, KeyInfo, KeySummary, Manifest, PartId, StoredRows};
use crate::value::{ColumnId, Kind, Value};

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

    /// The rows in the order of a unique integer key, unless they are in it or there is none. An update moves
    /// rows in the table but not in this order, so the parts of the columns that it leaves alone stay the same.
    fn order_by_key(&self, layout: &Layout, degrees: &[Degrees]) -> Option<Vec<u32>> {
        let unique_integer = |(key, degrees): (&Vec<usize>, &Degrees)| match key[..] {
            [column] if layout.columns[column].kind == Kind::Integer && degrees.max_degree() == 1 => {
                Some(column)
            }
            _ => None,
        };
        let column = layout.keys.iter().zip(degrees).find_map(unique_integer)?;
        let integer = |value| if let Value::Integer(value) = value { value } else { i64::MAX };
        let keys: Vec<i64> = self.columns[column].values().map(integer).collect();
        if keys.is_sorted() {
            return None;
        }
        let mut order: Vec<u32> = (0..keys.len() as u32).collect();
        order.sort_by_key(|&row| keys[row as usize]);
        Some(order)
    }

    /// Hands each part to `store` as soon as it is encoded, so that only one is in memory at a time.
    /// `position` places a decimal column's values.
    pub fn write(
        mut self,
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
        let order = if manifest.is_whole() { self.order_by_key(layout, degrees) } else { None };
        if let Some(order) = &order {
            self.rows.importance = order.iter().map(|&row| self.rows.importance[row as usize]).collect();
        }
        store(PartId::Rows, self.rows.encode());
        for (info, buffer) in layout.columns.iter().zip(self.columns) {
            let mut stored = buffer.to_stored(|bytes| position(info.id, bytes));
            drop(buffer);
            if let Some(order) = &order {
                stored.codes = order.iter().map(|&row| stored.codes[row as usize]).collect();
            }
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
