//! The paths of one join, and how to offer them again after their costs have changed.

use super::expr::Expr;
use super::node::{cast, cells, members};
use super::paths::{Parameters, Path};
use super::planner::{Clause, Rel, Root};
use pgrx::pg_sys::{self, NodeTag};
use smallvec::SmallVec;
use std::cell::Cell;

#[derive(Clone, Copy)]
pub struct JoinPath {
    pub path: Path,
    pub outer: Path,
    pub inner: Path,
}

pub struct Memoized {
    pub keys: SmallVec<[Expr; 2]>,
    /// What each new key costs.
    pub scan: Path,
    /// The keys that the planner expects, as far as they fit the cache.
    pub entries: f64,
}

impl JoinPath {
    fn merge(&self) -> Option<&pg_sys::MergePath> {
        // SAFETY: the tag names the struct.
        unsafe { cast(self.path.as_ptr().cast(), NodeTag::T_MergePath) }
    }

    /// Whether it is a merge join that reads its inner input again for each outer row with the same key.
    pub fn rereads_inner(&self) -> bool {
        self.merge().is_some_and(|merge| {
            !merge.skip_mark_restore && !merge.materialize_inner && merge.innersortkeys.is_null()
        })
    }

    /// Whether it is a merge join that sorts its outer input, and its inner one.
    pub fn sorts_inputs(&self) -> (bool, bool) {
        self.merge()
            .map_or((false, false), |merge| (!merge.outersortkeys.is_null(), !merge.innersortkeys.is_null()))
    }

    /// How many clauses it merges on.
    pub fn merged_clauses(&self) -> usize {
        // SAFETY: the path's own list.
        self.merge().map_or(0, |merge| unsafe { cells(merge.path_mergeclauses) }.len())
    }

    /// If it is a loop over a Memoize.
    pub fn memoized(&self) -> Option<Memoized> {
        // SAFETY: the tag names the struct.
        unsafe {
            let memoize = cast::<pg_sys::MemoizePath>(self.inner.as_ptr().cast(), NodeTag::T_MemoizePath)?;
            Some(Memoized {
                keys: Expr::list(memoize.param_exprs).collect(),
                scan: Path::new(memoize.subpath)?,
                entries: memoize.est_entries.into(),
            })
        }
    }

    /// The clauses of a merge join that merges on only some of its clauses. Otherwise empty.
    pub fn partial_merge_clauses(&self) -> Vec<Clause> {
        // SAFETY: the path's own lists.
        unsafe {
            match self.merge() {
                Some(merge) if self.merged_clauses() < cells(merge.jpath.joinrestrictinfo).len() => {
                    Clause::list(merge.path_mergeclauses).collect()
                }
                _ => Vec::new(),
            }
        }
    }
}

/// One way to make a join from two inputs, whose paths have just been added. It is valid during the hook.
#[derive(Clone, Copy)]
pub struct JoinPair {
    pub join: Rel,
    pub(super) outer: *mut pg_sys::RelOptInfo,
    pub(super) inner: *mut pg_sys::RelOptInfo,
    pub(super) kind: pg_sys::JoinType::Type,
    pub(super) extra: *mut pg_sys::JoinPathExtraData,
}

/// What a hash join is costed by.
#[derive(Clone, Copy)]
pub struct HashShares {
    /// The share of the inner rows that each outer row is compared with.
    pub bucket: f64,
    /// The share of all pairs that match. It is negative until the planner has needed it.
    pub pairs: f64,
}

thread_local! {
    static IS_OFFERING: Cell<bool> = const { Cell::new(false) };
}

/// While it lives, the planner makes hash joins alone. They need only the outer side's cheapest paths, and
/// hiding the others saves costing nested loops that are disabled anyway.
struct HashJoinsOnly {
    settings: (bool, bool),
    outer: *mut pg_sys::RelOptInfo,
    outer_paths: *mut pg_sys::List,
}

impl HashJoinsOnly {
    /// # Safety
    /// `outer` outlives the result.
    unsafe fn begin(outer: *mut pg_sys::RelOptInfo) -> Self {
        IS_OFFERING.set(true);
        // SAFETY: the variables of two settings, and a list, all restored on drop.
        unsafe {
            let settings = (
                (&raw mut pg_sys::enable_nestloop).replace(false),
                (&raw mut pg_sys::enable_mergejoin).replace(false),
            );
            Self { settings, outer, outer_paths: (&raw mut (*outer).pathlist).replace(std::ptr::null_mut()) }
        }
    }
}

impl Drop for HashJoinsOnly {
    fn drop(&mut self) {
        IS_OFFERING.set(false);
        // SAFETY: as in `begin`.
        unsafe {
            (pg_sys::enable_nestloop, pg_sys::enable_mergejoin) = self.settings;
            (*self.outer).pathlist = self.outer_paths;
        }
    }
}

impl JoinPair {
    /// Whether the hook was called by `offer_again`.
    pub fn is_offered_again(&self) -> bool {
        IS_OFFERING.get()
    }

    /// If this is an inner join, its paths of this pair of inputs that need no parameter.
    pub fn inner_join_paths(&self) -> impl Iterator<Item = JoinPath> {
        self.join.paths().filter_map(|path| {
            let is_join =
                matches!(path.type_, NodeTag::T_NestPath | NodeTag::T_MergePath | NodeTag::T_HashPath);
            if !is_join || self.kind != pg_sys::JoinType::JOIN_INNER || !path.param_info.is_null() {
                return None;
            }
            // SAFETY: these kinds of path start with a JoinPath, which has two inputs.
            let (outer, inner) = unsafe {
                let join = &*path.as_ptr().cast::<pg_sys::JoinPath>();
                (Path::new(join.outerjoinpath)?, Path::new(join.innerjoinpath)?)
            };
            ((outer.parent, inner.parent) == (self.outer, self.inner)).then_some(JoinPath {
                path,
                outer,
                inner,
            })
        })
    }

    /// The inner relation's scans that take all their parameters from the outer one, if a loop over them returns
    /// every row that they find.
    pub fn probes(&self, root: Root) -> impl Iterator<Item = Path> {
        // SAFETY: the planner's arguments, and the inner relation's own list.
        unsafe {
            use pg_sys::JoinType::{JOIN_INNER, JOIN_LEFT, JOIN_UNIQUE_OUTER};
            let is_plain = [JOIN_INNER, JOIN_LEFT, JOIN_UNIQUE_OUTER].contains(&self.kind)
                && (*self.outer).lateral_relids.is_null()
                && self.join.lateral_relids.is_null()
                && root.placeholder_list.is_null()
                && pg_sys::enable_nestloop
                && (*self.inner).relid > 0;
            let outer = self.outer;
            let is_served = move |own: Parameters| {
                members(own.ppi_req_outer).all(|needed| members((*outer).relids).any(|has| has == needed))
            };
            let paths = Path::list(if is_plain { (*self.inner).pathlist } else { std::ptr::null_mut() });
            paths.filter(move |path| path.parameters().is_some_and(is_served))
        }
    }

    /// How many clauses join the two inputs.
    pub fn clauses(&self) -> usize {
        // SAFETY: the planner's argument.
        unsafe { cells((*self.extra).restrictlist) }.len()
    }

    /// Where the planner keeps its `HashShares`, if this is an inner join on one clause that it has tried to hash.
    fn hash_share_caches(&self) -> Option<[*mut f64; 2]> {
        // SAFETY: the planner's arguments, and the clause's own caches.
        unsafe {
            let only = Clause::list((*self.extra).restrictlist).next().filter(|_| self.clauses() == 1)?;
            let is_right =
                members(only.right_relids).all(|own| members((*self.inner).relids).any(|has| has == own));
            let own = only.as_ptr();
            let bucket =
                if is_right { &raw mut (*own).right_bucketsize } else { &raw mut (*own).left_bucketsize };
            (self.kind == pg_sys::JoinType::JOIN_INNER && !(*self.extra).inner_unique && *bucket > 0.0)
                .then_some([bucket, &raw mut (*own).norm_selec])
        }
    }

    pub fn hash_shares(&self) -> Option<HashShares> {
        // SAFETY: see `hash_share_caches`.
        self.hash_share_caches()
            .map(|[bucket, pairs]| unsafe { HashShares { bucket: *bucket, pairs: *pairs } })
    }

    /// They serve every join on the clause, so the caller sets them back.
    pub fn set_hash_shares(&self, shares: HashShares) {
        if let Some([bucket, pairs]) = self.hash_share_caches() {
            // SAFETY: see `hash_share_caches`.
            unsafe { (*bucket, *pairs) = (shares.bucket, shares.pairs) }
        }
    }

    pub fn inner(&self) -> Rel {
        // SAFETY: the planner's argument.
        unsafe { Rel::new(self.inner) }.expect("a join has an inner relation")
    }

    pub fn outer(&self) -> Rel {
        // SAFETY: the planner's argument.
        unsafe { Rel::new(self.outer) }.expect("a join has an outer relation")
    }

    /// Offers a nested loop over each of the outer relation's paths. `probe` is a copy of one of `probes`.
    pub fn offer_nested_loops(&self, root: Root, probe: Path) {
        assert!(self.probes(root).any(|own| own.param_info == probe.param_info));
        let is_made_unique = self.kind == pg_sys::JoinType::JOIN_UNIQUE_OUTER;
        let kind = if is_made_unique { pg_sys::JoinType::JOIN_INNER } else { self.kind };
        let (root, join, none) = (root.as_ptr(), self.join.as_ptr(), std::ptr::null_mut());
        // SAFETY: as try_nestloop_path does for inputs that need no further parameter.
        unsafe {
            let nested = |outer: Path| {
                let mut costs = pg_sys::JoinCostWorkspace::default();
                pg_sys::initial_cost_nestloop(
                    root,
                    &mut costs,
                    kind,
                    outer.as_ptr(),
                    probe.as_ptr(),
                    self.extra,
                );
                let order = pg_sys::build_join_pathkeys(root, join, kind, outer.pathkeys);
                let (outer, inner, clauses) = (outer.as_ptr(), probe.as_ptr(), (*self.extra).restrictlist);
                pg_sys::create_nestloop_path(
                    root, join, kind, &mut costs, self.extra, outer, inner, clauses, order, none,
                )
                .cast()
            };
            if is_made_unique {
                let unique =
                    Path::new((*self.outer).cheapest_unique_path).filter(|outer| outer.param_info.is_null());
                return unique.into_iter().for_each(|outer| pg_sys::add_path(join, nested(outer)));
            }
            for outer in Path::list((*self.outer).pathlist).filter(|outer| outer.param_info.is_null()) {
                pg_sys::add_path(join, nested(outer));
            }
            if self.join.consider_parallel && probe.parallel_safe {
                Path::list((*self.outer).partial_pathlist)
                    .for_each(|outer| pg_sys::add_partial_path(join, nested(outer)));
            }
        }
    }

    pub fn cheapest_cost(&self) -> Option<f64> {
        self.cheapest().map(|path| path.total_cost)
    }

    /// The first path that needs no parameter, which is the cheapest while the list is in order.
    fn cheapest(&self) -> Option<Path> {
        // SAFETY: the join's own list.
        unsafe { Path::list(self.join.pathlist) }.find(|path| path.param_info.is_null())
    }

    /// Hash joins can have been displaced wrongly only if `has_lost_lead`: the cheapest path is corrected.
    pub fn offer_again(&self, root: Root, has_lost_lead: bool) {
        let join = self.join.as_ptr();
        // SAFETY: add_path keeps the lists in order of cost, and takes over the path that it is given.
        unsafe {
            let (serial, partial) = (Path::list(self.join.pathlist), Path::list(self.join.partial_pathlist));
            ((*join).pathlist, (*join).partial_pathlist) = (std::ptr::null_mut(), std::ptr::null_mut());
            let earlier = Path::new((&raw mut (*join).cheapest_total_path).replace(std::ptr::null_mut()));
            let earlier = if has_lost_lead { earlier } else { None };
            serial.chain(earlier).for_each(|path| pg_sys::add_path(join, path.as_ptr()));
            partial.for_each(|path| pg_sys::add_partial_path(join, path.as_ptr()));
            if has_lost_lead && pg_sys::enable_hashjoin {
                let _hash_joins_only = HashJoinsOnly::begin(self.outer);
                let pg_sys::JoinPathExtraData { sjinfo, restrictlist, .. } = *self.extra;
                pg_sys::add_paths_to_joinrel(
                    root.as_ptr(),
                    join,
                    self.outer,
                    self.inner,
                    self.kind,
                    sjinfo,
                    restrictlist,
                );
            }
        }
    }

    /// Keeps a copy of the cheapest path, since add_path frees a path that it displaces. The copy waits
    /// in `cheapest_total_path`, which the planner fills only once the join has all its paths.
    pub fn keep_cheapest(&self) {
        // SAFETY: the tag gives the struct's size, and a shallow copy shares only the inputs.
        unsafe {
            let Some(cheapest) = self.cheapest() else { return };
            let size = match cheapest.type_ {
                _ if self
                    .join
                    .cheapest_total_path
                    .as_ref()
                    .is_some_and(|kept| kept.total_cost <= cheapest.total_cost) =>
                {
                    return;
                }
                NodeTag::T_NestPath => size_of::<pg_sys::NestPath>(),
                NodeTag::T_MergePath => size_of::<pg_sys::MergePath>(),
                NodeTag::T_HashPath => size_of::<pg_sys::HashPath>(),
                _ => return,
            };
            (*self.join.as_ptr()).cheapest_total_path =
                cheapest.shallow_copy(size).map_or(std::ptr::null_mut(), Path::as_ptr);
        }
    }
}
