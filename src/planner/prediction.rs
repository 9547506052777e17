//! The least that PostgreSQL's own plan would take by our counts, for a statement that is planned both ways.
//!
//! Both plannings finish the same query levels in the same order, so a level goes by the number of those before it.

use super::costs::search::likely_path;
use crate::pg::paths::list::{Path, PathList};
use crate::pg::planner::{Rel, Root};
use crate::watch::choice::{self, Pass};
use cardest_core::auto::of_probes;
use cardest_core::heuristics::costs::{
    COMPARED_PAIR_MICROS, JOINED_ROW_MICROS, LEAST_COST_UNIT_MICROS, SCANNED_ROW_MICROS,
};
use cardest_core::util::cache::key_of;
use cardest_core::util::hash::Map;
use pgrx::pg_sys::{NodeTag, Oid};
use std::cell::RefCell;

/// What our planning has found, by level.
#[derive(Default)]
struct Findings {
    /// By the hash of a scan's or a join's relations.
    rows: Map<(usize, u64), f64>,
    /// By index: the fraction of a scan in its order that comes before the first match.
    delays: Map<(usize, Oid), f64>,
}

thread_local! {
    static OURS: RefCell<Findings> = RefCell::default();
}

fn relations_of(rel: Rel) -> u64 {
    rel.relations().fold(0, |hash, index| key_of(&(hash, index)))
}

/// A scan or a join has all its paths.
pub fn on_paths(root: Root, paths: &PathList) {
    match choice::pass() {
        Some(Pass::Ours { levels }) => OURS.with_borrow_mut(|ours| {
            let ordered = paths.whole().filter(|path| path.order().is_some() && path.parameters().is_none());
            let delay = |path: Path| {
                Some(((levels, path.index_scan()?.index.indexoid), path.startup_cost / path.total_cost))
            };
            ours.delays.extend(ordered.filter_map(delay));
        }),
        Some(Pass::Stock { levels, micros }) if root.is_whole_join(paths.rel()) => {
            let added = OURS.with_borrow(|ours| Predictor { ours, level: levels }.of_level(root, paths));
            choice::set_pass(Pass::Stock { levels, micros: micros + added.unwrap_or(0.0) });
        }
        _ => {}
    }
}

pub fn on_finished(root: Root) {
    match choice::pass() {
        Some(Pass::Ours { levels }) => {
            let counts =
                root.base_rels().chain(root.joins()).map(|rel| ((levels, relations_of(rel)), rel.rows));
            OURS.with_borrow_mut(|ours| ours.rows.extend(counts));
            choice::set_pass(Pass::Ours { levels: levels + 1 });
        }
        Some(Pass::Stock { levels, micros }) => choice::set_pass(Pass::Stock { levels: levels + 1, micros }),
        None => return,
    }
    if root.parent().is_none() && !choice::is_second_plan_to_come() {
        OURS.take();
    }
}

struct Predictor<'a> {
    ours: &'a Findings,
    level: usize,
}

impl Predictor<'_> {
    fn of_level(&self, root: Root, paths: &PathList) -> Option<f64> {
        let (path, fraction) = likely_path(root, paths)?;
        let Some(limit) = root.limit().filter(|_| fraction < 1.0) else {
            return Some(fraction * self.micros(path, 1.0));
        };
        let outermost =
            std::iter::successors(Some(path), |path| Some(path.below_wrappers().join_inputs()?[0])).last()?;
        let delay =
            outermost.index_scan().and_then(|scan| self.ours.delays.get(&(self.level, scan.index.indexoid)));
        Some(self.micros(path, 1.0) * (limit / self.rows(path) + delay.unwrap_or(&0.0)).min(1.0))
    }

    fn rows(&self, path: Path) -> f64 {
        let counted = self.ours.rows.get(&(self.level, relations_of(path.rel())));
        *counted.filter(|_| path.parameters().is_none()).unwrap_or(&path.rows)
    }

    fn micros(&self, path: Path, loops: f64) -> f64 {
        // These keep their input's rows, or share the work out.
        if let Some(input) = path.passed_on() {
            return self.micros(input, 1.0);
        }
        let rows = self.rows(path);
        let Some([outer, inner]) = path.join_inputs() else {
            return match path.index_scan() {
                _ if path.parameters().is_some() => of_probes(loops, 0.0),
                Some(scan) => loops * of_probes(1.0, rows.max(scan.selectivity * path.rel().tuples)),
                None if path.pathtype == NodeTag::T_SeqScan => loops * path.rel().tuples * SCANNED_ROW_MICROS,
                None => loops * path.total_cost * LEAST_COST_UNIT_MICROS,
            };
        };
        let (outer_rows, inner_rows) = (loops * self.rows(outer), self.rows(inner));
        let joining = match (path.pathtype, inner.parameters()) {
            (NodeTag::T_NestLoop, Some(_)) => self.micros(inner, outer_rows) + of_probes(0.0, loops * rows),
            (NodeTag::T_NestLoop, None) => {
                self.micros(inner, outer_rows) + outer_rows * inner_rows * COMPARED_PAIR_MICROS
            }
            _ => self.micros(inner, 1.0) + (outer_rows + inner_rows + loops * rows) * JOINED_ROW_MICROS,
        };
        self.micros(outer, loops) + joining
    }
}
