//! Corrects what a table's scans are costed with, beyond its row count.

use super::rows::parallel_divisor;
use crate::pg::paths::index_scans::{Correction, IndexScan};
use crate::pg::paths::list::{Path, PathList};
use crate::pg::planner::Root;
use crate::pg::planner::costs::Costs;
use crate::planner::costs::fetches::{cached_fraction, cost_of_cached_probe, cost_of_fetched_row};
use crate::planner::costs::scans::Misjudged;
use cardest_core::heuristics::plans::{SPARSE_BITMAP_FRACTION, TOLERATED_COST_ERROR};

/// Makes the table's scans again, with the rows that its indexes really fetch.
pub fn correct_indexes(root: Root, paths: &mut PathList, misjudged: Vec<Misjudged>) {
    let (costs, tuples) = (Costs::current(), paths.rel().tuples.max(1.0));
    let correction = |Misjudged { index, clauses, rows, stock_rows }| Correction {
        factor: rows / stock_rows,
        selectivity: rows / tuples,
        entry_costs: (
            costs.index_tuple + clauses.len() as f64 * costs.operator,
            costs.random_page * f64::from(index.pages) / index.tuples.max(1.0),
        ),
        index,
        clauses,
    };
    let corrections: Vec<_> = misjudged.into_iter().map(correction).collect();
    if !corrections.is_empty() {
        paths.remake_scans(root, corrections);
    }
}

/// Prices the probes of a nested loop as reading cached pages, as far as the pages will be. So it does a join's other
/// short index scans, which a loop may repeat too.
///
/// PostgreSQL charges `random_page_cost` for each distinct page. Its underestimates hide that, since they leave
/// few probes, but with true counts it scans whole tables rather than probe them.
pub fn price_probes_as_cached(root: Root, paths: &mut PathList) {
    let (rel, is_joined) = (paths.rel(), root.base_rels().nth(1).is_some());
    let is_short = |scan: IndexScan| {
        scan.selectivity * rel.tuples < SPARSE_BITMAP_FRACTION * f64::from(rel.pages)
            && scan.descents().is_some()
    };
    let probe_of = |path: Path| {
        let is_probe = |&scan: &IndexScan| path.parameters().is_some() || is_joined && is_short(scan);
        path.index_scan().filter(|scan| is_probe(scan) && !path.is_disabled())
    };
    let Some(fraction) = paths.iter().find_map(probe_of).map(|_| cached_fraction(root, rel)) else { return };
    rel.parameterizations().for_each(|parameters| parameters.cost_clauses(root));
    if fraction == 1.0 {
        // A bitmap pays by reading pages once and in order. With few rows, all cached, it only adds its own work.
        paths.replace_bitmap_probes(is_short);
    }
    for (path, scan) in paths.iter().filter_map(|path| Some((path, probe_of(path)?))) {
        let cached = cost_of_cached_probe(path, scan.selectivity * rel.tuples);
        let total = path.total_cost - fraction * (path.total_cost - cached).max(0.0);
        path.set_costs(path.startup_cost.min(total), total);
    }
}

/// Charges a long index scan for each row that it fetches from another page than the last, as a probe is charged.
///
/// PostgreSQL charges only the first visit of a page, which makes a merge join over a whole table look cheap.
pub fn price_scattered_fetches(root: Root, paths: &PathList) {
    let rel = paths.rel();
    for path in paths.iter().filter(|path| path.parameters().is_none()) {
        let Some(scan) = path.index_scan() else { continue };
        let scattered = scan.selectivity * rel.tuples * cost_of_fetched_row(path) / parallel_divisor(path);
        if scattered > path.total_cost * TOLERATED_COST_ERROR
            && let Some(correlation) = path.correlation(root)
        {
            let total = path.startup_cost + scattered * (1.0 - correlation * correlation);
            path.set_costs(path.startup_cost, total.max(path.total_cost));
        }
    }
}

/// Makes a scan pay for the fraction of its rows that it must pass, beyond what the planner expects, before it
/// has the matches that a LIMIT wants. The planner takes them to be spread evenly.
pub fn delay_start(path: Path, fraction: f64) {
    path.set_costs(
        path.startup_cost + fraction.clamp(0.0, 1.0) * (path.total_cost - path.startup_cost),
        path.total_cost,
    );
}
