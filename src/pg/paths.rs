//! Writes row counts into relations and their paths.

use super::node::{handle, list_of, pointers};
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

    pub fn set_total_cost(self, cost: f64) {
        // SAFETY: the path's own field.
        unsafe { (*self.as_ptr()).total_cost = cost }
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

    pub fn indexes_column(self, column: i16) -> bool {
        // SAFETY: the relation's own list. An index has a column number, or zero, for each of its keys.
        unsafe {
            pointers::<pg_sys::IndexOptInfo>(self.indexlist).any(|index| {
                let keys = std::slice::from_raw_parts((*index).indexkeys, (*index).nkeycolumns as usize);
                keys.contains(&column.into()) || keys.contains(&0)
            })
        }
    }

    /// Offers a plain table's scans again, after the selectivity of a restriction has changed.
    pub fn remake_scan_paths(self, root: Root) {
        // WHERE CURRENT OF can be run by nothing but its TID scan.
        if self.paths().any(|path| path.pathtype == pg_sys::NodeTag::T_TidScan) {
            return;
        }
        let (root, rel) = (root.as_ptr(), self.as_ptr());
        let is_remade = |path: &Path| {
            use pg_sys::NodeTag::*;
            matches!(path.pathtype, T_SeqScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan)
        };
        // SAFETY: as set_plain_rel_pathlist does.
        unsafe {
            (*rel).pathlist =
                list_of(Path::list(self.pathlist).filter(|path| !is_remade(path)).map(Path::as_ptr));
            (*rel).partial_pathlist =
                list_of(Path::list(self.partial_pathlist).filter(|path| !is_remade(path)).map(Path::as_ptr));
            pg_sys::add_path(rel, pg_sys::create_seqscan_path(root, rel, std::ptr::null_mut(), 0));
            if self.consider_parallel {
                let workers = pg_sys::compute_parallel_worker(
                    rel,
                    self.pages.into(),
                    -1.0,
                    pg_sys::max_parallel_workers_per_gather,
                );
                if workers > 0 {
                    pg_sys::add_partial_path(
                        rel,
                        pg_sys::create_seqscan_path(root, rel, std::ptr::null_mut(), workers),
                    );
                }
            }
            pg_sys::create_index_paths(root, rel);
        }
    }
}
