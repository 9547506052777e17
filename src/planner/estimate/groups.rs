//! The rows of GROUP BY, DISTINCT and set operations.

use super::derived::{self, Freshness};
use super::planning::Planning;
use super::{recursion, set_operation};
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::query::SetOperation;
use crate::pg::paths::grouping::Grouping;
use crate::pg::planner::{Rel, Root};
use crate::planner::translate::fragment::{MAX_FRAGMENTS, total};
use crate::watch::reasons;
use cardest_core::estimate::{Estimate, Method};
use cardest_core::heuristics::sizes::MAX_GROUPING_KEYS;
use cardest_core::heuristics::widening::ASSUMED_SHARE_ERROR;

pub fn of_grouping(planning: &Planning, root: Root, step: &Grouping) -> Option<Estimate> {
    let (query, input_rows) = (root.query(), step.input_rows()?);
    let is_after_other_step = step.is_distinct() && (query.aggregates() || query.hasWindowFuncs);
    let is_child = step.input.is_child() || step.output.rel().is_child();
    if is_after_other_step
        || is_child
        || query.hasTargetSRFs
        || input_rows <= 1.0
        || planning.cheap_level(root).is_some()
    {
        return None;
    }
    let level = planning.level(root).ok()?;
    let keys = if step.is_distinct() { query.distinct_on() } else { query.group_by() };
    let sets = keys.clone().map(|keys| vec![keys]).or_else(|| query.grouping_sets())?;
    if sets.iter().any(|keys| keys.len() > MAX_GROUPING_KEYS) {
        reasons::note("too many grouping keys");
        return None;
    }
    let count = |keys: &[Expr]| {
        let mut builder = level.whole_join(level.grouping_effort()?)?;
        let varying = keys.iter().filter(|key| key.as_constant().is_none());
        let attributes: Vec<_> = varying
            .map(|&key| Some(builder.attribute(key, key.collation(), true)?.0))
            .collect::<Option<_>>()?;
        level.groups(&builder.finish()?, &attributes, step.output.rel().path_rows().unwrap_or(input_rows))
    };
    if let Some(counted) = keys.as_deref().and_then(count) {
        return Some(counted.at_most(input_rows));
    }
    // Grouping sets, groups over a union, and keys that read several tables.
    let groups = derived::count_groups(&level, &sets)?.min(input_rows * sets.len() as f64);
    Some(Estimate::within_factor(groups, ASSUMED_SHARE_ERROR, Method::Sample))
}

/// The groups that HAVING leaves. Nothing depends on those of the top level, so it gets them only if effort is
/// no object.
pub fn after_having(planning: &Planning, root: Root) -> Option<Estimate> {
    let query = root.query();
    let is_wanted = root.parent().is_some() || !planning.policy.is_tiered();
    if !is_wanted
        || query.havingQual.is_null()
        || query.has_limit()
        || query.hasWindowFuncs
        || query.distinct_on().is_some()
    {
        return None;
    }
    let level = planning.level(root).ok()?;
    let output = derived::output(planning, &level, &[], derived::tuples_of(&level)?, Freshness::Any)?;
    total(&[output.to_fragment()?], &planning.policy).filter(|_| !output.is_guessed)
}

pub fn of_set_operation(planning: &Planning, root: Root, rel: Rel) -> Option<Estimate> {
    fn find<'a>(operation: &'a SetOperation, leaves: &[usize]) -> Option<&'a SetOperation> {
        let SetOperation::Combined { sides, .. } = operation else { return None };
        let mut own = operation.leaves();
        own.sort_unstable();
        if own == leaves { Some(operation) } else { sides.iter().find_map(|side| find(side, leaves)) }
    }
    if planning.policy.is_tiered() && planning.was_cheap(root) {
        return None;
    }
    if root.hasRecursion {
        return total(&[recursion::output(planning, root)?], &planning.policy);
    }
    let whole = root.query().set_operation(MAX_FRAGMENTS)?;
    let operation = find(&whole, &rel.relations().collect::<Vec<_>>())?;
    // UNION ALL is the sum of its sides already.
    if matches!(operation, SetOperation::Combined { is_all: true, .. }) {
        return None;
    }
    total(&set_operation::combine(planning, root, operation, &[], false)?, &planning.policy)
}
