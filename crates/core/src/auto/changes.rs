//! Check: whether changes that a synopsis has not seen refute its count of a filter.
//!
//! A synopsis may say "none" only of the rows that it saw. Where the others are enough to overturn a count,
//! other evidence is sought, the best first: an index, PostgreSQL's statistics if they are newer, and some blocks.

use super::{Assumed, Input, Paths, Policy};
use crate::estimate::{Estimate, Method, Z_95};
use crate::filter::{Filter, Predicate};
use crate::graph::Relation;
use crate::heuristics::changes::{
    MAX_BLOCKS, MIN_BLOCKS, MIN_DOUBTING_ROWS, MOST_BLOCKS, REFUTING_FACTOR, RESOLVED_FRACTION,
    ROWS_PER_STATUS, TELLING_HITS,
};
use crate::heuristics::costs::{BLOCK_MICROS, COMPARED_PAIR_MICROS};
use crate::heuristics::tiers::{CHEAP_QUERY_MICROS, REPAID_FRACTION};

/// What a table has been through since its analysis.
#[derive(Clone, Copy)]
pub struct Changes {
    /// The rows added, updated or deleted that no sample stands for.
    pub unseen_rows: f64,
    pub is_analyze_newer: bool,
}

impl Changes {
    /// Whether they are enough to overturn a count of `rows`.
    pub fn cast_doubt_on(&self, rows: f64) -> bool {
        self.unseen_rows >= MIN_DOUBTING_ROWS.max((REFUTING_FACTOR - 1.0) * rows)
    }
}

/// What only the database can do, for one filtered table.
pub trait LiveCounts {
    fn count_in_index(&self) -> Option<IndexCount>;
    /// A sample of the blocks, under the same filter.
    fn sample_blocks(&self) -> Option<Input>;
}

/// The entries that an index has for a filter, and how a few of their rows fared.
#[derive(Clone, Copy)]
pub struct IndexCount {
    pub entries: f64,
    pub is_cut_short: bool,
    pub fetched: f64,
    /// Those fetched that are visible and pass the whole filter.
    pub passing: f64,
}

impl IndexCount {
    /// A count that was cut short lies between what it reached and `ceiling`.
    pub fn estimate(self, ceiling: f64) -> Estimate {
        let found = match self.fetched < self.entries {
            true => of_hits(self.passing).scaled(self.entries / self.fetched.max(1.0)).at_most(self.entries),
            false => Estimate::exact(self.passing, Method::Walk),
        };
        if !self.is_cut_short {
            return found;
        }
        let high = ceiling.max(found.high);
        Estimate { rows: (found.rows * high).sqrt(), high, ..found }
    }
}

/// The mean of a Poisson count, by Wilson's interval.
fn of_hits(hits: f64) -> Estimate {
    let (centre, reach) = (hits + Z_95 * Z_95 / 2.0, Z_95 * (hits + Z_95 * Z_95 / 4.0).sqrt());
    Estimate { rows: hits, low: (centre - reach).max(0.0), high: centre + reach, method: Method::Walk }
}

fn refutes(found: Estimate, believed: Estimate) -> bool {
    found.low > REFUTING_FACTOR * believed.high.max(1.0)
        || REFUTING_FACTOR * found.high.max(1.0) < believed.low
}

/// What replaces a table's inputs, if the changes refute their count, which is `believed`. `analyzed` is the
/// table's synopsis under its filter.
pub fn check(analyzed: &Input, believed: Estimate, changes: Changes, live: &dyn LiveCounts) -> Option<Input> {
    let Relation { table, filter } = &analyzed.relation;
    if filter.predicates().is_empty() || !changes.cast_doubt_on(believed.rows) {
        return None;
    }
    let mut ceiling = believed.rows + changes.unseen_rows;
    if let Some(found) = live.count_in_index().map(|count| count.estimate(ceiling)) {
        if refutes(found, believed) {
            return Some(with_count(analyzed, found));
        }
        if found.high <= REFUTING_FACTOR * believed.high.max(MIN_DOUBTING_ROWS)
            && REFUTING_FACTOR * found.low.max(MIN_DOUBTING_ROWS) >= believed.low
        {
            return None;
        }
        ceiling = ceiling.min(found.high);
    }
    if changes.is_analyze_newer
        && let Some(yielded) = yield_to_statistics(analyzed, changes.unseen_rows)
        && refutes(Estimate::exact(yielded.rough_rows(), Method::Sample), believed)
    {
        return Some(yielded);
    }

    if believed.low >= 1.0 {
        return None;
    }
    // Blocks hold like rows together, so they are trusted only on values that the synopsis lacks altogether.
    let is_new = |predicate: &&Predicate| alone(analyzed, predicate).filter.passing_rows() == 0;
    let new_value = filter.predicates().iter().find(is_new)?;
    if let Some(found) = live.sample_blocks().as_ref().and_then(count_of_blocks) {
        return refutes(found, believed).then(|| with_count(analyzed, found.at_most(ceiling)));
    }
    // Who names a status that no analyzed row had expects some changed rows to have it. A wrong "one row" is the
    // costliest error, so the guess lies halfway to all of them.
    let values = f64::from(table.column(new_value.column?)?.dictionary.len());
    let is_status = values * ROWS_PER_STATUS <= table.sampled_rows() as f64;
    let halfway = Estimate { rows: ceiling.sqrt(), low: 0.0, high: ceiling, method: Method::Sample };
    (is_status && !changes.is_analyze_newer && halfway.rows > believed.rows)
        .then(|| with_count(analyzed, halfway))
}

/// The count of a filtered sample of blocks, if enough of its rows pass to tell.
fn count_of_blocks(sampled: &Input) -> Option<Estimate> {
    let hits = sampled.relation.filter.passing_rows() as f64;
    if sampled.relation.table.is_whole() {
        return Some(Estimate::exact(sampled.rough_rows(), Method::Sample));
    }
    (hits >= TELLING_HITS).then(|| of_hits(hits).scaled(sampled.rough_rows() / hits))
}

/// What stands in for a sample of blocks that has too few passing rows. PostgreSQL expects `stock_rows`.
pub fn check_blocks(
    sampled: &Input,
    stock_rows: f64,
    count_in_index: impl FnOnce() -> Option<IndexCount>,
) -> Option<Input> {
    if sampled.relation.filter.predicates().is_empty() || count_of_blocks(sampled).is_some() {
        return None;
    }
    let rows = stock_rows.max(sampled.rough_rows());
    let guessed =
        Estimate { rows, low: 0.0, high: rows + sampled.assumed.changed_rows, method: Method::Sample };
    let counted = count_in_index().map(|count| count.estimate(guessed.high));
    Some(with_count(
        sampled,
        counted.map_or(guessed, |found| match found.rows > 0.0 {
            true => found,
            false => guessed.at_most(found.high),
        }),
    ))
}

fn alone(input: &Input, predicate: &Predicate) -> Relation {
    let table = input.relation.table.clone();
    Relation { filter: Filter::new(table.sampled_rows(), vec![predicate.clone()]).into(), table }
}

/// Nothing tells which keys the counted rows have, so they are taken to be a fraction of the whole table.
pub fn with_count(input: &Input, count: Estimate) -> Input {
    let table = input.relation.table.clone();
    let rows = count.rows.max(0.5);
    let assumed = Assumed {
        unevaluated: (rows / (table.rows() * input.assumed.growth)).min(1.0),
        headroom: (count.high / rows).max(1.0),
        is_refuted: true,
        ..input.assumed
    };
    Input { relation: Relation::unfiltered(table), assumed }
}

/// Gives PostgreSQL's selectivity to each predicate on which it differs by what the changes could explain.
fn yield_to_statistics(analyzed: &Input, changed_rows: f64) -> Option<Input> {
    let Relation { table, filter } = &analyzed.relation;
    let rows = table.rows() * analyzed.assumed.growth;
    let is_contradicted = |predicate: &Predicate| {
        let (ours, theirs) = (alone(analyzed, predicate).selectivity(), predicate.stock_selectivity);
        // For anything but a comparison of one column, PostgreSQL has a default and no evidence.
        predicate.column.is_some()
            && predicate.is_exact
            && ours.max(theirs) > REFUTING_FACTOR * ours.min(theirs)
            && ours.max(theirs) >= RESOLVED_FRACTION
            && (ours - theirs).abs() * rows <= REFUTING_FACTOR * changed_rows
    };
    let (contradicted, kept): (Vec<_>, Vec<_>) =
        filter.predicates().iter().cloned().partition(is_contradicted);
    contradicted.first()?;
    let mut assumed = Assumed { is_refuted: true, ..analyzed.assumed };
    assumed.guess(contradicted.iter().map(|predicate| predicate.stock_selectivity).product());
    let filter = Filter::new(table.sampled_rows(), kept).into();
    Some(Input { relation: Relation { table: table.clone(), filter }, assumed })
}

/// Whether some plan for these tables could take long enough to repay reading their blocks. The worst one
/// compares every pair of rows of the two largest.
pub fn could_be_costly(tables: &[Paths], policy: &Policy) -> bool {
    let mut rows: Vec<f64> = tables.iter().map(|table| table.rows).collect();
    rows.sort_by(|a, b| b.total_cmp(a));
    let pairs = if let [first, second, ..] = rows[..] { first * second } else { 0.0 };
    !policy.is_tiered()
        || scan_micros(tables) + pairs * COMPARED_PAIR_MICROS > CHEAP_QUERY_MICROS / policy.effort.0
}

/// The blocks that one sample may read, in a query of these tables.
pub fn blocks_to_read(tables: &[Paths], policy: &Policy) -> usize {
    let affordable = (scan_micros(tables) * REPAID_FRACTION / BLOCK_MICROS) as usize;
    // Sizes are rounded, so that statements of like cost share their samples.
    policy.effort.scale(1 << affordable.clamp(MIN_BLOCKS, MOST_BLOCKS).ilog2()).min(MAX_BLOCKS)
}

fn scan_micros(tables: &[Paths]) -> f64 {
    tables.iter().map(Paths::scan_cost).sum()
}
