//! Writes row counts into relations and their paths.

use super::node::{handle, list_of};
use super::planner::{Rel, Root};
use pgrx::pg_sys;

handle!(Path, pg_sys::Path);
handle!(
    /// What the paths of a relation that need the same outer relations have in common.
    Parameters,
    pg_sys::ParamPathInfo
);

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

    /// The share of the base relation's rows that the join clauses leave, by PostgreSQL's statistics.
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

impl Path {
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
    fn disabled_nodes(self) -> i32 {
        #[cfg(feature = "pg18")]
        return self.disabled_nodes;
        #[cfg(not(feature = "pg18"))]
        return 0;
    }

    /// Whether a setting such as `enable_indexscan` has made it a last resort.
    pub fn is_disabled(self) -> bool {
        /// `disable_cost`.
        const PENALTY: f64 = 1e10;
        self.disabled_nodes() > 0 || self.total_cost >= PENALTY
    }

    /// # Safety
    /// `size` is that of the path's struct. The copy shares the path's inputs.
    pub(super) unsafe fn shallow_copy(self, size: usize) -> Option<Path> {
        // SAFETY: the caller's promise.
        unsafe {
            let copy = pg_sys::palloc(size);
            copy.copy_from_nonoverlapping(self.as_ptr().cast(), size);
            Path::new(copy.cast())
        }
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
    pub fn paths(self) -> impl Iterator<Item = Path> {
        // SAFETY: the relation's own lists.
        unsafe { Path::list(self.pathlist).chain(Path::list(self.partial_pathlist)) }
    }

    /// The rows that the relation's paths return, which for an upper relation is the only record of them.
    pub fn path_rows(self) -> Option<f64> {
        // SAFETY: the relation's own list.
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

    /// Puts the paths back in order of cost, after some have changed.
    pub fn sort_paths(self) {
        let sorted = |list| {
            // SAFETY: one of the relation's own lists.
            let mut paths: Vec<Path> = unsafe { Path::list(list) }.collect();
            paths.sort_by(|a, b| {
                a.disabled_nodes().cmp(&b.disabled_nodes()).then(a.total_cost.total_cmp(&b.total_cost))
            });
            list_of(paths.into_iter().map(Path::as_ptr))
        };
        // SAFETY: the relation's own fields.
        unsafe {
            ((*self.as_ptr()).pathlist, (*self.as_ptr()).partial_pathlist) =
                (sorted(self.pathlist), sorted(self.partial_pathlist))
        }
    }
}
