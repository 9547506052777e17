//! What a query will cost, in microseconds, and so what its planning is worth.
//!
//! PostgreSQL's own cost will not do: it is too low in just the cases that matter, and exists only once the
//! planning is done. This model is rough, and never chooses a plan.

use crate::graph::JoinGraph;
use crate::heuristics::costs::{
    FETCH_MICROS, JOINED_ROW_MICROS, PAGE_MICROS, PROBE_MICROS, SCANNED_ROW_MICROS,
};
use crate::util::relation_set::RelationSet;
use crate::value::KeyColumns;

/// The ways to read one relation.
#[derive(Clone, Default)]
pub struct Paths {
    pub pages: f64,
    pub rows: f64,
    /// The rows that its best index fetches for its own restrictions. All of them if no index helps.
    pub indexed_rows: f64,
    /// The first column of each index.
    pub indexed_columns: KeyColumns,
}

impl Paths {
    /// The cost of reading it alone, if at least `rows` rows pass.
    pub fn cost(&self, rows: f64) -> f64 {
        self.scan_cost().min(PROBE_MICROS + self.indexed_rows.max(rows) * FETCH_MICROS)
    }

    pub fn scan_cost(&self) -> f64 {
        self.pages * PAGE_MICROS + self.rows * SCANNED_ROW_MICROS
    }
}

/// The cost of looking `probes` keys up in an index, which has `rows` rows for them.
pub fn of_probes(probes: f64, rows: f64) -> f64 {
    probes * PROBE_MICROS + rows * FETCH_MICROS
}

/// A good plan, by rough costs.
#[derive(Default)]
pub struct GreedyPlan {
    pub micros: f64,
    /// The scans that it starts from, and its joins.
    pub steps: Vec<RelationSet>,
}

/// `rows` may not know a set, which ends the plan there.
pub fn greedy_plan(
    graph: &JoinGraph,
    paths: &[Paths],
    mut rows: impl FnMut(RelationSet) -> Option<f64>,
) -> GreedyPlan {
    let scan = |relation: usize| rows(RelationSet::single(relation)).unwrap_or(paths[relation].rows);
    let scans: Vec<f64> = graph.all().iter().map(scan).collect();
    // Relations that all equal one constant are not joined, and are multiplied last.
    let pieces = graph.components(graph.all());
    let product = if pieces.len() > 1 { rows(graph.all()).unwrap_or(0.0) } else { 0.0 };
    let mut plan = GreedyPlan { micros: product * JOINED_ROW_MICROS, steps: Vec::new() };
    for piece in pieces {
        plan.micros += left_deep_plan(graph, piece, paths, &scans, &mut rows, &mut plan.steps);
    }
    plan
}

/// Starts from the smallest relation, and always takes the cheapest next step. Returns the cost.
fn left_deep_plan(
    graph: &JoinGraph,
    all: RelationSet,
    paths: &[Paths],
    scans: &[f64],
    mut rows: impl FnMut(RelationSet) -> Option<f64>,
    taken: &mut Vec<RelationSet>,
) -> f64 {
    let neighbours = graph.neighbours();
    let start_cost = |relation: usize| paths[relation].cost(scans[relation]) + scans[relation] * PROBE_MICROS;
    let starts = (all - graph.inner_sides(all)).iter();
    let start = starts.min_by(|&a, &b| start_cost(a).total_cmp(&start_cost(b))).unwrap_or(0);
    let (mut joined, mut joined_rows, mut cost) =
        (RelationSet::single(start), scans[start], paths[start].cost(scans[start]));
    while joined != all {
        taken.push(joined);
        let rest = all - joined;
        let connected: RelationSet = rest.iter().filter(|&next| neighbours[next].overlaps(joined)).collect();
        let step = |next: usize| {
            let (read, result) = (&paths[next], rows(joined.with(next))?);
            let hashed = read.cost(scans[next]) + (joined_rows + scans[next]) * JOINED_ROW_MICROS;
            let is_indexed =
                graph.joined_columns(next, joined).iter().any(|id| read.indexed_columns.contains(id));
            let probed = of_probes(joined_rows, result * read.rows / scans[next].max(1.0));
            let cost = if is_indexed { hashed.min(probed) } else { hashed };
            Some((next, result, cost + result * JOINED_ROW_MICROS))
        };
        let steps = (if connected.is_empty() { rest } else { connected }).iter().filter_map(step);
        // The rows of a step are also the work of the next.
        let rank = |&(_, result, cost): &(usize, f64, f64)| cost + result * JOINED_ROW_MICROS;
        let Some((next, result, own_cost)) = steps.min_by(|a, b| rank(a).total_cmp(&rank(b))) else { break };
        (joined, joined_rows, cost) = (joined.with(next), result, cost + own_cost);
    }
    taken.push(joined);
    cost
}
