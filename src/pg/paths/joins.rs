//! The paths of one join, and how to offer them again after their costs have changed.

use super::list::{OwnedPath, Path, PathList};
use super::rows::Parameters;
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::handles::{cast, cells, members};
use crate::pg::planner::{Clause, Rel, Root};
use pgrx::pg_sys::{self, NodeTag};
use smallvec::SmallVec;
use std::cell::Cell;

#[derive(Clone, Copy)]
pub struct JoinPath<'a> {
    pub path: Path<'a>,
    pub outer: Path<'a>,
    pub inner: Path<'a>,
}

pub struct Memoized<'a> {
    pub keys: SmallVec<[Expr; 2]>,
    /// What each new key costs.
    pub scan: Path<'a>,
    /// The keys that the planner expects, as far as they fit the cache.
    pub entries: f64,
}

impl<'a> JoinPath<'a> {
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
    pub fn memoized(&self) -> Option<Memoized<'a>> {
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

/// One way to make a join from two inputs, whose paths have just been added. It is valid during the hook, in which
/// the inputs have all their paths already.
pub struct JoinPair {
    pub(in crate::pg) outer: *mut pg_sys::RelOptInfo,
    pub(in crate::pg) inner: *mut pg_sys::RelOptInfo,
    pub(in crate::pg) kind: pg_sys::JoinType::Type,
    pub(in crate::pg) extra: *mut pg_sys::JoinPathExtraData,
}

/// What a hash join is costed by.
#[derive(Clone, Copy)]
pub struct HashFractions {
    /// The fraction of the inner rows that each outer row is compared with.
    pub bucket: f64,
    /// The fraction of all pairs that match. It is negative until the planner has needed it.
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

    /// What the planner's own formula makes of the join from this pair. Of an outer join, only the first pair will do.
    pub fn stock_rows(&self, root: Root, join: Rel) -> f64 {
        let rows = join.rows;
        // SAFETY: as build_join_rel calls it, with the planner's arguments. It writes nothing but the rows.
        unsafe {
            let pg_sys::JoinPathExtraData { sjinfo, restrictlist, .. } = *self.extra;
            pg_sys::set_joinrel_size_estimates(
                root.as_ptr(),
                join.as_ptr(),
                self.outer,
                self.inner,
                sjinfo,
                restrictlist,
            );
            (&raw mut (*join.as_ptr()).rows).replace(rows)
        }
    }

    pub fn is_inner_join(&self) -> bool {
        self.kind == pg_sys::JoinType::JOIN_INNER
    }

    pub fn is_left_join(&self) -> bool {
        self.kind == pg_sys::JoinType::JOIN_LEFT
    }

    /// Whether a hash join could do it.
    pub fn is_hashable(&self) -> bool {
        // SAFETY: the planner's argument, and reads a setting.
        unsafe {
            pg_sys::enable_hashjoin
                && Clause::list((*self.extra).restrictlist)
                    .any(|clause| clause.can_join && clause.hashjoinoperator != pg_sys::Oid::INVALID)
        }
    }

    /// The join's paths of this pair of inputs that need no parameter.
    pub fn paths<'a>(&self, join: &'a PathList) -> impl Iterator<Item = JoinPath<'a>> {
        join.iter().filter_map(|path| {
            let is_join =
                matches!(path.type_, NodeTag::T_NestPath | NodeTag::T_MergePath | NodeTag::T_HashPath);
            if !is_join || !path.param_info.is_null() {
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
    pub fn probes(&self, root: Root, join: Rel) -> impl Iterator<Item = Path<'_>> {
        // SAFETY: the planner's arguments, and the inner relation's own list.
        unsafe {
            use pg_sys::JoinType::{JOIN_INNER, JOIN_LEFT, JOIN_UNIQUE_OUTER};
            let is_plain = [JOIN_INNER, JOIN_LEFT, JOIN_UNIQUE_OUTER].contains(&self.kind)
                && (*self.outer).lateral_relids.is_null()
                && join.lateral_relids.is_null()
                && root.placeholder_list.is_null()
                && pg_sys::enable_nestloop
                && (*self.inner).relid > 0;
            let outer = self.outer;
            let is_served = move |parameters: Parameters| {
                members(parameters.ppi_req_outer)
                    .all(|needed| members((*outer).relids).any(|has| has == needed))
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

    /// Where the planner keeps its `HashFractions`, if this is an inner join on one clause that it has tried to hash.
    fn hash_fraction_caches(&self) -> Option<[*mut f64; 2]> {
        // SAFETY: the planner's arguments, and the clause's own caches.
        unsafe {
            let is_plain = self.is_inner_join() && !(*self.extra).inner_unique && self.clauses() == 1;
            let only = Clause::list((*self.extra).restrictlist).next().filter(|_| is_plain)?;
            let right = members(only.right_relids).next()?;
            let is_right = members((*self.inner).relids).any(|relid| relid == right);
            let clause = only.as_ptr();
            let bucket = if is_right {
                &raw mut (*clause).right_bucketsize
            } else {
                &raw mut (*clause).left_bucketsize
            };
            (*bucket > 0.0).then_some([bucket, &raw mut (*clause).norm_selec])
        }
    }

    pub fn hash_fractions(&self) -> Option<HashFractions> {
        // SAFETY: see `hash_fraction_caches`.
        self.hash_fraction_caches()
            .map(|[bucket, pairs]| unsafe { HashFractions { bucket: *bucket, pairs: *pairs } })
    }

    /// They serve every join on the clause, so the caller sets them back.
    pub fn set_hash_fractions(&self, fractions: HashFractions) {
        if let Some([bucket, pairs]) = self.hash_fraction_caches() {
            // SAFETY: see `hash_fraction_caches`.
            unsafe { (*bucket, *pairs) = (fractions.bucket, fractions.pairs) }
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
    pub fn offer_nested_loops(&self, root: Root, paths: &mut PathList, probe: Path) {
        let join = paths.rel();
        assert!(self.probes(root, join).any(|offered| offered.param_info == probe.param_info));
        let is_made_unique = self.kind == pg_sys::JoinType::JOIN_UNIQUE_OUTER;
        let kind = if is_made_unique { pg_sys::JoinType::JOIN_INNER } else { self.kind };
        // SAFETY: as try_nestloop_path does for inputs that need no further parameter.
        let nested = |outer: Path| unsafe {
            let (root, join, extra) = (root.as_ptr(), join.as_ptr(), self.extra);
            let order = pg_sys::build_join_pathkeys(root, join, kind, outer.pathkeys);
            let (outer, inner, clauses) = (outer.as_ptr(), probe.as_ptr(), (*extra).restrictlist);
            let (mut costs, none) = (pg_sys::JoinCostWorkspace::default(), std::ptr::null_mut());
            pg_sys::initial_cost_nestloop(root, &mut costs, kind, outer, inner, extra);
            OwnedPath::new(pg_sys::create_nestloop_path(
                root, join, kind, &mut costs, extra, outer, inner, clauses, order, none,
            ))
        };
        let outer = self.outer();
        // SAFETY: the paths of a relation that has all of them.
        let (unique, whole, partial) = unsafe {
            (
                Path::new(outer.cheapest_unique_path),
                Path::list(outer.pathlist),
                Path::list(outer.partial_pathlist),
            )
        };
        let needs_no_parameter = |outer: &Path| outer.param_info.is_null();
        if is_made_unique {
            return unique.into_iter().filter(needs_no_parameter).for_each(|outer| paths.add(nested(outer)));
        }
        whole.filter(needs_no_parameter).for_each(|outer| paths.add(nested(outer)));
        if join.consider_parallel && probe.parallel_safe {
            partial.for_each(|outer| paths.add_partial(nested(outer)));
        }
    }

    /// Has the paths compete again. The path of `keep_cheapest` and the pair's hash joins can have been displaced wrongly
    /// only if `has_lost_lead`: the cheapest path is corrected. `correct` sees the new hash joins before they compete.
    pub fn offer_again(
        &self,
        root: Root,
        paths: &mut PathList,
        has_lost_lead: bool,
        correct: impl Fn(&JoinPath),
    ) {
        let earlier = paths.take_kept().filter(|_| has_lost_lead);
        let (mut whole, mut partial) = (paths.take_whole(|_| true), paths.take_partial(|_| true));
        // SAFETY: reads a setting.
        if has_lost_lead && unsafe { pg_sys::enable_hashjoin } {
            // SAFETY: the planner's argument.
            let _hash_joins_only = unsafe { HashJoinsOnly::begin(self.outer) };
            // SAFETY: the planner's own argument.
            paths.add_joins(root, [self.outer(), self.inner()], self.kind, unsafe { &*self.extra });
            self.paths(paths).for_each(|join| correct(&join));
            whole.extend(paths.take_whole(|_| true));
            partial.extend(paths.take_partial(|_| true));
        }
        whole.into_iter().chain(earlier).for_each(|path| paths.add(path));
        partial.into_iter().for_each(|path| paths.add_partial(path));
    }
}
