//! Spares the planner its work on the equalities between tables.
//!
//! For each, it compares every common value of one column with every one of the other, and searches both histograms.
//! It does so again for each way to write the equality, in every statement. On text keys that can be most of its work.

use crate::pg::calls::is_built_in;
use crate::pg::nodes::expr::{EquivalenceClass, Expr, Shape};
use crate::pg::planner::equalities::{MergeRanges, WHOLE_MERGE};
use crate::pg::planner::{Clause, Rel, Root, join_search};
use bytemuck::{Pod, Zeroable};
use cardest_core::heuristics::sizes::MAX_RECALLED_MEMBERS;
use cardest_core::util::cache::{Keyed, cached_count, key_of};
use pgrx::pg_sys::JoinType::{JOIN_ANTI, JOIN_SEMI};
use smallvec::SmallVec;

/// PostgreSQL's own results.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Facts {
    selectivity: f64,
    ranges: MergeRanges,
}

/// To see whether a merge join could end early, the planner reads both ends of both columns' indexes. That is a
/// quarter of a lookup's planning, and a query that is cheap by its keys has no use for the answer.
pub fn assume_whole_merges(root: Root) {
    root.merge_clauses().for_each(|clause| clause.set_merge_ranges(WHOLE_MERGE));
}

/// Gives each equality what PostgreSQL has made of the same statistics before. The ends of indexes must be hidden,
/// since they are no part of those.
pub fn recall(root: Root) {
    let is_of_any_join = root.special_joins().all(|join| ![JOIN_SEMI, JOIN_ANTI].contains(&join.jointype));
    for class in root.classes().filter(|class| !class.ec_has_const && !class.ec_broken) {
        let columns = columns_of(root, class);
        for (position, &first) in columns.iter().enumerate() {
            for &second in &columns[position + 1..] {
                recall_pair(root, class, [first, second], is_of_any_join);
            }
        }
    }
}

/// The members whose relations the search joins directly, each with the key of its statistics. All must be columns of
/// different relations, or the planner might join two of these by another member.
fn columns_of(root: Root, class: EquivalenceClass) -> SmallVec<[(Rel, u64); 4]> {
    let members = class.members().count();
    let has_one_each =
        class.relations().count() == members && class.members().all(|member| member.as_var().is_some());
    if !(2..=MAX_RECALLED_MEMBERS).contains(&members) || !has_one_each {
        return SmallVec::new();
    }
    let column = |member: Expr| {
        let relation = member.as_var()?.relation;
        Some((join_search::inputs(root).find(|rel| rel.index() == relation)?, root.statistics_key(member)?))
    };
    class.members().filter_map(column).collect()
}

/// Version 15 has a clause for each order of the operands, and later ones have one for both.
fn recall_pair(
    root: Root,
    class: EquivalenceClass,
    [a, b]: [(Rel, u64); 2],
    is_of_any_join: bool,
) -> Option<()> {
    let clause = root.equality(class, a.0, b.0)?;
    let Shape::Operator(operator) = clause.expr().shape() else { return None };
    let (left, _) = clause.sides().filter(|_| is_built_in(operator.oid))?;
    let statistics = if left == a.0.index() { [a.1, b.1] } else { [b.1, a.1] };
    let key = key_of(&(statistics, operator.oid.to_u32(), operator.collation.to_u32()));
    let facts =
        cached_count(Keyed(key, (root, clause)), |Keyed(_, (root, clause)): Keyed<(Root, Clause)>| {
            Some(Facts {
                selectivity: root.stock_join_selectivity(clause),
                ranges: root.stock_merge_ranges(clause)?,
            })
        })?;
    for clause in [clause].into_iter().chain(root.equality(class, b.0, a.0)) {
        let [first, second] = facts.ranges;
        clause.set_join_selectivity(facts.selectivity, is_of_any_join);
        clause.set_merge_ranges(if clause.sides()?.0 == left { [first, second] } else { [second, first] });
    }
    Some(())
}
