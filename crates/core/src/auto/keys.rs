//! Tier 1: sees from keys and their degrees that a query is cheap under any plausible plan. It reads no sample.

use super::Policy;
use super::cost::{Paths, of_probes};
use crate::estimate::Estimate;
use crate::heuristics::costs::{COMPARED_PAIR_MICROS, JOINED_ROW_MICROS};
use crate::heuristics::tiers::{CHEAP_QUERY_MICROS, SCANNED_ROWS_PER_FETCH};
use crate::util::relation_set::RelationSet;
use smallvec::SmallVec;

/// A relation as its keys and indexes show it. Counts are upper ends.
#[derive(Default)]
pub struct KeyBounds {
    pub paths: Paths,
    /// The rows that pass its restrictions.
    pub rows: f64,
    /// Those that the planner may expect, and choose a plan for.
    pub believed_rows: f64,
    pub edges: SmallVec<[JoinEdge; 2]>,
    /// The positions and the rows of the indexes that the planner must be kept from, or these bounds do not hold.
    pub heavy_indexes: Vec<(usize, Estimate)>,
    /// If an index reads it in the query's order and soon reaches the limit, the rows that this fetches.
    pub limited_rows: Option<f64>,
    /// Whether joining it can drop rows of the others.
    pub is_filtering: bool,
    /// Whether an outer or anti join keeps the other side's rows without it, so that its rows limit nothing.
    pub is_nullable: bool,
}

impl KeyBounds {
    /// The union of two relations, whose edges are those of the same columns.
    pub fn plus(mut self, other: &KeyBounds) -> Self {
        self.paths.pages += other.paths.pages;
        self.paths.rows += other.paths.rows;
        self.paths.indexed_rows += other.paths.indexed_rows;
        self.rows += other.rows;
        self.believed_rows += other.believed_rows;
        for (edge, other) in self.edges.iter_mut().zip(&other.edges) {
            edge.degree += other.degree;
            edge.is_indexed &= other.is_indexed;
        }
        self
    }
}

/// An equality of one of the relation's columns with a column of any of `others`.
pub struct JoinEdge {
    pub others: RelationSet,
    /// The relation's rows for one value.
    pub degree: f64,
    pub is_indexed: bool,
}

/// Whether some relation is found by an index, and all others through it, within a cost that could not repay
/// a look at the samples.
pub fn is_cheap(relations: &[KeyBounds], policy: &Policy) -> bool {
    let limit = CHEAP_QUERY_MICROS / policy.effort.0;
    let is_cheap_from = |start: usize| {
        let first = &relations[start];
        let others_filter = (0..relations.len()).any(|other| other != start && relations[other].is_filtering);
        match first.limited_rows {
            Some(rows) if !others_filter => cost_from(relations, start, rows, of_probes(1.0, rows)) <= limit,
            _ => {
                first.paths.indexed_rows < first.paths.rows
                    && cost_from(relations, start, first.rows, first.paths.cost(first.rows)) <= limit
            }
        }
    };
    (0..relations.len()).filter(|&start| !relations[start].is_nullable).any(is_cheap_from)
}

/// Whether the planner could prefer walking a table in order, until `limit` of its `rows` matches have come, to
/// fetching and sorting them.
pub fn is_ordered_scan_plausible(rows: f64, table_rows: f64, limit: f64) -> bool {
    limit * table_rows / rows.max(1.0) < SCANNED_ROWS_PER_FETCH * rows
}

/// Joins the other relations to `rows` rows of `start`, the one that adds the fewest first.
fn cost_from(relations: &[KeyBounds], start: usize, mut rows: f64, mut cost: f64) -> f64 {
    let (all, mut joined) = (RelationSet::first(relations.len()), RelationSet::single(start));
    let nullable: RelationSet = all.iter().filter(|&relation| relations[relation].is_nullable).collect();
    while joined != all {
        let step = |next: usize| {
            let relation = &relations[next];
            let sources = if relation.is_nullable { joined } else { joined - nullable };
            let edges = || relation.edges.iter().filter(|edge| edge.others.overlaps(sources));
            let matches = edges().map(|edge| edge.degree).fold(relation.rows, f64::min);
            // Without an index, a planner that expects one row compares every pair.
            let looped = relation.paths.cost(relation.rows) + rows * relation.rows * COMPARED_PAIR_MICROS;
            let probed =
                edges().filter(|edge| edge.is_indexed).map(|edge| of_probes(rows, rows * edge.degree));
            (next, matches.max(1.0), probed.fold(looped, f64::min))
        };
        let rank = |&(_, matches, cost): &(usize, f64, f64)| cost + of_probes(rows * matches, 0.0);
        // A nullable relation that came before the one that it hangs on would seem to limit that.
        let is_reached =
            |&next: &usize| relations[next].edges.iter().any(|edge| edge.others.overlaps(joined));
        let ready = (all - joined - nullable) | (all - joined).iter().filter(is_reached).collect();
        let candidates = if ready.is_empty() { all - joined } else { ready };
        let Some((next, matches, own_cost)) =
            candidates.iter().map(step).min_by(|a, b| rank(a).total_cmp(&rank(b)))
        else {
            break;
        };
        (joined, rows) = (joined.with(next), rows * matches);
        cost += own_cost + rows * JOINED_ROW_MICROS;
    }
    cost
}
