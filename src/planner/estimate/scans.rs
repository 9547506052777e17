//! What the synopsis knows of a table's scans besides their count: the rows that each index fetches, and
//! how far a scan must go for the first matches.

use super::level::Level;
use crate::pg::expr::Shape;
use crate::pg::index::Index;
use crate::pg::index_paths::LEAST_SELECTIVITY;
use crate::pg::paths::Path;
use crate::pg::planner::{Clause, Rel};
use crate::planner::translate::fragment::{Fragment, total};
use crate::planner::translate::{Context, indexed, restriction};
use cardest_core::auto::order::{self, ScanOrder};
use cardest_core::heuristics::plans::TOLERATED_INDEX_ERROR;
use pgrx::pg_sys::NodeTag;

/// The rows that an index fetches for `clauses`, and those that PostgreSQL expects.
pub struct Misjudged {
    pub index: Index,
    pub clauses: Vec<Clause>,
    pub rows: f64,
    pub stock_rows: f64,
}

/// The table under some of its restrictions.
fn restricted_by(context: Context, rel: Rel, fragment: &Fragment, clauses: &[Clause]) -> Fragment {
    restriction::apply_some(context, rel, &fragment.unfiltered(), clauses.iter().copied())
}

/// The indexes whose own conditions PostgreSQL misjudges. It takes them one by one, so a corrected count of the
/// table would not change its choice of scan. `rel` has that count already.
pub fn misjudged_indexes(context: Context, level: &Level, rel: Rel) -> Vec<Misjudged> {
    let correction = |(index, clauses): (Index, Vec<Clause>)| {
        let stock_rows =
            context.root.selectivity_of_index(index, &clauses).max(LEAST_SELECTIVITY) * rel.tuples.max(1.0);
        let applied: Vec<Clause> = clauses.iter().copied().chain(index.implied_restrictions()).collect();
        let rows = match level.table_fragments(rel) {
            _ if rel.restrictions().all(|clause| applied.contains(&clause)) => rel.rows,
            // The restrictions may narrow a partial index down further than its predicate does.
            Some(fragments) if index.predicate().count() == index.implied_restrictions().count() => {
                let own: Vec<_> =
                    fragments.iter().map(|own| restricted_by(context, rel, own, &applied)).collect();
                let is_unknown = |own: &Fragment| own.assumed.is_guessed || own.assumed.is_refuted;
                if own.iter().any(is_unknown) { stock_rows } else { total(&own, context.policy)?.rows }
            }
            _ => stock_rows,
        };
        // No index fetches fewer rows than pass all restrictions.
        let rows = rows.max(rel.rows);
        let is_far_off = rows.max(stock_rows) > TOLERATED_INDEX_ERROR * rows.min(stock_rows).max(1.0);
        is_far_off.then_some(Misjudged { index, clauses, stock_rows, rows })
    };
    indexed::index_conditions(rel).into_iter().filter_map(correction).collect()
}

/// The share of its rows that `path` must pass before the query has reached its limit, beyond what the planner
/// expects. `None` for a path that cannot stop early.
pub fn delay_of(context: Context, level: &Level, rel: Rel, path: Path) -> Option<f64> {
    let (limit, [fragment]) = (context.root.limit()?, level.table_fragments(rel)?) else { return None };
    let (order, range) = match (context.root.order(), path.pathtype) {
        (None, NodeTag::T_SeqScan) => (Some(ScanOrder::Stored), fragment.unfiltered()),
        (Some(wanted), NodeTag::T_IndexScan | NodeTag::T_IndexOnlyScan) if path.order() == Some(wanted) => {
            if path.parameters().is_some() {
                return None;
            }
            let scan = path.index_scan()?;
            let column = wanted
                .columns()
                .find(|var| var.relation == rel.index())
                .and_then(|var| fragment.columns.get(var.column));
            let column = column.filter(|column| column.value_type.kind.is_ordered());
            let applied: Vec<Clause> = scan.clauses().chain(scan.index.implied_restrictions()).collect();
            let order = column
                .map(|column| ScanOrder::Column { id: column.id, is_descending: wanted.is_descending() });
            let range = restricted_by(context, rel, fragment, &applied);
            if let Some((key, order)) = unknown_key(rel, fragment, &applied).zip(order) {
                let share = order::walked_share_for_any_key(&fragment.relation, key, order, limit)?;
                return Some(share - limit / rel.rows);
            }
            (order, range)
        }
        _ => return None,
    };
    level.delay(rel, order, &range.relation, limit)
}

/// A column that must equal a parameter, and that the scan only tests.
fn unknown_key(rel: Rel, fragment: &Fragment, applied: &[Clause]) -> Option<i16> {
    rel.restrictions().filter(|clause| clause.is_equality() && !applied.contains(clause)).find_map(|clause| {
        let Shape::Operator(operator) = clause.expr().shape() else { return None };
        let sides = [(operator.left, operator.right), (operator.right, operator.left)];
        let (column, _) = sides.into_iter().find(|sides| sides.1.is_parameter())?;
        Some(fragment.columns.get(column.as_var()?.column)?.id)
    })
}
