//! Whether one plan can serve all values of a column.

use crate::heuristics::plans::{COMMON_VALUE_FRACTION, MIN_SKEWED_ROWS, SKEWED_FACTOR};
use crate::synopsis::Table;
use crate::value::ColumnId;

/// Whether some value is too common to be worth fetching by an index, and another is far rarer.
pub fn splits_plans(table: &Table, id: ColumnId) -> Option<bool> {
    struct Splits(bool);
    if table.rows() < MIN_SKEWED_ROWS {
        return Some(false);
    }
    let look = || {
        let column = table.column(id)?;
        let (codes, order) = (column.codes(), table.order());
        let mut rows = vec![0.0; column.dictionary.omitted_code() as usize + 1];
        (0..table.sampled_rows()).for_each(|row| rows[codes.get(row) as usize] += order.weight(row));
        let values = || rows[1..rows.len() - 1].iter().copied();
        let (least, most) = (values().fold(f64::INFINITY, f64::min), values().fold(0.0, f64::max));
        // The degrees count the values that are too rare to be sampled.
        let counted = table.manifest.key_number(&[id]).map_or(0.0, |key| table.manifest.keys[key].distinct);
        let least = if counted > f64::from(column.dictionary.len()) { 1.0 } else { least };
        Some(Splits(most >= COMMON_VALUE_FRACTION * table.rows() && most >= SKEWED_FACTOR * least))
    };
    Some(table.cached(id as u64, look)?.0)
}
