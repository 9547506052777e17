//! Runs a restriction on a few of the table's own rows whose values were too wide for the synopsis to keep.

use super::glance::readable_heap;
use crate::pg::calls::Evaluator;
use crate::pg::catalog::relation::Column;
use crate::pg::errors::guard::sandboxed;
use crate::pg::nodes::expr::Expr;
use crate::pg::planner::{Rel, Root};
use crate::pg::storage::heap::{Snapshot, scan_blocks};
use cardest_core::estimate::Effort;
use cardest_core::heuristics::changes::{MOST_BLOCKS, TELLING_HITS, WIDE_BYTES, WIDE_ROWS_PER_BLOCK};
use cardest_core::util::hash::evenly_spread;
use cardest_core::value::MAX_VALUE_BYTES;

/// The fraction of the wide rows that pass the folded `expr`. If none of those tested does, it is `stock_selectivity`,
/// or as much less as the test shows. `None` if too few could be tested.
pub fn selectivity(root: Root, rel: Rel, expr: Expr, stock_selectivity: f64, effort: Effort) -> Option<f64> {
    let (_, table) = readable_heap(root, rel)?;
    let (vars, stored) = (expr.inputs()?, table.columns());
    let columns: Vec<Column> = vars
        .iter()
        .map(|var| stored.iter().find(|column| column.number == var.column).copied())
        .collect::<Option<_>>()?;
    let inputs: Vec<_> = vars.into_iter().zip(columns.iter().map(|column| column.value_type)).collect();
    let mut evaluator = Evaluator::new(expr, &inputs)?;
    let (all, is_fetched) = (table.blocks(), !expr.reads_only_sizes());
    // Every prefix of these lies all over the table, so the bytes may run out at any point.
    let blocks = (0..u64::from(all).min(effort.scale(MOST_BLOCKS) as u64))
        .map(|draw| (evenly_spread(draw) * f64::from(all)) as u32);
    let (mut tested, mut passed, mut bytes_left) = (0.0, 0.0, Some(effort.scale(WIDE_BYTES)));
    sandboxed(|| {
        let (snapshot, _toast) = (Snapshot::active()?, table.try_lock_toast()?);
        for block in blocks {
            let mut rows_left = WIDE_ROWS_PER_BLOCK;
            scan_blocks(&table, &snapshot, &columns, [block].into_iter(), |_, row| {
                let bytes: usize = row.raw_sizes().filter(|&bytes| bytes > MAX_VALUE_BYTES).sum();
                if bytes == 0 || is_fetched && rows_left == 0 {
                    return;
                }
                if is_fetched {
                    (bytes_left, rows_left) =
                        (bytes_left.and_then(|left| left.checked_sub(bytes)), rows_left - 1);
                }
                if let Some(passes) = bytes_left.and_then(|_| evaluator.test_row(row)) {
                    (tested, passed) = (tested + 1.0, passed + f64::from(passes));
                }
            });
            bytes_left?;
        }
        Some(())
    })?;
    (tested >= TELLING_HITS)
        .then(|| if passed > 0.0 { passed / tested } else { stock_selectivity.min(0.5 / tested) })
}
