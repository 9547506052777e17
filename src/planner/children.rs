//! The parts of a relation that is the union of others: partitions, heirs, and branches of UNION ALL.

use super::Reason;
use super::part::{self, MAX_PARTS, Part};
use super::slot::{NO_SYNOPSIS, SlotBuilder, whole_synopsis};
use crate::pg::access::ReadAccess;
use crate::pg::planner::{Rel, Source};
use crate::pg::relation::Relation;
use crate::store::cache;
use crate::store::descriptor::{PARTITION_COLUMN, PartitionMark};
use crate::store::synopsis::Synopsis;
use cardest_core::estimate::{Estimate, Method};
use cardest_core::filter::{CodeSet, Predicate};
use cardest_core::util::hash::Map;
use pgrx::pg_sys::Oid;
use std::rc::Rc;

/// A partition that has grown by more is estimated from its own synopsis, which sees appended rows.
const MAX_MERGED_GROWTH: f64 = 1.1;
/// Children without a synopsis are taken to be like the others while they are less than this of all.
const MAX_UNKNOWN_SHARE: f64 = 0.5;
/// Opening a synopsis, or reading the statistics, of more children than this would make planning slow.
const MAX_CLOSELY_CHECKED: usize = 64;

pub fn of_union(builder: &mut SlotBuilder, parent: Rel) -> Result<Vec<Part>, Reason> {
    let children = builder.root.children(parent);
    gather(builder, parent, &children, None, Vec::new())
}

pub fn of_table(
    builder: &mut SlotBuilder,
    parent: Rel,
    oid: Oid,
    inherited: Option<ReadAccess>,
) -> Result<Vec<Part>, Reason> {
    let access = builder.access(parent, oid, inherited)?;
    let mut leaves = Vec::new();
    collect_leaves(builder, parent, &mut leaves);
    let merged = cache::synopsis(oid).filter(|synopsis| !synopsis.descriptor.partitions.is_empty());
    let parts = merged.and_then(|synopsis| of_merged(builder, parent, &synopsis, access, &mut leaves));
    gather(builder, parent, &leaves, Some(access), parts.into_iter().collect())
}

fn collect_leaves(builder: &SlotBuilder, parent: Rel, leaves: &mut Vec<Rel>) {
    for child in builder.root.children(parent) {
        match builder.root.source(child) {
            Source::Table { has_children: true, .. } => collect_leaves(builder, child, leaves),
            _ => leaves.push(child),
        }
    }
}

/// Adds the parts of each of `children` to `parts`.
fn gather(
    builder: &mut SlotBuilder,
    parent: Rel,
    children: &[Rel],
    access: Option<ReadAccess>,
    mut parts: Vec<Part>,
) -> Result<Vec<Part>, Reason> {
    let (mut unknown_rows, mut reason) = (0.0, NO_SYNOPSIS);
    for (place, &child) in children.iter().enumerate() {
        let own = if place < MAX_CLOSELY_CHECKED {
            builder.parts(child, access)
        } else {
            Err("too many partitions")
        };
        let scan = own
            .as_ref()
            .map_err(|&reason| reason)
            .and_then(|own| part::total(own, &builder.planning.policy).ok_or(super::level::NO_ANSWER));
        builder.child_scans.insert(child.index(), scan);
        match own {
            Ok(own) => parts.extend(own.into_iter().map(|part| in_terms_of(builder, parent, child, part))),
            Err(why) => (unknown_rows, reason) = (unknown_rows + child.rows, why),
        }
    }
    if parts.iter().any(|part| !part.is_certainly_empty()) {
        parts.retain(|part| !part.is_certainly_empty());
    } else {
        parts.truncate(1);
    }
    let known_rows: f64 = parts.iter().map(Part::rough_rows).sum();
    if parts.is_empty()
        || unknown_rows > 1.0 && unknown_rows > MAX_UNKNOWN_SHARE * (known_rows + unknown_rows)
    {
        return Err(reason);
    }
    if parts.len() > MAX_PARTS {
        return Err("too many children without a merged synopsis");
    }
    for part in parts.iter_mut().filter(|_| unknown_rows > 0.0) {
        (part.growth, part.is_provable) = (part.growth * (1.0 + unknown_rows / known_rows.max(1.0)), false);
    }
    Ok(parts)
}

/// Renumbers a descendant's columns as those of `ancestor`.
fn in_terms_of(builder: &SlotBuilder, ancestor: Rel, mut child: Rel, mut part: Part) -> Part {
    while child != ancestor
        && let Some(link) = builder.root.append_link(child)
        && let Some(parent) = builder.root.rel(link.parent_relid as usize)
    {
        let own = |number: i16| link.translate(number)?.as_var().filter(|var| var.relation == child.index());
        part.columns = link
            .parent_columns()
            .filter_map(|number| Some((number, part.columns.get(own(number)?.column)?)))
            .collect();
        child = parent;
    }
    Part { synopsis: None, ..part }
}

/// The part for those of `leaves` that the partitioned table's own synopsis describes. They are removed
/// from `leaves`, and get their estimates from one pass over its passing rows.
fn of_merged(
    builder: &mut SlotBuilder,
    parent: Rel,
    synopsis: &Rc<Synopsis>,
    access: ReadAccess,
    leaves: &mut Vec<Rel>,
) -> Option<Part> {
    let column = synopsis.table.column(PARTITION_COLUMN)?;
    let mark_of = |leaf: Rel| {
        let Source::Table { oid, .. } = builder.root.source(leaf) else { return None };
        let mark = synopsis.descriptor.partition(oid.to_u32())?;
        let relation = Relation::open(oid)?;
        let is_valid = match leaves.len() {
            ..=MAX_CLOSELY_CHECKED => mark.drift(&relation).staleness().is_none(),
            _ => relation.file_node() == mark.storage.file_node,
        };
        is_valid.then(|| (*mark, growth(leaf, mark)))
    };
    let mut covered: Vec<(Rel, PartitionMark, f64)> =
        leaves.iter().filter_map(|&leaf| mark_of(leaf).map(|(mark, growth)| (leaf, mark, growth))).collect();
    let has_moved = |growth: f64| !(1.0 / MAX_MERGED_GROWTH..=MAX_MERGED_GROWTH).contains(&growth);
    if covered.iter().filter(|leaf| has_moved(leaf.2)).count() < MAX_PARTS / 4 {
        covered.retain(|leaf| !has_moved(leaf.2));
    }
    let rows: f64 = covered.iter().map(|leaf| leaf.1.rows as f64).sum();
    let rows_now: f64 = covered.iter().map(|leaf| leaf.1.rows as f64 * leaf.2).sum();
    if rows == 0.0 {
        return None;
    }

    let code_of = |mark: &PartitionMark| {
        Some(column.dictionary.integers().binary_search(&mark.oid.into()).ok()? as u32 + 1)
    };
    let mut part = builder.restrict(&whole_synopsis(synopsis, access, rows_now / rows), parent);
    let (table, sampled) = (synopsis.table.clone(), synopsis.table.sampled_rows());
    if covered.len() < synopsis.descriptor.partitions.len() {
        let codes = CodeSet::from_ranges(
            covered.iter().filter_map(|leaf| code_of(&leaf.1)).map(|code| code..code + 1),
        );
        let mut in_covered = codes.select(&column, sampled);
        // Pruning follows from the filter, which must not be counted twice.
        if part.relation.filter.passing().is_none_or(|passing| !passing.is_within(&in_covered)) {
            in_covered.intersect(&part.relation.filter.to_bitmap());
            let share = in_covered.count() as f64 / part.relation.filter.passing_rows().max(1) as f64;
            part = part.restricted(Predicate::exact(codes.select(&column, sampled), share));
        }
    }

    let mut by_code: Map<u32, f64> = Map::default();
    let total = part.estimate(&builder.planning.policy)?;
    if let Some(passing) = part.relation.filter.passing() {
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
    let trust = if part.relation.is_exact() && seen > 0.0 {
        1.0
    } else {
        by_code.len() as f64 / (by_code.len() as f64 + 1.0)
    };
    for (leaf, mark, growth) in &covered {
        let by_sample = code_of(mark).and_then(|code| by_code.get(&code)).map_or(0.0, |weight| weight / seen);
        let share = (trust * by_sample + (1.0 - trust) * mark.rows as f64 / rows) * growth * rows / rows_now;
        let rough = Estimate::within_factor(total.rows * share, 2.0, Method::Sample);
        builder.child_scans.insert(leaf.index(), Ok(if trust == 1.0 { total.scaled(share) } else { rough }));
    }
    leaves.retain(|leaf| !builder.child_scans.contains_key(&leaf.index()));
    Some(part)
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
