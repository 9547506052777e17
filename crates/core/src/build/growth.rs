//! One sample of a table that has grown, from its stored sample and one of its new rows.

use super::{ColumnBuffer, Layout, Sample};
use crate::synopsis::{PartId, StoredColumn, StoredRows, Table};
use crate::util::hash::{Stage, evenly_spread_again};

impl Sample {
    /// These rows after as many of those of `earlier` as make `rows` in all. `None` if it cannot be read.
    pub fn after(self, earlier: &Table, layout: &Layout, rows: usize) -> Option<Sample> {
        let count = earlier.sampled_rows();
        let mut stored =
            earlier.read(PartId::Rows, |blob| StoredRows::decode(blob, count, earlier.is_whole()))?;
        stored.weights.resize(count, 1.0);
        let (kept, weights) =
            thin(&stored, rows.saturating_sub(self.rows.importance.len()), earlier.manifest.rows);
        let mut columns = Vec::new();
        for (info, added) in layout.columns.iter().zip(self.columns) {
            let decode = |blob: &[u8]| StoredColumn::decode(blob, info.kind, count);
            let column = earlier.read(PartId::Column(info.id), decode)?.to_column(info.kind);
            let mut buffer = ColumnBuffer::new(info.kind);
            kept.iter().for_each(|&row| buffer.push(column.value(row)));
            buffer.append(added);
            columns.push(buffer);
        }
        let mut rows =
            StoredRows { weights, importance: kept.iter().map(|&row| stored.importance[row]).collect() };
        rows.importance.extend(self.rows.importance);
        rows.weights.extend(self.rows.weights);
        rows.weights.resize(rows.importance.len(), 1.0);
        let table_rows = earlier.manifest.rows + self.table_rows;
        if table_rows == rows.weights.len() as u64 {
            rows.weights.clear();
        }
        Some(Sample { table_rows, rows, columns })
    }
}

/// A priority sample of at most `rows` rows, with their new weights. All go at one rate, which keeps the
/// favour that rare values had. Only a row that was certain to be sampled, as a heavy key's parent is, is
/// spared by its importance. `seed` must differ from one thinning to the next.
fn thin(stored: &StoredRows, rows: usize, seed: u64) -> (Vec<usize>, Vec<f32>) {
    let favour =
        |row: usize| if stored.weights[row] == 1.0 { f64::from(1u32 << stored.importance[row]) } else { 1.0 };
    let priority = |row: usize| evenly_spread_again(Stage::Thinning, seed + row as u64) / favour(row);
    let mut kept: Vec<usize> = (0..stored.weights.len()).collect();
    let mut threshold = f64::INFINITY;
    if rows < kept.len() {
        threshold =
            priority(*kept.select_nth_unstable_by(rows, |&a, &b| priority(a).total_cmp(&priority(b))).1);
        kept.truncate(rows);
        kept.sort_unstable();
    }
    let weight = |&row: &usize| stored.weights[row] / (threshold * favour(row)).min(1.0) as f32;
    let weights = kept.iter().map(weight).collect();
    (kept, weights)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_again_and_again_keeps_each_kind_of_row_in_proportion() {
        let kinds = [(1.0, 5), (3.0, 0), (40.0, 1)];
        let (weights, importance) = (0..30_000).map(|row| kinds[row % 3]).unzip();
        let mut stored = StoredRows { weights, importance };
        for round in 0..7 {
            let (kept, weights) = thin(&stored, stored.weights.len() * 19 / 20, 1000 + 77 * round);
            stored =
                StoredRows { weights, importance: kept.iter().map(|&row| stored.importance[row]).collect() };
        }
        let of_kind =
            |level: u8| stored.weights.iter().zip(&stored.importance).filter(move |row| *row.1 == level);
        assert_eq!(of_kind(5).count(), 10_000);
        assert!(of_kind(0).count().abs_diff(of_kind(1).count()) < 300);
        for (weight, level) in kinds {
            let total: f32 = of_kind(level).map(|row| row.0).sum();
            assert!((total / (10_000.0 * weight) - 1.0).abs() < 0.03, "{total} at weight {weight}");
        }
    }
}
