//! Turns the planner's structures into join graphs, and writes their estimates back into its paths.
//!
//! Nothing here raises an error. Where a step cannot be taken it gives a `Reason`, and PostgreSQL's own
//! estimate stands, computed from the inputs that were corrected.

mod appended;
mod children;
mod comparison;
mod computed;
mod coverage;
mod graph;
mod grouping;
mod index_costs;
mod level;
mod live;
mod models;
mod needles;
mod part;
mod planning;
pub mod record;
mod restriction;
mod slot;
mod subquery;

use crate::pg::hooks::Event;
use crate::pg::paths::clamp_rows;
use crate::pg::planner::{Rel, Root, Source};
use cardest_core::estimate::Estimate;
use level::Level;
use planning::Planning;
use std::rc::Rc;

/// Why PostgreSQL's estimate stands.
pub type Reason = &'static str;
pub type Verdict = Result<Estimate, Reason>;

pub fn on_event(root: Root, event: Event) {
    match event {
        Event::Scan(rel) => {
            let stock_rows = rel.rows;
            if let Some(level) = on_relation(root, rel, Level::scan).filter(|_| rel.rows != stock_rows)
                && let Some(parts) = level.table_parts(rel)
            {
                index_costs::correct(root, rel, parts);
            }
        }
        Event::Join(pair) => {
            if let Some(level) = on_relation(root, pair.join, Level::join) {
                pair.correct_costs(root, &|left, right| level.pair_selectivity(left, right));
            }
        }
        Event::Grouping(step) if planning::is_active() => {
            grouping::on_grouping(&Planning::of(root), root, step)
        }
        Event::SetOperation(rel) if planning::is_active() => {
            grouping::on_set_operation(&Planning::of(root), root, rel)
        }
        Event::Grouping(_) | Event::SetOperation(_) => {}
        Event::Finished => planning::finish(root),
    }
}

/// Returns the query level if the relation has our estimate.
fn on_relation(root: Root, rel: Rel, estimate: fn(&Level, Rel) -> Verdict) -> Option<Rc<Level>> {
    let level = is_worth_estimating(root, rel).and_then(|()| Planning::of(root).level(root));
    let verdict = level.as_ref().map_err(|&reason| reason).and_then(|level| estimate(level, rel));
    // A join comes here once for each way to split it, and needs its size set only the first time.
    let changed = verdict.ok().map(|estimate| estimate.rows).filter(|&rows| rel.rows != clamp_rows(rows));
    changed.inspect(|&rows| rel.set_rows(root, rows));
    record::note_relation(root, rel, verdict);
    verdict.and(level).ok()
}

/// Keeps the queries that have nothing to gain from paying anything.
fn is_worth_estimating(root: Root, rel: Rel) -> Result<(), Reason> {
    if !planning::is_active() {
        return Err("cardest.enabled is off");
    }
    if rel.rows == 0.0 {
        return Err("proven empty");
    }
    let is_lone_scan = rel.index() > 0 && !rel.is_child() && root.base_rels().nth(1).is_none();
    if !is_lone_scan {
        return Ok(());
    }
    match root.source(rel) {
        Source::Table { has_children: false, .. } if root.is_point_lookup(rel) => {
            Err("a unique index proves one row")
        }
        Source::Subquery(_) if rel.restrictions().next().is_none() => Err("the subquery's own estimate"),
        _ => Ok(()),
    }
}
