//! The restrictions that each index of a relation would apply.

use super::restricted::Restricted;
use super::scalar::Scalar;
use crate::pg::planner::{Clause, Rel, Root};
use crate::pg::storage::index::Index;
use cardest_core::tree::IndexScan;
use pgrx::pg_sys::GIN_AM_OID;
use smallvec::SmallVec;

/// By PostgreSQL's own numbers, in the order of `Index::all`.
pub fn describe(root: Root, rel: Rel) -> Vec<IndexScan> {
    let (restricted, ordered) = (Restricted::all_of(rel), in_order(root, rel));
    let describe = |index: Index| {
        let values = |position| {
            restricted
                .iter()
                .filter(|known| known.is_on(index, position))
                .find_map(|known| Some(known.values.as_ref()?.len()))
        };
        let applied: SmallVec<[&Restricted; 4]> = on_index(index, &restricted).collect();
        let equality = |only: &Restricted| {
            Some((Scalar::of_indexed(root, only.clause), only.values.as_ref()?.iter().all(Option::is_some)))
        };
        let is_named = |known: &&Restricted| {
            known.is_on(index, 0)
                && known.values.as_ref().is_some_and(|values| values.iter().all(Option::is_some))
        };
        let named = restricted.iter().find(is_named);
        IndexScan {
            rows_of_first_column: named.map(|named| rel.tuples * root.stock_selectivity(&[named.clause])),
            columns: (0..index.key_columns())
                .map(|position| (index.column(position), values(position)))
                .collect(),
            is_read_whole: applied.is_empty(),
            is_unique: index.unique,
            is_ordered: ordered.iter().any(|found| found.0 == index && found.1 == 0),
            is_inverted: index.relam == GIN_AM_OID && !applied.is_empty(),
            stock_rows: stock_rows(root, rel, index, &restricted),
            skipped_values: skipped_values(root, index, &restricted).unwrap_or(0.0),
            applies_all_conditions: applied.len() == rel.restrictions().count(),
            only_equality: if let [only] = applied[..] { equality(only) } else { None },
        }
    };
    Index::all(rel).map(describe).collect()
}

/// Each B-tree that has the query's order, with the position of that column and whether it is read backward.
pub fn in_order(root: Root, rel: Rel) -> Vec<(Index, usize, bool)> {
    let Some(order) = root.order() else { return Vec::new() };
    let with_order = |index: Index| {
        let is_ordered = |&position: &usize| {
            order.columns().any(|var| var.relation == rel.index() && var.column == index.column(position))
        };
        let position = (0..index.key_columns()).find(is_ordered)?;
        Some((index, position, index.is_backward_for(position, &order)?))
    };
    Index::btrees(rel)
        .filter(|index| index.indpred.is_null() || index.predOK)
        .filter_map(with_order)
        .collect()
}

/// Each index that the restrictions narrow down, with those that it would apply.
pub fn index_conditions(rel: Rel) -> Vec<(Index, Vec<Clause>)> {
    let restricted = Restricted::all_of(rel);
    let conditions = |index: Index| {
        let clauses = on_index(index, &restricted).map(|applied| applied.clause);
        let clauses: Vec<Clause> = clauses
            .filter(|&clause| !index.implied_restrictions().any(|implied| implied == clause))
            .collect();
        (!clauses.is_empty() || !index.indpred.is_null()).then_some((index, clauses))
    };
    Index::all(rel).filter_map(conditions).collect()
}

fn on_index(index: Index, restricted: &[Restricted]) -> impl Iterator<Item = &Restricted> + Clone {
    restricted
        .iter()
        .filter(move |known| (0..index.key_columns()).any(|position| known.is_on(index, position)))
}

/// The descents of a skip scan: one for each combination of the columns before the first restricted one. Like
/// `btcostestimate`, it gives up once they outnumber the index's pages.
fn skipped_values(root: Root, index: Index, restricted: &[Restricted]) -> Option<f64> {
    let is_restricted = |position: &usize| restricted.iter().any(|known| known.is_on(index, *position));
    let first = (0..index.key_columns())
        .filter(|_| index.can_skip())
        .find(is_restricted)
        .filter(|&first| first > 0)?;
    let values = (0..first).map(|position| Some(root.stock_values(index.key_expression(position)?)));
    values.product::<Option<f64>>().filter(|&descents| descents <= f64::from(index.pages))
}

/// The rows that PostgreSQL expects the index to fetch, if the restrictions narrow it down.
fn stock_rows(root: Root, rel: Rel, index: Index, restricted: &[Restricted]) -> Option<f64> {
    let is_inverted = index.relam == GIN_AM_OID;
    if !on_index(index, restricted).any(|known| is_inverted || known.is_on(index, 0))
        && skipped_values(root, index, restricted).is_none()
    {
        return (!index.indpred.is_null()).then_some(index.tuples);
    }
    let clauses: SmallVec<[Clause; 4]> = on_index(index, restricted).map(|known| known.clause).collect();
    Some((rel.tuples * root.stock_selectivity(&clauses)).min(index.tuples))
}
