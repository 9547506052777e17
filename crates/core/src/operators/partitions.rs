//! The partitions that a partitioned table's own synopsis describes, as one part.

use super::scan::OpenScan;
use super::{Estimation, Request, WeightedRows};
use crate::auto::changes::Changes;
use crate::estimate::{Estimate, Method};
use crate::filter::{CodeSet, Predicate};
use crate::heuristics::changes::REFUTING_FACTOR;
use crate::heuristics::sizes::MAX_PARTS;
use crate::synopsis::PARTITION_COLUMN;
use crate::tree::{Partition, Scan, Tree};
use crate::util::hash::{Map, Set};
use std::rc::Rc;

/// A partition that has grown or changed by more is estimated from its own synopsis, which sees appended rows and may
/// be newer than the merge.
const MAX_MERGED_GROWTH: f64 = 1.1;
/// The first rows are a valid sample, and so many tell each partition's fraction of the total.
const ROWS_FOR_FRACTIONS: usize = 16_384;

/// Takes those partitions out of `branches`. They get their estimates from one pass over the passing rows.
pub(super) fn merged(
    estimation: &Estimation,
    parent: &Scan,
    branches: &mut Vec<&Tree>,
    request: &Request,
) -> Option<WeightedRows> {
    let scan = OpenScan::new(estimation, parent, request).ok()?;
    let synopsis = scan.source.synopsis()?;
    let (table, column) = (&synopsis.table, synopsis.table.column(PARTITION_COLUMN)?);
    let described = branches
        .iter()
        .zip(scan.source.partitions())
        .filter_map(|(&branch, partition)| Some((branch, partition?)));
    let (mut covered, has_moved): (Vec<(&Tree, Partition)>, _) =
        (described.collect(), |partition: &Partition| {
            !(1.0 / MAX_MERGED_GROWTH..=MAX_MERGED_GROWTH).contains(&partition.growth)
                || partition.drift.is_some_and(|drift| 1.0 + drift.modified_fraction > MAX_MERGED_GROWTH)
        });
    if covered.iter().filter(|branch| has_moved(&branch.1)).count() < MAX_PARTS / 4 {
        covered.retain(|branch| !has_moved(&branch.1));
    }
    let partitions = || covered.iter().map(|branch| &branch.1);
    let rows = Some(partitions().map(|partition| partition.rows).sum::<f64>()).filter(|&rows| rows > 0.0)?;
    let rows_now: f64 = partitions().map(|partition| partition.rows * partition.growth).sum();
    let mut merged =
        scan.filtered(&WeightedRows { source: None, ..scan.unfiltered(&synopsis, rows_now / rows) });
    for partition in partitions() {
        match &partition.drift {
            Some(drift) => merged.assumed.allow_for(drift),
            None => {
                merged.assumed.changed_rows += partition.rows * (partition.growth - 1.0).abs();
                merged.assumed.is_provable = false;
            }
        }
    }
    if is_contradicted(&partitions().collect::<Vec<_>>(), merged.rough_rows()) {
        return None;
    }
    let code_of = |partition: &Partition| column.dictionary.codes_of_integer(partition.id).next();
    if partitions().filter_map(code_of).count() < column.dictionary.len() as usize {
        let codes = CodeSet::from_ranges(partitions().filter_map(code_of).map(|code| code..code + 1));
        let (in_covered, mut passing) =
            (codes.select(&column, table.sampled_rows()), merged.relation.filter.to_bitmap());
        // Pruning follows from the filter, which must not be counted twice.
        if !passing.is_within(&in_covered) {
            passing.intersect(&in_covered);
            let selectivity = passing.count() as f64 / merged.relation.filter.passing_rows().max(1) as f64;
            merged = merged.restricted(Predicate::exact(in_covered, selectivity));
        }
    }
    let (total, mut by_code) = (merged.scan(&estimation.policy)?, Map::<u32, f64>::default());
    if let Some(passing) = merged.relation.filter.passing() {
        let first: Vec<usize> = passing.ones().take(ROWS_FOR_FRACTIONS + 1).collect();
        let weight = table
            .order()
            .prefix_weights(first.get(ROWS_FOR_FRACTIONS).copied().unwrap_or(table.sampled_rows()));
        first
            .iter()
            .take(ROWS_FOR_FRACTIONS)
            .for_each(|&row| *by_code.entry(column.codes().get(row)).or_default() += weight(row));
    }
    let seen: f64 = by_code.values().sum();
    // Where few sampled rows pass, their partitions say little, and size is the better guide.
    let trust = if merged.relation.is_exact() && seen > 0.0 {
        1.0
    } else {
        by_code.len() as f64 / (by_code.len() as f64 + 1.0)
    };
    for (branch, partition) in &covered {
        let by_sample =
            code_of(partition).and_then(|code| by_code.get(&code)).map_or(0.0, |weight| weight / seen);
        let fraction =
            (trust * by_sample + (1.0 - trust) * partition.rows / rows) * partition.growth * rows / rows_now;
        let rough = Estimate::within_factor(total.rows * fraction, 2.0, Method::Sample);
        estimation
            .branches
            .borrow_mut()
            .insert(Rc::as_ptr(branch), Ok(if trust == 1.0 { total.scaled(fraction) } else { rough }));
    }
    let covered: Set<_> = covered.iter().map(|branch| Rc::as_ptr(branch.0)).collect();
    branches.retain(|branch| !covered.contains(&Rc::as_ptr(branch)));
    Some(merged)
}

/// Whether newer statistics of the partitions speak against a count of `rows`. Each is then checked on its own.
fn is_contradicted(partitions: &[&Partition], rows: f64) -> bool {
    let newer =
        partitions.iter().filter_map(|partition| partition.drift).filter(|drift| drift.is_analyze_newer);
    let changes =
        Changes { unseen_rows: newer.map(|drift| drift.changed_rows()).sum(), is_analyze_newer: true };
    let stock_rows: f64 = partitions.iter().map(|partition| partition.stock_rows).sum();
    changes.cast_doubt_on(rows)
        && rows.max(stock_rows) > REFUTING_FACTOR * rows.min(stock_rows).max(partitions.len() as f64)
        && (rows - stock_rows).abs() <= REFUTING_FACTOR * changes.unseen_rows
}
