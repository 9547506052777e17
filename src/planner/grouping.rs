//! Corrects the rows of GROUP BY, DISTINCT and set operations.

use super::planning::Planning;
use super::{part, record, subquery};
use crate::pg::expr::{Expr, Shape};
use crate::pg::grouping_paths::{Grouping, set_operation_rows};
use crate::pg::planner::{Rel, Root};
use crate::pg::query::SetOperation;
use cardest_core::estimate::{Estimate, Method};
use cardest_core::methods::bound::Bound;
use cardest_core::methods::sample::Sample;
use cardest_core::methods::walk::Walks;

pub fn on_grouping(planning: &Planning, root: Root, step: Grouping) {
    let query = root.query();
    let keys = if step.is_distinct() {
        query.distinct_on().filter(|_| !query.aggregates() && !query.hasWindowFuncs)
    } else {
        query.group_by()
    };
    let (Some(keys), Some(input_rows)) = (keys, step.input_rows()) else { return };
    if step.input.is_child() || step.output.is_child() || query.hasTargetSRFs || input_rows <= 1.0 {
        return;
    }
    if let Some(groups) = groups(planning, root, &keys).map(|groups| groups.at_most(input_rows)) {
        let kept = step.set_groups(groups.rows);
        planning.grouped.borrow_mut().insert(root, (groups.rows.max(1.0).round(), kept));
        record::note_result(root, groups.scaled(kept / groups.rows.max(1.0).round()));
    }
}

fn groups(planning: &Planning, root: Root, keys: &[Expr]) -> Option<Estimate> {
    let (level, policy) = (planning.level(root).ok()?, &planning.policy);
    let parts = level.single_parts()?;
    let mut builder = level.builder(parts.clone());
    let varying = keys.iter().filter(|key| !matches!(key.shape(), Shape::Constant(_)));
    let attributes: Vec<_> =
        varying.map(|&key| Some(builder.attribute(key, key.collation(), true)?.0)).collect::<Option<_>>()?;
    let translation = builder.finish()?;
    let (graph, all) = (translation.graph.clone(), translation.graph.all());
    translation.check(all).ok()?;
    let groups = match policy.method {
        Some(Method::Bound) => Bound::new(graph, policy.effort).groups(all, &attributes)?,
        Some(Method::Walk) => Walks::new(graph, policy.effort).groups(all, &attributes)?,
        _ => policy
            .allows(Method::Sample)
            .then(|| Sample::new(graph, policy.effort).groups(all, &attributes))??,
    };

    let unevaluated: f64 = parts.iter().map(|part| part.unevaluated).product();
    let growth = attributes.iter().map(|attribute| parts[attribute.relation].growth).fold(1.0, f64::max);
    let rows_a_group = (parts.iter().map(|part| part.relation.passing_weight()).fold(1.0, f64::max)
        / groups.rows.max(1.0))
    .max(1.0);
    // As in PostgreSQL: groups of few rows multiply with the table, and large ones survive a filter.
    let surviving = 1.0 - (1.0 - unevaluated.min(1.0)).powf(rows_a_group);
    Some(part::rescaled(groups, surviving, if rows_a_group < 10.0 { growth } else { 1.0 }))
}

pub fn on_set_operation(planning: &Planning, root: Root, rel: Rel) {
    fn find<'a>(operation: &'a SetOperation, leaves: &[usize]) -> Option<&'a SetOperation> {
        let SetOperation::Combined { sides, .. } = operation else { return None };
        let mut own = operation.leaves();
        own.sort_unstable();
        if own == leaves { Some(operation) } else { sides.iter().find_map(|side| find(side, leaves)) }
    }
    let Some(whole) = root.query().set_operation(part::MAX_PARTS) else { return };
    // UNION ALL is the sum of its sides already.
    let operation = find(&whole, &rel.relations().collect::<Vec<_>>())
        .filter(|found| matches!(found, SetOperation::Combined { is_all: false, .. }));
    let parts = operation
        .filter(|_| planning.policy.allows(Method::Sample))
        .and_then(|operation| subquery::combine(planning, root, operation));
    if let Some(estimate) = parts.and_then(|parts| part::total(&parts, &planning.policy)) {
        set_operation_rows(rel, estimate.rows);
        record::note_result(root, estimate);
    }
}
