//! Writes row counts into relations and their paths.

use super::node::{handle, list_of, pointers};
use super::planner::{Rel, Root};
use pgrx::pg_sys;

handle!(Path, pg_sys::Path);

/// Rounds a count as the planner does, to a whole number of at least one.
pub fn clamp_rows(rows: f64) -> f64 {
    const MAX_ROWS: f64 = 1e100;
    if rows.is_nan() { MAX_ROWS } else { rows.clamp(1.0, MAX_ROWS).round_ties_even() }
}

impl Path {
    /// A path's own row count enters its cost only through the cost of computing its output.
    pub(super) fn set_rows(self, rows: f64) {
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
    pub(super) fn paths(self) -> impl Iterator<Item = Path> {
        // SAFETY: the relation's own lists.
        unsafe { Path::list(self.pathlist).chain(Path::list(self.partial_pathlist)) }
    }

    /// The rows that the relation's paths return, which for an upper relation is the only record of them.
    pub fn path_rows(self) -> Option<f64> {
        // SAFETY: the relation's own list.
        unsafe { Path::list(self.pathlist) }.find(|path| path.param_info.is_null()).map(|path| path.rows)
    }

    /// Sets the relation's size, and that of the paths it has so far. Later paths take it from there.
    pub fn set_rows(self, root: Root, rows: f64) {
        let (before, rows) = (self.path_rows().unwrap_or(self.rows).max(1.0), clamp_rows(rows));
        // SAFETY: the relation's own fields and lists.
        unsafe {
            (*self.as_ptr()).rows = rows;
            for parameters in pointers::<pg_sys::ParamPathInfo>(self.ppilist) {
                (*parameters).ppi_rows =
                    clamp_rows(self.rows_per_probe(root, &*parameters, before).min(rows));
            }
            for path in self.paths() {
                path.set_rows(match path.param_info.as_ref() {
                    Some(parameters) if parameters.ppi_rows > 0.0 => parameters.ppi_rows,
                    _ if path.parallel_workers > 0 => clamp_rows(rows / parallel_divisor(path)),
                    _ => rows,
                });
            }
        }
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

    fn rows_per_probe(self, root: Root, parameters: &pg_sys::ParamPathInfo, rows_before: f64) -> f64 {
        /// Below this, rounding has lost too much for the count to be scaled up.
        const PRECISE_ROWS: f64 = 4.0;
        if self.relid == 0 || parameters.ppi_clauses.is_null() {
            return parameters.ppi_rows;
        }
        if parameters.ppi_rows >= PRECISE_ROWS || self.rows <= rows_before * 1.25 {
            return parameters.ppi_rows * self.rows / rows_before;
        }
        let (relation, join) = (self.relid as i32, pg_sys::JoinType::JOIN_INNER);
        // SAFETY: as get_parameterized_baserel_size calls it.
        self.rows
            * unsafe {
                pg_sys::clauselist_selectivity(
                    root.as_ptr(),
                    parameters.ppi_clauses,
                    relation,
                    join,
                    std::ptr::null_mut(),
                )
            }
    }
}

/// The workers of a partial path, with the leader's share of the work, as the cost model counts them.
fn parallel_divisor(path: Path) -> f64 {
    let workers = f64::from(path.parallel_workers);
    // SAFETY: reads a setting.
    workers
        + if unsafe { pg_sys::parallel_leader_participation } { (1.0 - 0.3 * workers).max(0.0) } else { 0.0 }
}
