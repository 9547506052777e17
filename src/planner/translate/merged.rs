//! The partitions that a partitioned table's own synopsis describes, as one fragment.

use super::context::Context;
use super::fragment::{Fragment, MAX_FRAGMENTS};
use super::restriction;
use super::table::whole_synopsis;
use crate::pg::calls;
use crate::pg::catalog::access::ReadAccess;
use crate::pg::catalog::relation::Relation;
use crate::pg::planner::{Rel, Source};
use crate::store::descriptor::{PARTITION_COLUMN, PartitionMark};
use crate::store::freshness::Drift;
use crate::store::synopsis::Synopsis;
use cardest_core::auto::Verdict;
use cardest_core::auto::changes::Changes;
use cardest_core::estimate::{Estimate, Method};
use cardest_core::filter::{CodeSet, Predicate};
use cardest_core::heuristics::changes::REFUTING_FACTOR;
use cardest_core::util::hash::Map;
use std::rc::Rc;

/// A partition that has grown by more is estimated from its own synopsis, which sees appended rows.
const MAX_MERGED_GROWTH: f64 = 1.1;
/// Opening a synopsis, or reading the statistics, of more children than this would make planning slow.
pub const MAX_CLOSELY_CHECKED: usize = 64;

struct Leaf {
    rel: Rel,
    mark: PartitionMark,
    growth: f64,
    /// Unless the partitions are too many to look at.
    drift: Option<Drift>,
}

/// Whether newer statistics of the leaves speak against a count of `rows`. Each is then checked on its own.
fn is_contradicted(leaves: &[Leaf], rows: f64) -> bool {
    let newer = leaves.iter().filter_map(|leaf| leaf.drift).filter(|drift| drift.is_analyze_newer);
    let changes =
        Changes { unseen_rows: newer.map(|drift| drift.changed_rows()).sum(), is_analyze_newer: true };
    let stock_rows: f64 = leaves.iter().map(|leaf| leaf.rel.rows).sum();
    changes.cast_doubt_on(rows)
        && rows.max(stock_rows) > REFUTING_FACTOR * rows.min(stock_rows).max(leaves.len() as f64)
        && (rows - stock_rows).abs() <= REFUTING_FACTOR * changes.unseen_rows
}

/// The fragment for those of `leaves` that the partitioned table's own synopsis describes. They are removed
/// from `leaves`, and get their estimates from one pass over its passing rows.
pub fn fragment(
    context: Context,
    parent: Rel,
    synopsis: &Rc<Synopsis>,
    access: ReadAccess,
    leaves: &mut Vec<Rel>,
    child_scans: &mut Map<usize, Verdict>,
) -> Option<Fragment> {
    let column = synopsis.table.column(PARTITION_COLUMN)?;
    let mark_of = |leaf: Rel| {
        let Source::Table { oid, .. } = context.root.source(leaf) else { return None };
        let mark = synopsis.descriptor.partition(oid.to_u32())?;
        let relation = Relation::open(oid)?;
        let drift = (leaves.len() <= MAX_CLOSELY_CHECKED).then(|| mark.drift(&relation));
        let is_valid =
            drift.map_or(relation.file_node() == mark.storage.file_node, |drift| drift.staleness().is_none());
        is_valid.then(|| Leaf { rel: leaf, mark: *mark, growth: growth(leaf, mark), drift })
    };
    let mut covered: Vec<Leaf> = leaves.iter().copied().filter_map(mark_of).collect();
    let has_moved = |growth: f64| !(1.0 / MAX_MERGED_GROWTH..=MAX_MERGED_GROWTH).contains(&growth);
    if covered.iter().filter(|leaf| has_moved(leaf.growth)).count() < MAX_FRAGMENTS / 4 {
        covered.retain(|leaf| !has_moved(leaf.growth));
    }
    let rows: f64 = covered.iter().map(|leaf| leaf.mark.rows as f64).sum();
    let rows_now: f64 = covered.iter().map(|leaf| leaf.mark.rows as f64 * leaf.growth).sum();
    if rows == 0.0 {
        return None;
    }

    // PostgreSQL never estimates the parent's restrictions, and their estimators may call a user's code.
    let copies: Vec<_> = covered[0].rel.restrictions().collect();
    for (place, clause) in
        parent.restrictions().enumerate().filter(|own| !calls::allows_folding(own.1.expr()))
    {
        if copies.len() != parent.restrictions().count() {
            return None;
        }
        let copy = copies.get(place).filter(|copy| copy.norm_selec >= 0.0);
        clause.copy_selectivity(*copy?);
    }
    let code_of = |mark: &PartitionMark| {
        Some(column.dictionary.integers().binary_search(&mark.oid.into()).ok()? as u32 + 1)
    };
    let mut fragment =
        restriction::apply(context, parent, &whole_synopsis(parent, synopsis, access, rows_now / rows));
    for leaf in &covered {
        match leaf.drift {
            Some(drift) => drift.add_to(&mut fragment.assumed),
            None => {
                fragment.assumed.changed_rows += leaf.mark.rows as f64 * (leaf.growth - 1.0).abs();
                fragment.assumed.is_provable = false;
            }
        }
    }
    if is_contradicted(&covered, fragment.rough_rows()) {
        return None;
    }
    let (table, sampled) = (synopsis.table.clone(), synopsis.table.sampled_rows());
    if covered.len() < synopsis.descriptor.partitions.len() {
        let codes = CodeSet::from_ranges(
            covered.iter().filter_map(|leaf| code_of(&leaf.mark)).map(|code| code..code + 1),
        );
        let mut in_covered = codes.select(&column, sampled);
        // Pruning follows from the filter, which must not be counted twice.
        if fragment.relation.filter.passing().is_none_or(|passing| !passing.is_within(&in_covered)) {
            in_covered.intersect(&fragment.relation.filter.to_bitmap());
            let share = in_covered.count() as f64 / fragment.relation.filter.passing_rows().max(1) as f64;
            fragment = fragment.restricted(Predicate::exact(codes.select(&column, sampled), share));
        }
    }

    let mut by_code: Map<u32, f64> = Map::default();
    let total = fragment.scan(context.policy)?;
    if let Some(passing) = fragment.relation.filter.passing() {
        /// The first rows are a valid sample, and enough to share the total out.
        const ROWS_FOR_SHARES: usize = 16_384;
        let rows: Vec<usize> = passing.ones().take(ROWS_FOR_SHARES + 1).collect();
        let (weight, codes) = (
            table.order().prefix_weights(rows.get(ROWS_FOR_SHARES).copied().unwrap_or(sampled)),
            column.codes(),
        );
        rows.iter()
            .take(ROWS_FOR_SHARES)
            .for_each(|&row| *by_code.entry(codes.get(row)).or_default() += weight(row));
    }
    let seen: f64 = by_code.values().sum();
    // Where few sampled rows pass, their partitions say little, and size is the better guide.
    let trust = if fragment.relation.is_exact() && seen > 0.0 {
        1.0
    } else {
        by_code.len() as f64 / (by_code.len() as f64 + 1.0)
    };
    for Leaf { rel: leaf, mark, growth, .. } in &covered {
        let by_sample = code_of(mark).and_then(|code| by_code.get(&code)).map_or(0.0, |weight| weight / seen);
        let share = (trust * by_sample + (1.0 - trust) * mark.rows as f64 / rows) * growth * rows / rows_now;
        let rough = Estimate::within_factor(total.rows * share, 2.0, Method::Sample);
        child_scans.insert(leaf.index(), Ok(if trust == 1.0 { total.scaled(share) } else { rough }));
    }
    leaves.retain(|leaf| !child_scans.contains_key(&leaf.index()));
    Some(fragment)
}

fn growth(leaf: Rel, mark: &PartitionMark) -> f64 {
    /// The size that the planner assumes of a table that was never vacuumed or analyzed.
    const ASSUMED_BLOCKS: u32 = 10;
    let is_assumed = leaf.pages == ASSUMED_BLOCKS && mark.storage.blocks < ASSUMED_BLOCKS;
    if mark.storage.file_node == 0 || is_assumed {
        1.0
    } else {
        f64::from(leaf.pages.max(1)) / f64::from(mark.storage.blocks.max(1))
    }
}
