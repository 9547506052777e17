//! Whether a query level is too large to estimate in a time that is in line with PostgreSQL's own, or its size is unknown.

use crate::pg::nodes::expr::Shape;
use crate::pg::planner::{Clause, PLANNED_BY_ANOTHER, Root, Source};
use cardest_core::auto::Policy;
use cardest_core::estimate::Reason;
use cardest_core::heuristics::sizes::{
    MAX_CONDITIONS, MAX_GENETIC_RELATIONS, MAX_LISTED_VALUES, MAX_RELATIONS,
};
use cardest_core::util::relation_set::RelationSet;

/// It takes time linear in the query, and comes before all work that does not.
pub fn check(root: Root, policy: &Policy) -> Result<(), Reason> {
    if root.base_rels().nth(if policy.is_tiered() { MAX_RELATIONS } else { RelationSet::CAPACITY }).is_some()
    {
        return Err("too many relations");
    }
    // Such a table's rows are on other servers, or in children that are added after our first hook.
    if root.rels().any(|rel| matches!(root.source(rel), Source::Unsupported(PLANNED_BY_ANOTHER))) {
        return Err(PLANNED_BY_ANOTHER);
    }
    let restrictions = || root.base_rels().flat_map(|rel| rel.restrictions());
    // Each of a join clause's relations lists it.
    let join_clauses = root.base_rels().flat_map(|rel| rel.join_clauses()).count() / 2;
    let equalities = root.classes().filter(|class| class.relations().nth(1).is_some()).count();
    if restrictions().count() + join_clauses + equalities > MAX_CONDITIONS {
        return Err("too many conditions");
    }
    match restrictions().map(listed_values).sum::<f64>() > MAX_LISTED_VALUES {
        true => Err("too many listed values"),
        false => Ok(()),
    }
}

fn listed_values(clause: Clause) -> f64 {
    match clause.expr().shape() {
        Shape::Quantified { operator, .. } => operator.right.expected_elements(),
        _ => 0.0,
    }
}

/// The same for the joins of a genetic search over so many relations.
pub fn check_genetic(relations: usize, policy: &Policy) -> Result<(), Reason> {
    match policy.is_tiered() && relations > MAX_GENETIC_RELATIONS {
        true => Err("too many relations for a genetic search"),
        false => Ok(()),
    }
}
