//! Corrects the selectivities that index scans are costed with. They come from the clauses one by one,
//! not from the relation's row count, so a corrected count alone would not change the choice of scan.

use crate::pg::planner::{Clause, Rel, Root};
use crate::planner::translate::fragment::Fragment;
use cardest_core::filter::Filter;

/// A smaller error seldom changes a plan, and making the paths again takes time.
const TOLERATED_FACTOR: f64 = 2.0;

/// `rel` is a plain table that has its corrected size.
pub fn correct(root: Root, rel: Rel, fragments: &[Fragment]) {
    let tuples = rel.tuples.max(1.0);
    let mut is_corrected = false;
    for clause in rel.restrictions() {
        let mut columns = clause.expr().columns().map(|var| var.column);
        let Some(column) = columns.next().filter(|&column| rel.indexes_column(column)) else { continue };
        let stock = root.stock_selectivity(&[clause]);
        // No clause leaves fewer rows than all of them together.
        let own =
            own_selectivity(rel, clause, column, fragments).unwrap_or(stock).max(rel.rows / tuples).min(1.0);
        let (stock_rows, own_rows) = ((stock * tuples).max(1.0), (own * tuples).max(1.0));
        if f64::max(stock_rows / own_rows, own_rows / stock_rows) > TOLERATED_FACTOR {
            clause.set_selectivity(own);
            is_corrected = true;
        }
    }
    if is_corrected {
        rel.remake_scan_paths(root);
    }
}

/// The selectivity of a clause that is the only one on its column.
fn own_selectivity(rel: Rel, clause: Clause, column: i16, fragments: &[Fragment]) -> Option<f64> {
    let mut others = rel.restrictions().filter(|&other| other != clause).peekable();
    if others.peek().is_none() {
        return Some(0.0);
    }
    let [fragment] = fragments else { return None };
    if others.any(|other| other.expr().columns().any(|var| var.column == column)) {
        return None;
    }
    let id = fragment.columns.get(column)?.id;
    let predicate =
        fragment.relation.filter.predicates().iter().find(|predicate| predicate.column == Some(id))?;
    let table = &fragment.relation.table;
    let alone = Filter::new(table.sampled_rows(), vec![predicate.clone()]);
    (alone.passing_rows() > 0).then(|| alone.passing_weight(table) / table.rows())
}
