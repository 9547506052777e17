//! What every step of the translation needs.

use super::fragment::Fragment;
use crate::pg::expr::Expr;
use crate::pg::planner::{Rel, Root};
use cardest_core::auto::Policy;
use cardest_core::auto::changes::IndexCount;
use cardest_core::estimate::Effort;

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub root: Root,
    pub policy: &'a Policy,
    pub subqueries: &'a dyn Subqueries,
    /// Counts a table's restrictions in one of its indexes, which is the work of a later stage.
    pub index_counter: fn(Root, Rel, Effort) -> Option<IndexCount>,
}

impl Context<'_> {
    pub fn count_in_index(&self, rel: Rel) -> Option<IndexCount> {
        self.policy.may_probe().then(|| (self.index_counter)(self.root, rel, self.policy.effort))?
    }
}

/// The way back into the estimates of other query levels, which is the planner's only recursion.
pub trait Subqueries {
    /// The output of a planned query level, with columns numbered as in its select list.
    fn output(&self, root: Root) -> Option<Vec<Fragment>>;
    /// Applies `column IN (subquery)` or `NOT IN`, where the planner could not make a join of it.
    fn restrict_by_membership(&self, root: Root, expr: Expr, fragment: &Fragment) -> Option<Fragment>;
}
