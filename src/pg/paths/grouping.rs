//! Rebuilds the paths of GROUP BY and DISTINCT for a corrected number of groups.
//!
//! No hook runs before the planner counts groups, and by the time one does the losing paths are gone.
//! So the survivors are resized, and the hashed, the sorted and the parallel path are offered again.

use super::list::{OwnedPath, Path, PathList};
use super::rows::clamp_rows;
use crate::pg::nodes::handles::cast;
use crate::pg::planner::{Rel, Root};
use pgrx::pg_sys::{self, AggSplit, AggStrategy, NodeTag};

/// The step that a relation's paths perform on those of `input`.
pub struct Grouping {
    pub(in crate::pg) root: Root,
    pub input: Rel,
    pub output: PathList,
    /// Null for DISTINCT.
    pub(in crate::pg) aggregation: *mut pg_sys::GroupPathExtraData,
}

unsafe extern "C-unwind" {
    fn get_agg_clause_costs(
        root: *mut pg_sys::PlannerInfo,
        split: AggSplit::Type,
        costs: *mut pg_sys::AggClauseCosts,
    );
}

impl Grouping {
    pub fn is_distinct(&self) -> bool {
        self.aggregation.is_null()
    }

    pub fn input_rows(&self) -> Option<f64> {
        self.input.path_rows()
    }

    /// Sets the number of groups, and returns the rows that the step now yields.
    pub fn set_groups(&mut self, groups: f64) -> f64 {
        let groups = clamp_rows(groups);
        let earlier = self.output.take_whole(|_| true);
        let mut paths: Vec<OwnedPath> = earlier.into_iter().map(|path| self.resized(path, groups)).collect();
        paths.extend(self.plain_paths(groups));
        paths.into_iter().for_each(|path| self.output.add(path));
        // SAFETY: the relation has paths, and the planner has chosen among the earlier ones.
        unsafe { pg_sys::set_cheapest(self.output.rel().as_ptr()) };
        self.output.rel().path_rows().unwrap_or(groups)
    }

    /// Sets the rows that HAVING leaves.
    pub fn set_passing_rows(&self, rows: f64) {
        self.output.iter().for_each(|path| path.set_rows(clamp_rows(rows)));
    }

    fn having(&self) -> *mut pg_sys::List {
        // SAFETY: valid during the hook. By now HAVING is a list.
        unsafe { self.aggregation.as_ref().map_or(std::ptr::null_mut(), |extra| extra.havingQual.cast()) }
    }

    fn aggregate_costs(&self, split: AggSplit::Type) -> pg_sys::AggClauseCosts {
        let mut costs = pg_sys::AggClauseCosts::default();
        if !self.is_distinct() {
            // SAFETY: fills the struct from the query's aggregates.
            unsafe {
                pg_sys::ffi::pg_guard_ffi_boundary(|| {
                    get_agg_clause_costs(self.root.as_ptr(), split, &mut costs)
                })
            }
        }
        costs
    }

    fn aggregate(&self, input: *mut pg_sys::Path, like: &pg_sys::AggPath, groups: f64) -> OwnedPath {
        let costs = self.aggregate_costs(like.aggsplit);
        let (root, rel, target) = (self.root.as_ptr(), self.output.rel().as_ptr(), like.path.pathtarget);
        // SAFETY: all arguments belong to this step.
        unsafe {
            let path = pg_sys::create_agg_path(
                root,
                rel,
                input,
                target,
                like.aggstrategy,
                like.aggsplit,
                like.groupClause,
                like.qual,
                &costs,
                groups,
            );
            OwnedPath::new(path)
        }
    }

    fn resized(&self, path: OwnedPath, groups: f64) -> OwnedPath {
        // SAFETY: the tag names the struct.
        unsafe {
            if let Some(aggregate) = cast::<pg_sys::AggPath>(path.get().as_ptr().cast(), NodeTag::T_AggPath) {
                return self.aggregate(aggregate.subpath, aggregate, groups);
            }
            let passing = pg_sys::clauselist_selectivity(
                self.root.as_ptr(),
                self.having(),
                0,
                pg_sys::JoinType::JOIN_INNER,
                std::ptr::null_mut(),
            );
            path.get().set_rows(clamp_rows(groups * passing));
        }
        path
    }

    /// The workers hash their own rows, and the leader combines their groups as `like` says. `None` unless the planner
    /// has made such paths itself, and so has prepared the aggregates and their target for two stages.
    fn parallel_path(&self, like: &pg_sys::AggPath, groups: f64) -> Option<OwnedPath> {
        let (root, none) = (self.root.as_ptr(), std::ptr::null_mut());
        // SAFETY: mirrors create_partial_grouping_paths and gather_grouping_paths.
        unsafe {
            let input = Path::list(self.input.partial_pathlist).next().filter(|_| !self.is_distinct())?;
            let stage = pg_sys::UpperRelationKind::UPPERREL_PARTIAL_GROUP_AGG;
            let rel = Rel::list(self.root.upper_rels[stage as usize]).find(|rel| {
                rel.relids.is_null() && rel.consider_parallel && !rel.partial_pathlist.is_null()
            })?;
            let (split, worker_groups) = (AggSplit::AGGSPLIT_INITIAL_SERIAL, groups.min(input.rows));
            let partial = pg_sys::create_agg_path(
                root,
                rel.as_ptr(),
                input.as_ptr(),
                rel.reltarget,
                AggStrategy::AGG_HASHED,
                split,
                like.groupClause,
                none,
                &self.aggregate_costs(split),
                worker_groups,
            );
            let mut rows = worker_groups * f64::from(input.parallel_workers);
            let gather = pg_sys::create_gather_path(
                root,
                rel.as_ptr(),
                partial.cast(),
                rel.reltarget,
                none.cast(),
                &mut rows,
            );
            let like = pg_sys::AggPath { aggsplit: AggSplit::AGGSPLIT_FINAL_DESERIAL, ..*like };
            Some(self.aggregate(gather.cast(), &like, groups))
        }
    }

    fn clauses(&self) -> *mut pg_sys::List {
        #[cfg(feature = "pg15")]
        let (distinct, group) = (self.root.query().distinctClause, self.root.query().groupClause);
        #[cfg(not(feature = "pg15"))]
        let (distinct, group) = (self.root.processed_distinctClause, self.root.processed_groupClause);
        if self.is_distinct() { distinct } else { group }
    }

    /// The hashed and the sorted way to group the cheapest input, where the query allows them.
    fn plain_paths(&self, groups: f64) -> Vec<OwnedPath> {
        let (root, rel, clauses) = (self.root.as_ptr(), self.output.rel().as_ptr(), self.clauses());
        let (input, query) = (self.input.cheapest_total_path, self.root.query());
        let is_special = if self.is_distinct() { query.hasDistinctOn } else { !query.groupingSets.is_null() };
        if input.is_null() || clauses.is_null() || is_special {
            return Vec::new();
        }
        // SAFETY: mirrors add_paths_to_grouping_rel and create_final_distinct_paths.
        unsafe {
            let (can_hash, can_sort) = match self.aggregation.as_ref().map(|extra| extra.flags as u32) {
                Some(flags) => {
                    (flags & pg_sys::GROUPING_CAN_USE_HASH != 0, flags & pg_sys::GROUPING_CAN_USE_SORT != 0)
                }
                None => (
                    pg_sys::enable_hashagg && pg_sys::grouping_is_hashable(clauses),
                    pg_sys::grouping_is_sortable(clauses),
                ),
            };
            let mut like = pg_sys::AggPath {
                aggsplit: AggSplit::AGGSPLIT_SIMPLE,
                groupClause: clauses,
                qual: self.having(),
                ..Default::default()
            };
            like.path.pathtarget =
                if self.is_distinct() { (*input).pathtarget } else { self.output.rel().reltarget };
            let mut paths = Vec::new();
            if can_hash {
                like.aggstrategy = AggStrategy::AGG_HASHED;
                paths.push(self.aggregate(input, &like, groups));
                paths.extend(self.parallel_path(&like, groups));
            }
            let keys =
                if self.is_distinct() { self.root.distinct_pathkeys } else { self.root.group_pathkeys };
            if can_sort && !keys.is_null() {
                let is_sorted = |path: &Path| {
                    path.param_info.is_null() && pg_sys::pathkeys_contained_in(keys, path.pathkeys)
                };
                let presorted = Path::list(self.input.pathlist).find(is_sorted).map(Path::as_ptr);
                let sorted = (presorted != Some(input))
                    .then(|| pg_sys::create_sort_path(root, rel, input, keys, -1.0).cast());
                like.aggstrategy = AggStrategy::AGG_SORTED;
                for input in presorted.into_iter().chain(sorted) {
                    paths.push(if self.is_distinct() {
                        OwnedPath::new(pg_sys::create_upper_unique_path(
                            root,
                            rel,
                            input,
                            (*keys).length,
                            groups,
                        ))
                    } else {
                        self.aggregate(input, &like, groups)
                    });
                }
            }
            paths
        }
    }
}

/// Sets the rows of a set operation, and the size of the hash tables that its paths plan for.
pub fn set_operation_rows(paths: &PathList, rows: f64) {
    let rows = clamp_rows(rows);
    // SAFETY: the relation's own field and paths. The tag names the struct.
    unsafe {
        (*paths.rel().as_ptr()).rows = rows;
        for path in paths.whole() {
            path.set_rows(rows);
            if path.type_ == NodeTag::T_AggPath {
                (*path.as_ptr().cast::<pg_sys::AggPath>()).numGroups = rows;
            }
        }
    }
}
