//! Replaces the planner's row estimates, in four stages. Take this query:
//!
//! ```text
//! SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.segment = 'wholesale'
//! ```
//!
//! PostgreSQL plans each *query level* (the statement, and each subquery that it could not pull up) on its
//! own, and calls `on_event` when a scan or a join has its first paths. The first call, for `c`, makes the level.
//! That is unless tier 1, `estimate::cheap`, sees from keys and indexes that the level is cheap under any plan.
//!
//! 1. `translate` finds each relation's *fragments*, the filtered samples that supply its rows. Here `c` and
//!    `o` have one each. A union has one for each branch, and a changed table may have one of blocks read now.
//!    The equivalence class `{c.id, o.customer_id}` becomes an edge of the join graph. There is one graph, a
//!    *variant*, for each way to choose one fragment of every relation.
//! 2. `estimate` hands the variants to the core's `auto::Pipeline`, which makes every decision about counts.
//!    It is asked for `{c}` now, and for `{o}` and `{c, o}` at the next two calls.
//! 3. `probe` serves the pipeline if the samples have too few wholesale customers, by reading live indexes.
//! 4. `apply` writes the count into the relation and its paths, and corrects the costs that it refutes.
//!
//! Later stages import earlier ones, apart from `estimate`, which passes `probe` to the pipeline. Only a
//! subquery goes round: translating it needs the estimates of its own level.
//!
//! Nothing here raises an error. Where a step cannot be taken it gives a `Reason`, and PostgreSQL's own
//! estimate stands, computed from the inputs that were corrected.

mod apply;
mod estimate;
mod probe;
pub mod record;
mod translate;

use crate::pg::errors::guard::guarded;
use crate::pg::paths::grouping::{Grouping, set_operation_rows};
use crate::pg::paths::list::PathList;
use crate::pg::paths::rows::clamp_rows;
use crate::pg::planner::hooks::Event;
use crate::pg::planner::join_search;
use crate::pg::planner::{Rel, Root, Source};
use crate::settings;
use crate::store::cache;
use crate::watch::{choice, reasons};
use cardest_core::auto::Reason;
use cardest_core::estimate::Estimate;
use estimate::planning::{self, Planning};
use estimate::{Level, generic, groups, scans, search, size};
use std::rc::Rc;

pub fn on_event(root: Root, event: Event) {
    match event {
        Event::Scan(mut paths) => on_scan(root, &mut paths),
        Event::Join(mut paths, pair) => {
            if let Some((level, estimate)) = on_relation(root, &paths)
                && settings::corrects_costs()
            {
                apply::join_costs::correct(root, &mut paths, &pair, &level, estimate);
            }
        }
        Event::Grouping(step) if record::is_active() => on_grouping(root, step),
        Event::SetOperation(paths) if record::is_active() => {
            if let Some(estimate) =
                guarded(|| groups::of_set_operation(&Planning::of(root), root, paths.rel())).flatten()
            {
                set_operation_rows(&paths, estimate.rows);
                record::note_result(root, estimate);
            }
        }
        Event::Finished if root.parent().is_none() => {
            record::note_finished(root);
            if planning::finish(root).is_some_and(|planning| planning.wants_parameters.get()) {
                apply::generic_plan::discourage();
            }
        }
        Event::Grouping(_) | Event::SetOperation(_) | Event::Finished => {}
    }
}

/// To see how early a merge join ends, PostgreSQL reads the ends of its columns' indexes. That takes a fifth of its
/// planning, and moves the answer by at most one bucket of a histogram.
pub fn spares_index_ends(root: Root) -> bool {
    record::is_active()
        && settings::corrects_costs()
        && Planning::of(root).made_level(root).is_some_and(|level| level.graph().is_some())
}

/// Whether to search all join orders, after `join_collapse_limit` has confined the search that found `join`.
pub fn is_wider_search_repaid(root: Root, join: &PathList) -> bool {
    record::is_active()
        && settings::corrects_costs()
        && search::is_repaid(root, join)
        && join_search::are_limits_default()
}

/// The join as PostgreSQL would have ordered it, unless `join` is clearly cheaper by our own counts.
pub fn stock_join_unless_beaten(root: Root, join: &PathList) -> Option<Rel> {
    (record::is_active() && settings::corrects_costs())
        .then(|| apply::stock_order::unless_beaten(root, join))?
}

fn on_scan(root: Root, paths: &mut PathList) {
    let (rel, estimated) = (paths.rel(), on_relation(root, paths));
    if !record::is_active() || !settings::corrects_costs() {
        return;
    }
    if generic::depends_on_parameter(root, paths) {
        Planning::of(root).wants_parameters.set(true);
    }
    let is_last_of_join = root.base_rels().skip(1).last() == Some(rel);
    if is_last_of_join
        && estimated.is_none()
        && cache::is_installed()
        && Planning::of(root).cheap_level(root).is_some()
    {
        apply::join_costs::spare_merge_ranges(root);
    }
    let Some((level, _)) = estimated else { return };
    if !root.is_plain_table(rel) {
        return;
    }
    let planning = Planning::of(root);
    let misjudged = guarded(|| scans::misjudged_indexes(planning.context(root), &level, rel));
    apply::index_costs::correct_indexes(root, paths, misjudged.unwrap_or_default(), |path| {
        guarded(|| scans::misjudged_intersection(planning.context(root), &level, rel, path))?
    });
    apply::index_costs::price_probes_as_cached(root, paths);
    if !root.may_end_early() {
        apply::index_costs::price_scattered_fetches(root, paths);
    }
    if root.limit().is_some() {
        for path in paths.iter() {
            let delay = guarded(|| scans::delay_of(planning.context(root), &level, rel, path)).flatten();
            apply::index_costs::delay_start(path, delay.unwrap_or(0.0));
        }
    }
    paths.sort();
}

/// Returns the query level and the estimate, if the relation has one from tier 2 or 3.
fn on_relation(root: Root, paths: &PathList) -> Option<(Rc<Level>, Estimate)> {
    let (rel, mut level) = (paths.rel(), None);
    let verdict = is_worth_estimating(root, rel).and_then(|()| {
        let planning = Planning::of(root);
        size::check_genetic(join_search::genetic_relations(root), &planning.policy)?;
        match planning.cheap_level(root) {
            Some(cheap) => cheap.estimate(rel),
            None => level.insert(planning.level(root)?).estimate(rel),
        }
    });
    // A join comes here once for each way to split it, and needs its size set only the first time.
    if let Ok(estimate) = verdict
        && rel.rows != clamp_rows(estimate.rows)
    {
        apply::rows::set(root, paths, estimate.rows);
    }
    verdict.err().into_iter().for_each(reasons::note);
    record::note_relation(root, rel, verdict, level.as_deref());
    level.zip(verdict.ok())
}

fn on_grouping(root: Root, mut step: Grouping) {
    let planning = Planning::of(root);
    let Some(estimate) = guarded(|| groups::of_grouping(&planning, root, &step)).flatten() else { return };
    let (stock_rows, groups) = (step.output.rel().path_rows(), clamp_rows(estimate.rows));
    let kept_share = step.set_groups(estimate.rows) / groups;
    // The share that HAVING keeps is a mere default, so more groups are no reason to expect more rows of it.
    let joined_share = match stock_rows {
        Some(rows) if kept_share < 1.0 => kept_share.min(rows / groups),
        _ => kept_share,
    };
    planning.having_shares.borrow_mut().insert(root, joined_share);
    planning.groups.borrow_mut().insert(root, estimate.rows);
    let passing = (!step.is_distinct()).then(|| guarded(|| groups::after_having(&planning, root))?).flatten();
    passing.inspect(|passing| step.set_passing_rows(passing.rows));
    record::note_result(root, passing.unwrap_or(estimate.scaled(kept_share)));
}

/// Keeps the queries that have nothing to gain from paying anything.
fn is_worth_estimating(root: Root, rel: Rel) -> Result<(), Reason> {
    choice::obstacle().map_or(Ok(()), Err)?;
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
        Source::Subquery(own) if rel.restrictions().next().is_none() && !own.query().hasWindowFuncs => {
            Err("the subquery's own estimate")
        }
        Source::List | Source::WorkTable if root.query().keeps_rows() => {
            Err("a list that is joined to nothing")
        }
        _ => Ok(()),
    }
}
