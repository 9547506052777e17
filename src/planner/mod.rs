//! Replaces the planner's row estimates. `docs/architecture.md` follows one query through the stages.
//!
//! PostgreSQL plans each *query level* (the statement, and each subquery that it could not pull up) on its own, and
//! calls `on_event` when a scan, a join or a grouping has its first paths.
//!
//! 1. `translate` makes a tree of the level at the first call.
//! 2. The core's `operators` estimate it, and read tables only through `source`.
//! 3. `costs` tells what the counts imply for paths.
//! 4. `apply` writes counts and costs into the planner's relations and paths.
//!
//! Nothing here raises an error. Where a step cannot be taken it gives a `Reason`, and PostgreSQL's own estimate
//! stands, computed from the inputs that were corrected.

mod apply;
mod check;
mod costs;
mod coverage;
mod level;
mod models;
mod prediction;
pub mod record;
mod source;
mod statement;
mod translate;

use crate::pg::nodes::query::SetOperation;
use crate::pg::paths::grouping::{Grouping, set_operation_rows};
use crate::pg::paths::joins::{JoinPair, JoinPath};
use crate::pg::paths::list::{Path, PathList};
use crate::pg::paths::rows::clamp_rows;
use crate::pg::planner::hooks::Event;
use crate::pg::planner::join_search;
use crate::pg::planner::statement_hooks::correct_finished_plan;
use crate::pg::planner::{Rel, Root, Source};
use crate::pg::process::usage;
use crate::settings;
use crate::store::cache;
use crate::watch::{choice, reasons};
use apply::equalities;
use cardest_core::estimate::{Estimate, NO_ANSWER, Reason, Verdict};
use cardest_core::heuristics::sizes::MAX_PARTS;
use cardest_core::heuristics::tiers::TOLERATED_ROWS;
use costs::{generic, joins, scans, search};
use level::Level;
use statement::{Planning, Tier};
use translate::{indexed, size};

const HINTED: Reason = "another module has set the rows";

pub fn on_event(root: Root, event: Event) {
    match event {
        Event::Scan(mut paths) => {
            on_scan(root, &mut paths);
            prediction::on_paths(root, &paths);
        }
        Event::Join(mut paths, pair) => on_join(root, &mut paths, &pair),
        Event::Grouping(step) if record::is_active() => on_grouping(root, step),
        Event::SetOperation(paths) if record::is_active() => {
            if let Ok(estimate) = count_set_operation(root, paths.rel()) {
                set_operation_rows(&paths, estimate.rows);
                record::note_result(root, estimate);
            }
        }
        Event::Finished => on_finished(root),
        Event::Grouping(_) | Event::SetOperation(_) => {}
    }
}

fn on_finished(root: Root) {
    prediction::on_finished(root);
    if root.parent().is_some() {
        return;
    }
    record::note_finished(root);
    let Some(planning) = statement::finish(root) else { return };
    if planning.has_estimates.get() {
        choice::note_estimates();
    }
    if settings::corrects_costs() && planning.wants_parameters.get() {
        correct_finished_plan(apply::finished_plan::discourage_generic);
    } else if settings::corrects_costs() && planning.has_estimates.get() {
        correct_finished_plan(apply::finished_plan::limit_compilation);
    }
    let has_searched_again = planning.has_searched_again.get();
    drop(planning);
    cache::trim();
    if has_searched_again {
        usage::note_context_in_peak();
    }
}

/// To see how early a merge join ends, PostgreSQL reads the ends of its columns' indexes. That takes a fifth of its
/// planning, and moves the answer by at most one bucket of a histogram.
pub fn spares_index_ends(root: Root) -> bool {
    record::is_active()
        && settings::corrects_costs()
        && Level::of(root).is_some_and(|level| level.counts.has_estimates())
}

/// Spares the search its work on the equalities between its inputs.
pub fn prepare_search(root: Root) {
    if !record::is_active() || !settings::corrects_costs() {
        return;
    }
    let planning = Planning::of(root);
    let prepare: fn(Root) = match planning.known_tier(root) {
        Some(Ok(Tier::Cheap(..))) if root.merge_clauses().next().is_some() => equalities::assume_whole_merges,
        Some(Ok(Tier::Counted(_, counts))) if counts.has_estimates() => equalities::recall,
        _ => return,
    };
    planning.ask(root, || Ok(cache::is_installed().then(|| prepare(root)))).unwrap_or_default();
}

/// Whether closer counts of the plan that a search has found call for another.
pub fn is_plan_refuted(root: Root, join: &PathList, may_search: bool) -> bool {
    prediction::on_paths(root, join);
    noting_search(root, record::is_active() && check::is_refuted(root, join, may_search) == Some(true))
}

/// Whether to search all join orders, after `join_collapse_limit` has confined the search that found `join`.
pub fn is_wider_search_repaid(root: Root, join: &PathList) -> bool {
    let is_allowed = record::is_active() && settings::corrects_costs();
    noting_search(root, is_allowed && search::is_repaid(root, join) && join_search::are_limits_default())
}

fn noting_search(root: Root, searches_again: bool) -> bool {
    if searches_again {
        Planning::of(root).has_searched_again.set(true);
    }
    searches_again
}

fn on_scan(root: Root, paths: &mut PathList) {
    let (rel, estimated) = (paths.rel(), on_relation(root, paths));
    if !record::is_active() || !settings::corrects_costs() {
        return;
    }
    if generic::depends_on_parameter(root, paths) {
        Planning::of(root).wants_parameters.set(true);
    }
    if !root.is_plain_table(rel) {
        return;
    }
    let Some((level, _)) = estimated else {
        let heavy = scans::heavy_indexes(root, rel).unwrap_or_default();
        return apply::index_costs::correct_indexes(root, paths, heavy);
    };
    let misjudged = level.planning.ask(root, || Ok(scans::misjudged_indexes(&level, rel)));
    apply::index_costs::correct_indexes(root, paths, misjudged.unwrap_or_default());
    apply::index_costs::price_probes_as_cached(root, paths);
    if !root.may_end_early() {
        apply::index_costs::price_scattered_fetches(root, paths);
    }
    if root.limit().is_some() {
        for path in paths.iter() {
            let delay = level.planning.ask(root, || scans::delay_of(&level, rel, path).ok_or(NO_ANSWER));
            apply::index_costs::delay_start(path, delay.unwrap_or(0.0));
        }
    }
    paths.sort();
}

fn on_join(root: Root, paths: &mut PathList, pair: &JoinPair) {
    if !join_search::is_installed()
        && record::is_active()
        && Planning::of(root).is_hinted(root, paths.rel(), pair)
    {
        reasons::note(HINTED);
        return record::note_relation(root, paths.rel(), Err(HINTED), None);
    }
    let counted =
        on_relation(root, paths).inspect(|(level, _)| level.planning.joined_pairs.update(|pairs| pairs + 1));
    if record::is_active() && counted.is_none() {
        extend_counted_join(root, paths, pair);
    }
    if !record::is_active() || !settings::corrects_costs() {
        return;
    }
    let Some((level, estimate)) = counted else {
        // PostgreSQL's guesses are now mixed with our counts, which can make a loop that it shunned look cheap.
        let planning = Planning::of(root);
        let is_function = |rel: Rel| {
            rel.rtekind == pgrx::pg_sys::RTEKind::RTE_FUNCTION
                && pair.outer().relations().any(|index| index == rel.index())
        };
        // Tier 1 takes the rows of a function on trust.
        let is_at_risk = if planning.is_cheap(root) {
            root.base_rels().any(is_function)
        } else {
            planning.has_estimates.get()
        };
        if is_at_risk {
            let outer = || Level::of(root)?.estimate(pair.outer()).ok();
            apply::join_costs::correct(
                root,
                paths,
                pair,
                |join| joins::cost_of_rescans(pair, join, outer),
                |_, _| None,
            );
        }
        return;
    };

    let overlooked = |join: &JoinPath| {
        let rescans = joins::cost_of_rescans(pair, join, || level.estimate(pair.outer()).ok());
        if pair.is_inner_join() {
            rescans
                + joins::cost_of_late_end(&level, join, estimate)
                + joins::overlooked_cost(root, join, &level)
        } else if pair.is_left_join() && join.path.pathtype == pgrx::pg_sys::NodeTag::T_NestLoop {
            rescans + joins::overlooked_cost(root, join, &level)
        } else {
            rescans
        }
    };
    let lighter_probe =
        |probe: Path, cheapest| joins::lighter_probe(&level, pair, probe, estimate.halfway_up(), cheapest);
    apply::join_costs::correct(root, paths, pair, overlooked, lighter_probe);
}

/// PostgreSQL sizes a join from the first pair of inputs that it meets, which may hide a join that we have counted. So a
/// join without a count is sized again from each pair that has one.
fn extend_counted_join(root: Root, paths: &PathList, pair: &JoinPair) -> Option<()> {
    let (rel, outer) = (paths.rel(), pair.outer());
    let is_plain = pair.is_inner_join() && !pair.is_offered_again() && outer.index() == 0 && !rel.is_child();
    let level = is_plain.then(|| Level::of(root))??;
    let reason = level.estimate(outer).ok().and(level.estimate(rel).err())?;
    apply::rows::set(root, paths, pair.stock_rows(root, rel));
    record::forget_relation(root, rel);
    record::note_relation(root, rel, Err(reason), Some(&level));
    Some(())
}

/// Returns the query level and the estimate, if the relation has one from tier 2 or 3.
fn on_relation(root: Root, paths: &PathList) -> Option<(Level, Estimate)> {
    let (rel, mut level) = (paths.rel(), None);
    let verdict = is_worth_estimating(root, rel).and_then(|()| {
        let planning = Planning::of(root);
        size::check_genetic(join_search::genetic_relations(root), &planning.estimation.policy)?;
        match planning.tier(root)? {
            Tier::Cheap(joined, cheap) => joined
                .numbering
                .input_of(rel.index())
                .and_then(|input| cheap.scans[input])
                .ok_or("cheap under any plan"),
            Tier::Counted(joined, counts) => {
                level.insert(Level { root, planning, joined, counts }).estimate(rel)
            }
        }
    });
    // A join comes here once for each way to split it, and needs its size set only the first time.
    if let Ok(estimate) = verdict
        && rel.rows != clamp_rows(estimate.rows)
    {
        apply::rows::set(root, paths, estimate.rows);
        Planning::of(root).has_estimates.set(true);
    }
    verdict.err().into_iter().for_each(reasons::note);
    record::note_relation(root, rel, verdict, level.as_ref());
    level.zip(verdict.ok())
}

fn on_grouping(root: Root, mut step: Grouping) {
    let (planning, query) = (Planning::of(root), root.query());
    // Nothing depends on the rows of the top level, so it gets those that take a sample only if effort is no object.
    let is_sampled = root.parent().is_some() || !planning.estimation.policy.is_tiered();
    // Nor do its groups if they are of so few rows that any way to make them will do.
    let least = if is_sampled || planning.estimation.is_reported { 1.0 } else { TOLERATED_ROWS };
    let Some(input_rows) = step.input_rows().filter(|&rows| rows > least) else { return };
    let is_wanted = match step.is_distinct() {
        true => is_sampled || !query.aggregates() && !query.hasWindowFuncs,
        false => !query.groupClause.is_null() || !query.groupingSets.is_null(),
    };
    if !is_wanted
        || step.input.is_child()
        || step.output.rel().is_child()
        || !matches!(planning.tier(root), Ok(Tier::Counted(..)))
    {
        return;
    }
    let Ok(upper) = planning.ask(root, || planning.translator.upper(root)) else { return };
    let Some(tree) = (if step.is_distinct() { &upper.distinct } else { &upper.groups }) else { return };
    let (expected, sets) = (
        step.output.rel().path_rows().unwrap_or(input_rows),
        query.grouping_sets().map_or(1, |sets| sets.len()),
    );
    let groups = match planning.ask(root, || planning.estimation.groups(tree, expected)) {
        Ok(groups) => groups.at_most(input_rows * sets as f64),
        Err(reason) => return reasons::note(reason),
    };
    let kept = step.set_groups(groups.rows) / clamp_rows(groups.rows);
    let having = upper.having.as_ref().filter(|_| is_sampled && !step.is_distinct());
    let passing =
        having.and_then(|having| planning.ask(root, || planning.estimation.count(having, &[])).ok());
    passing.inspect(|passing| step.set_passing_rows(passing.rows));
    record::note_result(root, passing.unwrap_or(groups.scaled(kept)));
}

fn count_set_operation(root: Root, rel: Rel) -> Verdict {
    let (planning, whole) = (Planning::of(root), root.query().set_operation(MAX_PARTS).ok_or(NO_ANSWER)?);
    let operation = whole.find(&rel.relations().collect::<Vec<_>>()).ok_or(NO_ANSWER)?;
    // UNION ALL is the sum of its sides already.
    if matches!(operation, SetOperation::Combined { is_all: true, .. }) && !root.hasRecursion {
        return Err(NO_ANSWER);
    }
    planning.ask(root, || {
        let tree = planning.translator.set_operation(root, operation)?;
        planning
            .estimation
            .cheap_rows(&tree)
            .map_or_else(|| planning.estimation.count(&tree, &[]), |_| Err("cheap under any plan"))
    })
}

/// Whether a statement only sums up the rows of one table that no index can help with. No count changes its plan, and
/// none is an input to anything.
fn has_one_plan(root: Root, rel: Rel) -> bool {
    root.returns_only_totals()
        && !root.query().hasSubLinks
        && choice::is_traffic()
        && settings::policy().is_tiered()
        && indexed::index_conditions(rel).is_empty()
        && root.order().is_none()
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
        Source::Table { has_children: false, .. } if has_one_plan(root, rel) => Err("the only plan"),
        Source::Subquery(own) if rel.restrictions().next().is_none() && !own.query().hasWindowFuncs => {
            Err("the subquery's own estimate")
        }
        Source::List | Source::WorkTable if root.query().keeps_rows() => {
            Err("a list that is joined to nothing")
        }
        _ => Ok(()),
    }
}
