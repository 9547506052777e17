//! The errors of a join's estimate that the spread of its own sample does not show.

use crate::graph::JoinGraph;
use crate::util::hash::HASH_RANGE;
use crate::util::relation_set::RelationSet;

/// A sample of a skewed sum that misses its largest terms understates its variance too. With the variance
/// as observed, 92% to 94% of the intervals hold in the tests.
pub const SKEW_ALLOWANCE: f64 = 1.5;

/// The variance of the logarithm if one sampled row stood in for all others. Joins are skewed, so it falls
/// only with the square root of their number. It is set so that intervals hold on skewed data.
const IMPUTATION_VARIANCE: f64 = 10.0;
/// Keeps that variance finite when no sampled row passes. Arbitrary.
const PRIOR_ROWS: f64 = 16.0;
/// Without degrees for every key, even an unfiltered table that joins once is guessed at in part. Arbitrary.
const UNCOUNTED_KEYS: f64 = 0.05;

/// What it adds to the variance of the logarithm of `rows` that sampled rows stand in for the others. A key's
/// missing rows are given the mean of other keys' rows, but they pass a filter, or find partners, together.
pub fn imputation_variance(graph: &JoinGraph, relations: RelationSet, rows: f64) -> f64 {
    let variance: f64 = relations.iter().map(|relation| of_relation(graph, relation, relations)).sum();
    // A join of a few rows could as well have a few more.
    if variance > 0.0 { variance + 1.0 / rows.max(1.0) } else { 0.0 }
}

fn of_relation(graph: &JoinGraph, number: usize, relations: RelationSet) -> f64 {
    let (relation, table) = (&graph.relations[number], graph.table(number));
    let partners = relations.without(number).iter();
    let mut keys: Vec<_> =
        partners.map(|other| graph.joined_columns(number, RelationSet::single(other))).collect();
    keys.retain(|key| !key.is_empty());
    keys.sort_unstable();
    keys.dedup();
    if table.is_whole() || keys.is_empty() {
        return 0.0;
    }
    let is_counted = |key| table.key_index(key).is_some_and(|index| index.known_below == HASH_RANGE);
    let uncounted = if table.has_degrees(&keys[0]) && is_counted(&keys[0]) { 0.0 } else { UNCOUNTED_KEYS };
    let failing = (1.0 - relation.passing_weight() / table.rows().max(1.0)).max(0.0);
    // Degrees tell how many rows a key has, but not whether they pass, nor what their other keys meet.
    let guesses = uncounted + failing.sqrt() + (keys.len() - 1) as f64;
    let unsampled = (1.0 - table.sampled_rows() as f64 / table.rows().max(1.0)).max(0.0);
    guesses * unsampled * IMPUTATION_VARIANCE / (relation.filter.passing_rows() as f64 + PRIOR_ROWS).sqrt()
}
