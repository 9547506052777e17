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
use planning::Planning;

/// Why PostgreSQL's estimate stands.
pub type Reason = &'static str;
pub type Verdict = Result<Estimate, Reason>;

pub fn on_event(root: Root, event: Event) {
    match event {
        Event::Scan(rel) => on_relation(root, rel, |planning| planning.level(root)?.scan(rel)),
        Event::Join(rel) => on_relation(root, rel, |planning| planning.level(root)?.join(rel)),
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

fn on_relation(root: Root, rel: Rel, estimate: impl FnOnce(&Planning) -> Verdict) {
    let verdict = match is_worth_estimating(root, rel) {
        Err(reason) => Err(reason),
        Ok(()) => estimate(&Planning::of(root)),
    };
    // A join comes here once for each way to split it, and needs its size set only the first time.
    if let Ok(estimate) = verdict
        && rel.rows != clamp_rows(estimate.rows)
    {
        rel.set_rows(root, estimate.rows);
    }
    record::note_relation(root, rel, verdict);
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
