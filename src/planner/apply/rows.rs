//! Resizes a relation and the paths that it has so far. Later paths take their size from it.

use crate::pg::paths::list::{Path, PathList};
use crate::pg::paths::rows::{Parameters, clamp_rows};
use crate::pg::planner::costs::Costs;
use crate::pg::planner::{Rel, Root};
use pgrx::pg_sys::NodeTag;

pub fn set(root: Root, paths: &PathList, rows: f64) {
    let rel = paths.rel();
    let (before, rows) = (rel.path_rows().unwrap_or(rel.rows).max(1.0), clamp_rows(rows));
    rel.set_rows(rows);
    // In PostgreSQL 15, those of an Append have no count.
    for parameters in rel.parameterizations().filter(|parameters| parameters.ppi_rows > 0.0) {
        parameters.set_rows(clamp_rows(rows_per_probe(root, rel, parameters, before).min(rows)));
    }
    for path in paths.iter() {
        // An Append has the sum of its children, which are corrected.
        let is_sum = matches!(path.pathtype, NodeTag::T_Append | NodeTag::T_MergeAppend);
        path.set_rows(match path.parameters() {
            Some(parameters) if parameters.ppi_rows > 0.0 && !is_sum => parameters.ppi_rows,
            Some(_) => path.rows.min(rows),
            None => clamp_rows(rows / parallel_divisor(path)),
        });
    }
}

fn rows_per_probe(root: Root, rel: Rel, parameters: Parameters, rows_before: f64) -> f64 {
    /// Below this, rounding has lost too much for the count to be scaled up.
    const PRECISE_ROWS: f64 = 4.0;
    if rel.index() == 0 || parameters.ppi_clauses.is_null() {
        parameters.ppi_rows
    } else if parameters.ppi_rows >= PRECISE_ROWS || rel.rows <= rows_before * 1.25 {
        parameters.ppi_rows * rel.rows / rows_before
    } else {
        rel.rows * parameters.selectivity(root, rel)
    }
}

/// The workers of a path, with the leader's fraction of the work, as the cost model counts them.
pub fn parallel_divisor(path: Path) -> f64 {
    let workers = f64::from(path.parallel_workers);
    let has_leader = workers == 0.0 || Costs::current().leader_participates;
    workers + if has_leader { (1.0 - 0.3 * workers).max(0.0) } else { 0.0 }
}

/// Gives the nodes of a chosen plan that have no count of their own those that its joins imply. It changes no choice
/// between plans, but sizes caches, and is what EXPLAIN shows.
pub fn make_inputs_agree(path: Path) {
    if let Some(input) = path.passed_on() {
        make_inputs_agree(input);
        if matches!(path.pathtype, NodeTag::T_Material | NodeTag::T_Memoize | NodeTag::T_Sort) {
            path.set_rows(input.rows);
        }
    }
    let Some([outer, inner]) = path.join_inputs() else { return };
    for input in [outer].into_iter().chain(outer.subquery_result()) {
        if path.adds_no_rows() && input.rows < path.rows {
            input.set_rows(path.rows);
        }
    }
    if path.returns_all_probed_rows() {
        inner.below_wrappers().set_rows(clamp_rows(path.rows / outer.rows));
    }
    [outer, inner].into_iter().for_each(make_inputs_agree);
}
