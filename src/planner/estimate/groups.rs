//! The rows of GROUP BY, DISTINCT and set operations.

use super::planning::Planning;
use super::subquery;
use crate::pg::expr::Shape;
use crate::pg::grouping_paths::Grouping;
use crate::pg::planner::{Rel, Root};
use crate::pg::query::SetOperation;
use crate::planner::translate::fragment::{MAX_FRAGMENTS, total};
use cardest_core::estimate::Estimate;

pub fn of_grouping(planning: &Planning, root: Root, step: Grouping) -> Option<Estimate> {
    let (query, input_rows) = (root.query(), step.input_rows()?);
    let is_after_other_step = step.is_distinct() && (query.aggregates() || query.hasWindowFuncs);
    let is_child = step.input.is_child() || step.output.is_child();
    if is_after_other_step
        || is_child
        || query.hasTargetSRFs
        || input_rows <= 1.0
        || planning.cheap_level(root).is_some()
    {
        return None;
    }
    let keys = if step.is_distinct() { query.distinct_on() } else { query.group_by() }?;
    let level = planning.level(root).ok()?;
    let mut builder = level.whole_join(level.grouping_effort()?)?;
    let varying = keys.iter().filter(|key| !matches!(key.shape(), Shape::Constant(_)));
    let attributes: Vec<_> =
        varying.map(|&key| Some(builder.attribute(key, key.collation(), true)?.0)).collect::<Option<_>>()?;
    Some(level.groups(&builder.finish()?, &attributes)?.at_most(input_rows))
}

pub fn of_set_operation(planning: &Planning, root: Root, rel: Rel) -> Option<Estimate> {
    fn find<'a>(operation: &'a SetOperation, leaves: &[usize]) -> Option<&'a SetOperation> {
        let SetOperation::Combined { sides, .. } = operation else { return None };
        let mut own = operation.leaves();
        own.sort_unstable();
        if own == leaves { Some(operation) } else { sides.iter().find_map(|side| find(side, leaves)) }
    }
    let whole = root.query().set_operation(MAX_FRAGMENTS)?;
    let operation = find(&whole, &rel.relations().collect::<Vec<_>>())?;
    // UNION ALL is the sum of its sides already.
    if matches!(operation, SetOperation::Combined { is_all: true, .. }) {
        return None;
    }
    total(&subquery::combine(planning, root, operation, false)?, &planning.policy)
}
