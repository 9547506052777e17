//! What every step of the translation needs.

use super::fragment::Fragment;
use crate::pg::catalog::relation::Column;
use crate::pg::nodes::expr::Expr;
use crate::pg::planner::{Rel, Root};
use cardest_core::auto::Policy;
use cardest_core::auto::changes::IndexCount;
use cardest_core::estimate::{Effort, Estimate};

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub root: Root,
    pub policy: &'a Policy,
    pub subqueries: &'a dyn Subqueries,
    pub indexes: &'a dyn IndexCounts,
}

impl Context<'_> {
    pub fn count_in_index(&self, rel: Rel) -> Option<IndexCount> {
        self.policy.may_probe().then(|| self.indexes.count_rows(self.root, rel, self.policy.effort))?
    }
}

/// Reads of a table and its indexes, which are the work of a later stage.
pub trait IndexCounts {
    /// Its restrictions, in a B-tree.
    fn count_rows(&self, root: Root, rel: Rel, effort: Effort) -> Option<IndexCount>;
    /// The fewest rows that pass one of its restrictions, by an inverted index.
    fn count_elements(&self, root: Root, rel: Rel, effort: Effort) -> Option<Estimate>;
    /// A sample of the rows that its policy shows, through an index that holds just those.
    fn visible_rows(&self, root: Root, rel: Rel, columns: &[Column], effort: Effort) -> Option<Fragment>;
    /// The fraction that passes `expr` of the rows whose values were too wide to keep.
    fn wide_selectivity(&self, root: Root, rel: Rel, expr: Expr, stock: f64, effort: Effort) -> Option<f64>;
}

/// The way back into the estimates of other query levels, which is the planner's only recursion.
pub trait Subqueries {
    /// The output of a planned query level, with columns numbered as in its select list. Only those that are
    /// `wanted` need be there.
    fn output(&self, root: Root, wanted: &[i16]) -> Option<Vec<Fragment>>;
    /// What the recursive term `root` reads of its own CTE, in one step.
    fn work_table(&self, root: Root) -> Option<Fragment>;
    /// Applies `column IN (subquery)` and the like, where the planner could not make a join of it.
    fn restrict_by_membership(&self, root: Root, expr: Expr, fragment: &Fragment) -> Option<Fragment>;
}
