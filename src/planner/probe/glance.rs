//! Looks at the first entries of one index: to tell whether a query is cheap, or what a changed table holds.

use super::access::{Access, folded_restrictions, usable_indexes};
use super::table::LiveTable;
use super::values::Values;
use super::{few_rows, wide_values};
use crate::pg::catalog::access::ReadAccess;
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::nodes::expr::{Expr, Shape};
use crate::pg::planner::{Clause, Rel, Root, Source};
use crate::pg::storage::index::{Address, Index};
use crate::planner::translate::IndexCounts;
use crate::planner::translate::fragment::Fragment;
use crate::store::synopsis::Columns;
use cardest_core::auto::changes::IndexCount;
use cardest_core::estimate::{Effort, Estimate, Method};
use cardest_core::heuristics::changes::{
    COUNTED_ENTRIES, COUNTED_ROWS, RARE_PREFIX_SELECTIVITY, TELLING_HITS,
};
use cardest_core::heuristics::tiers::{GLANCED_ENTRIES, GLANCED_MATCHES, GLANCED_ROWS, SHUNNED_WALK_FACTOR};
use cardest_core::methods::walk::Steps;
use pgrx::pg_sys::Oid;
use std::convert::identity;

/// The relation's heap, if the user may read all the columns that its restrictions do.
pub(super) fn readable_heap(root: Root, rel: Rel) -> Option<(Oid, Relation)> {
    let Source::Table { oid, has_children: false } = root.source(rel) else { return None };
    let access = ReadAccess::of(oid)?;
    root.depend_on_role();
    let mut columns = rel.restrictions().flat_map(|clause| clause.expr().columns());
    let may_read = matches!(access, ReadAccess::All) || columns.all(|var| access.allows(var.column));
    Some((oid, Relation::open(oid).filter(|table| may_read && table.is_heap() && !table.is_system())?))
}

/// The entries, dead ones included, that a scan of the index for the restrictions reads. Infinite unless few.
pub fn count_entries(root: Root, rel: Rel, index: Index, stock_rows: f64) -> Option<f64> {
    if stock_rows >= GLANCED_ENTRIES as f64 || !usable_indexes(rel).any(|usable| usable == index) {
        return None;
    }
    let (_, table) = readable_heap(root, rel)?;
    let access =
        Some(Access::new(root, index, &folded_restrictions(root, rel), &[])).filter(Access::is_narrowed)?;
    let entries = access.entries(&table, |_| None, GLANCED_ENTRIES, false)?.len();
    Some(if entries < GLANCED_ENTRIES { entries as f64 } else { f64::INFINITY })
}

pub struct Counts;

impl IndexCounts for Counts {
    fn count_rows(&self, root: Root, rel: Rel, effort: Effort) -> Option<IndexCount> {
        count_rows(root, rel, effort)
    }

    fn count_elements(&self, root: Root, rel: Rel, effort: Effort) -> Option<Estimate> {
        let (_, table) = readable_heap(root, rel)?;
        let search = |(clause, expr): (Clause, Expr)| {
            let Shape::Operator(operator) = expr.shape() else { return None };
            let is_rare = root.stock_selectivity(&[clause]) <= RARE_PREFIX_SELECTIVITY;
            Index::all(rel)
                .find_map(|index| index.candidates(operator, effort.scale(COUNTED_ENTRIES), is_rare))
        };
        let found = folded_restrictions(root, rel)
            .into_iter()
            .filter_map(search)
            .min_by_key(|found| found.addresses.len())?;
        let entries = found.addresses.len() as f64;
        if !found.needs_recheck {
            return Some(Estimate::exact(entries, Method::Walk));
        }
        // A row that cannot be tested, since its value is stored apart, is taken to pass.
        let mut live =
            LiveTable::new(root, rel, &Columns::of_table(&table.columns()), [].into_iter(), effort)?;
        let drawn = spread_out(&found.addresses).take(effort.scale(COUNTED_ROWS));
        let (fetched, passing) = fetch_until(&mut live, drawn, 4.0 * TELLING_HITS, |_| 1.0)?;
        Some(IndexCount { entries, is_cut_short: false, fetched, passing }.estimate(entries))
    }

    fn visible_rows(&self, root: Root, rel: Rel, columns: &[Column], effort: Effort) -> Option<Fragment> {
        few_rows::of_policy(root, rel, columns, effort)
    }

    fn wide_selectivity(&self, root: Root, rel: Rel, expr: Expr, stock: f64, effort: Effort) -> Option<f64> {
        wide_values::selectivity(root, rel, expr, stock, effort)
    }
}

/// The addresses in an order of which every prefix is spread evenly: that of their positions with the bits reversed.
fn spread_out(addresses: &[Address]) -> impl Iterator<Item = Address> {
    let bits = addresses.len().next_power_of_two().ilog2();
    let positions =
        (0..1usize << bits).map(move |draw| draw.reverse_bits().checked_shr(usize::BITS - bits).unwrap_or(0));
    positions.filter_map(|position| addresses.get(position).copied())
}

/// Counts the restrictions in the index that they narrow down most, and tests some of its rows.
fn count_rows(root: Root, rel: Rel, effort: Effort) -> Option<IndexCount> {
    let (_, table) = readable_heap(root, rel)?;
    let restrictions = folded_restrictions(root, rel);
    let accesses = usable_indexes(rel).map(|index| Access::new(root, index, &restrictions, &[]));
    let access = accesses
        .filter(|access| access.is_narrowed() || !access.index.indpred.is_null())
        .min_by(|a, b| a.expected_entries(rel, 1.0).total_cmp(&b.expected_entries(rel, 1.0)))?;
    let limit = effort.scale(COUNTED_ENTRIES);
    let entries = access.entries(&table, |_| None, limit, false)?;
    let drawn = spread_out(&entries).take(effort.scale(COUNTED_ROWS));
    let mut live = LiveTable::new(root, rel, &Columns::of_table(&table.columns()), [].into_iter(), effort)?;
    let (fetched, passing) = fetch_until(&mut live, drawn, 4.0 * TELLING_HITS, identity)?;
    Some(IndexCount { entries: entries.len() as f64, is_cut_short: entries.len() >= limit, fetched, passing })
}

/// The rows fetched, and those that passed, once `wanted` have or the addresses have run out. `counts_as` gets
/// the chance that a row passes.
fn fetch_until(
    live: &mut LiveTable,
    addresses: impl Iterator<Item = Address>,
    wanted: f64,
    counts_as: fn(f64) -> f64,
) -> Option<(f64, f64)> {
    let (mut fetched, mut passing) = (0.0, 0.0);
    for address in addresses {
        let row = live.fetch_at(address, &mut Values::default(), &mut Steps(usize::MAX)).ok()?;
        (fetched, passing) = (fetched + 1.0, passing + row.map_or(0.0, |row| counts_as(row.weight)));
        if passing >= wanted {
            break;
        }
    }
    Some((fetched, passing))
}

/// A scan of an index in the query's order, which ends at its LIMIT.
pub struct Walk {
    /// The place of its table among the base relations.
    pub relation: usize,
    pub limit: f64,
    /// Each index that has the order, with the place of the column and whether it is read backward.
    indexes: Vec<(Index, usize, bool)>,
}

impl Walk {
    pub fn find(root: Root, rels: &[Rel]) -> Option<Self> {
        let (limit, order) = (root.limit()?, root.order()?);
        order.columns().find_map(|var| {
            let relation = rels.iter().position(|rel| rel.index() == var.relation)?;
            let with_order = |index: Index| {
                let place = (0..index.key_columns()).find(|&place| index.column(place) == var.column)?;
                Some((index, place, index.is_backward_for(place, &order)?))
            };
            let indexes: Vec<_> = usable_indexes(rels[relation]).filter_map(with_order).collect();
            (!indexes.is_empty()).then_some(Self { relation, limit, indexes })
        })
    }

    /// The rows that the walk fetches, if its first few pass often enough to tell, and the planner would take it.
    pub fn fetched_rows(&self, root: Root, rel: Rel, effort: Effort) -> Option<f64> {
        let (_, table) = readable_heap(root, rel)?;
        let restrictions = folded_restrictions(root, rel);
        let ordered = |&(index, place, is_backward): &(Index, usize, bool)| {
            Some((
                Some(Access::new(root, index, &restrictions, &[]))
                    .filter(|access| access.is_ordered_by(place))?,
                is_backward,
            ))
        };
        let (access, is_backward) =
            self.indexes.iter().filter_map(ordered).max_by_key(|found| found.0.keys.len())?;
        if access.keys.len() == restrictions.len() {
            return Some(self.limit);
        }
        let entries = access.entries(&table, |_| None, GLANCED_ROWS, is_backward)?;
        let columns = Columns::of_table(&table.columns());
        let mut live =
            LiveTable::new(root, rel, &columns, [].into_iter(), effort).filter(LiveTable::runs_every_test)?;
        let wanted = self.limit.min(GLANCED_MATCHES);
        let (seen, matches) = fetch_until(&mut live, entries.iter().copied(), wanted, identity)?;
        if matches < wanted {
            return (entries.len() < GLANCED_ROWS).then_some(seen);
        }
        // A planner that expects far fewer matches will fetch them all and sort them instead.
        let (fetched, range) = (self.limit * seen / matches, access.expected_entries(rel, 1.0));
        let expected = range * (self.limit / rel.rows).min(1.0);
        (expected <= SHUNNED_WALK_FACTOR * fetched).then_some(fetched)
    }
}
