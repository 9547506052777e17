//! What the synopsis knows of a table's scans besides their count: the rows that each index fetches, and
//! how far a scan must go for the first matches.

use crate::pg::nodes::expr::Shape;
use crate::pg::paths::index_scans::LEAST_SELECTIVITY;
use crate::pg::paths::list::Path;
use crate::pg::planner::{Clause, Rel, Root};
use crate::pg::storage::index::Index;
use crate::planner::level::Level;
use crate::planner::statement::{Planning, Tier};
use crate::planner::translate::indexed;
use crate::planner::translate::scalar::Scalar;
use cardest_core::auto::order::{self, ScanOrder};
use cardest_core::heuristics::plans::TOLERATED_INDEX_ERROR;
use cardest_core::operators::WeightedRows;
use cardest_core::tree::{Column, Expr};
use pgrx::pg_sys::NodeTag;

/// The rows that an index fetches for `clauses`, and those that PostgreSQL expects.
pub struct Misjudged {
    pub index: Index,
    pub clauses: Vec<Clause>,
    pub rows: f64,
    pub stock_rows: f64,
}

fn conditions(level: &Level, clauses: &[Clause]) -> Vec<Expr> {
    clauses
        .iter()
        .map(|&clause| Scalar::of_restriction(&level.planning.translator, level.root, clause))
        .collect()
}

fn rows_under(level: &Level, rel: Rel, clauses: &[Clause]) -> Option<f64> {
    Some(level.planning.estimation.count_under(level.parts_of(rel)?, &conditions(level, clauses)).ok()?.rows)
}

fn stock_rows(root: Root, rel: Rel, index: Index, clauses: &[Clause]) -> f64 {
    root.selectivity_of_index(index, clauses).max(LEAST_SELECTIVITY) * rel.tuples.max(1.0)
}

/// The indexes of a cheap query that tier 1 has found to fetch more rows than another. Each gets the most that it may.
pub fn heavy_indexes(root: Root, rel: Rel) -> Option<Vec<Misjudged>> {
    let planning = Planning::running(root)?;
    let Ok(Tier::Cheap(joined, cheap)) = planning.known_tier(root)? else { return None };
    let heavy =
        cheap.heavy_indexes.get(joined.numbering.input_of(rel.index())?).filter(|all| !all.is_empty())?;
    let correction = |(index, clauses): (Index, Vec<Clause>)| {
        let (_, fetched) = heavy.iter().find(|found| Index::all(rel).nth(found.0) == Some(index))?;
        let stock_rows = stock_rows(root, rel, index, &clauses);
        Some(Misjudged { index, clauses, rows: fetched.high, stock_rows })
    };
    planning
        .ask(root, || Ok(indexed::index_conditions(rel).into_iter().filter_map(correction).collect()))
        .ok()
}

/// The indexes whose own conditions PostgreSQL misjudges. It takes them one by one, so a corrected count of the
/// table would not change its choice of scan. `rel` has that count already.
pub fn misjudged_indexes(level: &Level, rel: Rel) -> Vec<Misjudged> {
    let correction = |(index, clauses): (Index, Vec<Clause>)| {
        let stock_rows = stock_rows(level.root, rel, index, &clauses);
        let applied: Vec<Clause> = clauses.iter().copied().chain(index.implied_restrictions()).collect();
        // The restrictions may narrow a partial index down further than its predicate does.
        let is_known = index.predicate().count() == index.implied_restrictions().count();
        let rows = match rel.restrictions().all(|clause| applied.contains(&clause)) {
            true => rel.rows,
            false => is_known.then(|| rows_under(level, rel, &applied)).flatten().unwrap_or(stock_rows),
        };
        // No index fetches fewer rows than pass all restrictions.
        let rows = rows.max(rel.rows);
        let is_far_off = rows.max(stock_rows) > TOLERATED_INDEX_ERROR * rows.min(stock_rows).max(1.0);
        is_far_off.then_some(Misjudged { index, clauses, stock_rows, rows })
    };
    indexed::index_conditions(rel).into_iter().filter_map(correction).collect()
}

/// The fraction of its rows that `path` must pass before the query has reached its limit, beyond what the planner
/// expects. `None` for a path that cannot stop early.
pub fn delay_of(level: &Level, rel: Rel, path: Path) -> Option<f64> {
    let (limit, [part]) = (level.root.limit()?, level.parts_of(rel)?) else { return None };
    let (order, range) = match (level.root.order(), path.pathtype) {
        (None, NodeTag::T_SeqScan) => (Some(ScanOrder::Stored), part.unfiltered()),
        (Some(wanted), NodeTag::T_IndexScan | NodeTag::T_IndexOnlyScan) if path.order() == Some(wanted) => {
            if path.parameters().is_some() {
                return None;
            }
            let scan = path.index_scan()?;
            let column = wanted
                .columns()
                .find(|var| var.relation == rel.index())
                .and_then(|var| Column::find(&part.columns, var));
            let column = column.filter(|column| column.data_type.kind().is_ordered());
            let applied: Vec<Clause> = scan.clauses().chain(scan.index.implied_restrictions()).collect();
            let order = column
                .map(|column| ScanOrder::Column { id: column.id, is_descending: wanted.is_descending() });
            let range = level.planning.estimation.restrict(part, &conditions(level, &applied));
            if let Some((key, order)) = unknown_key(level, rel, part, &applied).zip(order) {
                let fraction = order::scanned_fraction_for_any_key(&part.relation, key, order, limit)?;
                return Some(fraction - limit / rel.rows);
            }
            (order, range)
        }
        _ => return None,
    };
    // A copy of the visible rows cannot tell how many hidden ones lie between them.
    let input = level.whole_set().and(level.numbering().input_of(rel.index()))?;
    level.counts.pipeline.borrow_mut().delay(
        input,
        order.filter(|_| part.is_of_scan()),
        &range.relation,
        limit,
    )
}

/// A column that must equal a parameter, and that the scan only tests.
fn unknown_key(level: &Level, rel: Rel, part: &WeightedRows, applied: &[Clause]) -> Option<i16> {
    let is_tested = |clause: &Clause| clause.is_equality() && !applied.contains(clause) && part.is_of_scan();
    rel.restrictions().filter(is_tested).find_map(|clause| {
        let expr = Scalar::of(&level.planning.estimation.bind(&conditions(level, &[clause])[0])).expr();
        let Shape::Operator(operator) = expr.shape() else { return None };
        let sides = [(operator.left, operator.right), (operator.right, operator.left)];
        let (column, _) = sides.into_iter().find(|sides| sides.1.is_parameter())?;
        Some(Column::find(&part.columns, column.as_var()?)?.id)
    })
}
