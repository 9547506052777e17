//! Corrects the costs of join paths where the cost model assumes what a corrected row count refutes.
//!
//! No hook runs before a pair of inputs is costed, so a path that looks too cheap has already displaced
//! its rivals. After the correction, the best earlier path and this pair's hash joins are offered again.

use super::node::{cast, cells, members};
use super::paths::Path;
use super::planner::{Clause, Rel, Root};
use pgrx::pg_sys::{self, NodeTag};
use std::cell::Cell;

/// A smaller rise in cost is not worth offering the rivals again.
const TOLERATED_FACTOR: f64 = 1.25;

/// The selectivity of the only clause between two relations, given their range table indexes.
pub type PairSelectivity<'a> = dyn Fn(usize, usize) -> Option<f64> + 'a;

/// One way to make a join from two inputs, whose paths have just been added.
#[derive(Clone, Copy)]
pub struct JoinPair {
    pub join: Rel,
    pub(super) outer: *mut pg_sys::RelOptInfo,
    pub(super) inner: *mut pg_sys::RelOptInfo,
    pub(super) kind: pg_sys::JoinType::Type,
    pub(super) extra: *mut pg_sys::JoinPathExtraData,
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
    /// The join must have its corrected size.
    pub fn correct_costs(&self, root: Root, selectivity: &PairSelectivity) {
        if IS_OFFERING.get() || !self.join.fdwroutine.is_null() {
            return;
        }
        let (mut is_far_off, cheapest_before) = (false, self.cheapest().map(|path| path.total_cost));
        for path in self
            .join
            .paths()
            .filter(|path| path.param_info.is_null() && self.kind == pg_sys::JoinType::JOIN_INNER)
        {
            // SAFETY: one of the join's own paths.
            unsafe {
                let cost = path.total_cost + self.overlooked_cost(path, selectivity).unwrap_or(0.0);
                if cost > path.total_cost * TOLERATED_FACTOR {
                    (*path.as_ptr()).total_cost = cost;
                    is_far_off = true;
                }
            }
        }
        // SAFETY: called during the hook, with its arguments.
        unsafe {
            if is_far_off {
                self.offer_again(root, self.cheapest().map(|path| path.total_cost) != cheapest_before);
            }
            self.keep_cheapest();
        }
    }

    /// # Safety
    /// `path` is one of the join's.
    unsafe fn overlooked_cost(&self, path: Path, selectivity: &PairSelectivity) -> Option<f64> {
        // SAFETY: both kinds of path start with a JoinPath, which has two inputs.
        let (outer, inner) = unsafe {
            let join = matches!(path.type_, NodeTag::T_NestPath | NodeTag::T_MergePath)
                .then(|| &*path.as_ptr().cast::<pg_sys::JoinPath>())?;
            (Path::new(join.outerjoinpath)?, Path::new(join.innerjoinpath)?)
        };
        if (outer.parent, inner.parent) != (self.outer, self.inner) {
            return None;
        }
        // SAFETY: the inputs of a path are paths, each with a relation.
        unsafe {
            if path.type_ == NodeTag::T_MergePath {
                // The discount for ending early comes from a table's statistics, NULLs included. They do
                // not describe an input that has been through a join.
                let joined = |input: Path| {
                    if (*input.parent).relid == 0 { input.total_cost } else { input.startup_cost }
                };
                let discount = (joined(outer) + joined(inner) - path.total_cost).max(0.0);
                let merge = &*path.as_ptr().cast::<pg_sys::MergePath>();
                return Some(discount + cost_of_rejected_pairs(merge, outer.rows * inner.rows, selectivity));
            }
            // Each probe is costed for the mean key, but the outer rows may well have the heavy ones.
            let surplus_rows = path.rows - outer.rows * inner.rows;
            (surplus_rows > 0.0 && !inner.param_info.is_null())
                .then(|| surplus_rows * cost_of_fetched_row(inner))
        }
    }

    /// The first path that needs no parameter, which is the cheapest while the list is in order.
    fn cheapest(&self) -> Option<Path> {
        // SAFETY: the join's own list.
        unsafe { Path::list(self.join.pathlist) }.find(|path| path.param_info.is_null())
    }

    /// Hash joins can have been displaced wrongly only if `has_lost_lead`: the cheapest path is corrected.
    ///
    /// # Safety
    /// Called during the hook.
    unsafe fn offer_again(&self, root: Root, has_lost_lead: bool) {
        let join = self.join.as_ptr();
        // SAFETY: add_path keeps the lists in order of cost, and takes over the path that it is given.
        unsafe {
            let (serial, partial) = (Path::list(self.join.pathlist), Path::list(self.join.partial_pathlist));
            ((*join).pathlist, (*join).partial_pathlist) = (std::ptr::null_mut(), std::ptr::null_mut());
            let earlier = Path::new((&raw mut (*join).cheapest_total_path).replace(std::ptr::null_mut()));
            let earlier = earlier.filter(|_| has_lost_lead);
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
    ///
    /// # Safety
    /// Called during the hook.
    unsafe fn keep_cheapest(&self) {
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
            let copy = pg_sys::palloc(size);
            copy.copy_from_nonoverlapping(cheapest.as_ptr().cast(), size);
            (*self.join.as_ptr()).cheapest_total_path = copy.cast();
        }
    }
}

/// A merge join on only some of the clauses tests the others on every pair that those let through.  The cost
/// model counts those pairs from the merge clauses' stock selectivities.
///
/// # Safety
/// `merge` is a valid path.
unsafe fn cost_of_rejected_pairs(
    merge: &pg_sys::MergePath,
    all_pairs: f64,
    selectivity: &PairSelectivity,
) -> f64 {
    // SAFETY: the path's own lists, and two settings.
    unsafe {
        if cells(merge.path_mergeclauses).len() == cells(merge.jpath.joinrestrictinfo).len() {
            return 0.0;
        }
        let (mut stock_pairs, mut pairs) = (all_pairs, all_pairs);
        for clause in Clause::list(merge.path_mergeclauses) {
            let stock = if clause.norm_selec < 0.0 { 1.0 } else { clause.norm_selec.min(1.0) };
            let sides = members(clause.left_relids).next().zip(members(clause.right_relids).next());
            stock_pairs *= stock;
            pairs *= sides.and_then(|(left, right)| selectivity(left, right)).unwrap_or(stock);
        }
        (pairs - stock_pairs).max(0.0) * (pg_sys::cpu_tuple_cost + pg_sys::cpu_operator_cost)
    }
}

/// What one more row from a probe costs. A heavy key's pages are cached after its first probe.
///
/// # Safety
/// `inner` is a valid path.
unsafe fn cost_of_fetched_row(inner: Path) -> f64 {
    // SAFETY: reads settings and the path's relation. The tag names the struct.
    unsafe {
        let in_index = pg_sys::cpu_index_tuple_cost + pg_sys::cpu_tuple_cost;
        if cast::<pg_sys::MemoizePath>(inner.as_ptr().cast(), NodeTag::T_MemoizePath).is_some() {
            return pg_sys::cpu_operator_cost;
        }
        let table = &*inner.parent;
        let fetched_for_each =
            if table.relid > 0 { (table.tuples / table.rows.max(1.0)).clamp(1.0, 100.0) } else { 1.0 };
        let in_heap =
            if inner.pathtype == NodeTag::T_IndexOnlyScan { 0.0 } else { 2.0 * pg_sys::cpu_tuple_cost };
        fetched_for_each * (in_index + in_heap + table.baserestrictcost.per_tuple)
    }
}
