//! Has the core check the plan that a search has found, and writes the closer counts into it.

use super::costs::search::likely_path;
use super::level::Level;
use super::translate::size;
use super::{apply, record};
use crate::pg::paths::list::{Path, PathList};
use crate::pg::paths::rows::clamp_rows;
use crate::pg::planner::{Root, join_search};
use cardest_core::auto::search::repays_another;
use cardest_core::auto::{Demand, JoinMethod, Plan, PlannedJoin};
use pgrx::pg_sys::NodeTag;

/// Returns whether to search again, which is only asked if it `may_search`.
pub fn is_refuted(root: Root, join: &PathList, may_search: bool) -> Option<bool> {
    let (level, (path, fraction)) = (Level::of(root)?, likely_path(root, join)?);
    let inputs = join_search::inputs(root).count();
    if join_search::is_genetic(inputs) {
        size::check_genetic(inputs, &level.planning.estimation.policy).ok()?;
    }
    let (plan, pairs) = (plan_of(&level, path)?, level.planning.joined_pairs.take());
    let demand = Demand { fraction, is_summed: root.returns_only_totals() };
    let checked = level.ask(|pipeline| Some(pipeline.check(&plan, demand)))?;
    write_counts(&level, path);
    // A foreign server would be asked for its costs again.
    let is_local = level.numbering().rels.iter().all(|rel| rel.fdwroutine.is_null());
    let (effort, relations) = (level.planning.estimation.policy.effort, level.numbering().rels.len());
    if may_search && is_local && repays_another(checked, effort, pairs, relations) {
        level.counts.pipeline.borrow_mut().forget_unchecked();
        return Some(true);
    }
    if root.is_whole_join(join.rel()) {
        // Under a LIMIT, the steps above may well prefer another path for its order. Paths share inputs, so ours is last.
        let others = join.whole().filter(|&other| root.may_end_early() && other.order().is_some());
        others.chain([path]).for_each(apply::rows::make_inputs_agree);
    }
    Some(false)
}

fn plan_of(level: &Level, path: Path) -> Option<Plan> {
    let path = path.below_wrappers();
    let relations = level.numbering().set_of(path.rel().relations())?;
    let Some([outer, inner]) = path.join_inputs() else { return Some(Plan { relations, join: None }) };
    let method = match (path.pathtype, inner.parameters()) {
        (NodeTag::T_NestLoop, Some(_)) => JoinMethod::Probes,
        (NodeTag::T_NestLoop, None) => JoinMethod::Pairs,
        _ => JoinMethod::OnePass,
    };
    let adds_no_rows = path.adds_no_rows() && outer.pathtype != NodeTag::T_Unique;
    let join =
        PlannedJoin { method, adds_no_rows, outer: plan_of(level, outer)?, inner: plan_of(level, inner)? };
    Some(Plan { relations, join: Some(join.into()) })
}

fn write_counts(level: &Level, path: Path) {
    let (root, rel) = (level.root, path.rel());
    path.below_wrappers().join_inputs().into_iter().flatten().for_each(|input| write_counts(level, input));
    if let Ok(estimate) = level.estimate(rel) {
        if rel.rows != clamp_rows(estimate.rows) {
            rel.with_paths(|paths| apply::rows::set(root, paths, estimate.rows));
        }
        record::forget_relation(root, rel);
        record::note_relation(root, rel, Ok(estimate), Some(level));
    }
}
