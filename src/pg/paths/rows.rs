//! Writes row counts into relations and their paths.

use super::list::Path;
use crate::pg::nodes::handles::handle;
use crate::pg::planner::{Clause, Rel, Root};
use pgrx::pg_sys;

handle!(
    /// What the paths of a relation that need the same outer relations have in common.
    Parameters,
    pg_sys::ParamPathInfo
);

/// `disable_cost`, which a disabled node adds to the cost before PostgreSQL 18.
const DISABLE_COST: f64 = 1e10;

/// Rounds a count as the planner does, to a whole number of at least one.
pub fn clamp_rows(rows: f64) -> f64 {
    const MAX_ROWS: f64 = 1e100;
    if rows.is_nan() { MAX_ROWS } else { rows.clamp(1.0, MAX_ROWS).round_ties_even() }
}

impl Parameters {
    pub fn set_rows(self, rows: f64) {
        // SAFETY: the node's own field.
        unsafe { (*self.as_ptr()).ppi_rows = rows }
    }

    pub fn clauses(self) -> impl Iterator<Item = Clause> {
        // SAFETY: the node's own list.
        unsafe { Clause::list(self.ppi_clauses) }
    }

    /// Has each clause keep its cost, which the planner has not needed yet of one that an index applies.
    pub fn cost_clauses(self, root: Root) {
        // SAFETY: clauses of this query.
        unsafe { pg_sys::cost_qual_eval(&mut pg_sys::QualCost::default(), self.ppi_clauses, root.as_ptr()) }
    }

    /// The fraction of the base relation's rows that the join clauses leave, by PostgreSQL's statistics.
    pub fn selectivity(self, root: Root, rel: Rel) -> f64 {
        let (relation, join) = (rel.relid as i32, pg_sys::JoinType::JOIN_INNER);
        // SAFETY: as get_parameterized_baserel_size calls it.
        unsafe {
            pg_sys::clauselist_selectivity(
                root.as_ptr(),
                self.ppi_clauses,
                relation,
                join,
                std::ptr::null_mut(),
            )
        }
    }
}

impl Path<'_> {
    /// The bytes of a row.
    pub fn width(self) -> f64 {
        // SAFETY: every path has a target.
        unsafe { (*self.pathtarget).width.into() }
    }

    pub fn rel(self) -> Rel {
        // SAFETY: set by the planner.
        unsafe { Rel::new(self.parent) }.expect("a path has a relation")
    }

    pub fn parameters(self) -> Option<Parameters> {
        // SAFETY: set by the planner.
        unsafe { Parameters::new(self.param_info) }
    }

    pub fn set_costs(self, startup: f64, total: f64) {
        // SAFETY: the path's own fields.
        unsafe { ((*self.as_ptr()).startup_cost, (*self.as_ptr()).total_cost) = (startup, total) }
    }

    /// Before PostgreSQL 18, a disabled node shows in the cost instead.
    pub(in crate::pg) fn disabled_nodes(self) -> i32 {
        #[cfg(feature = "pg18")]
        return self.disabled_nodes;
        #[cfg(not(feature = "pg18"))]
        return 0;
    }

    /// The total cost by which paths are compared: in every version, any disabled node outweighs the rest.
    pub fn ranked_cost(self) -> f64 {
        self.total_cost + f64::from(self.disabled_nodes()) * DISABLE_COST
    }

    /// Whether a setting such as `enable_indexscan` has made it a last resort.
    pub fn is_disabled(self) -> bool {
        self.ranked_cost() >= DISABLE_COST
    }

    /// A path's own row count enters its cost only through the cost of computing its output.
    pub fn set_rows(self, rows: f64) {
        // SAFETY: every path has a target.
        unsafe {
            let path = &mut *self.as_ptr();
            path.total_cost += (*path.pathtarget).cost.per_tuple * (rows - path.rows);
            path.total_cost = path.total_cost.max(path.startup_cost);
            path.rows = rows;
        }
    }
}

impl Rel {
    /// The rows that the relation's paths return, which for an upper relation is the only record of them.
    pub fn path_rows(self) -> Option<f64> {
        // SAFETY: the relation's own list, to which nothing is added meanwhile.
        unsafe { Path::list(self.pathlist) }.find(|path| path.param_info.is_null()).map(|path| path.rows)
    }

    pub fn set_rows(self, rows: f64) {
        // SAFETY: the relation's own field.
        unsafe { (*self.as_ptr()).rows = rows }
    }

    pub fn parameterizations(self) -> impl Iterator<Item = Parameters> {
        // SAFETY: the relation's own list.
        unsafe { Parameters::list(self.ppilist) }
    }
}
