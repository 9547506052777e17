//! The search for a join order, its repetition on better counts, and a second one over all of a level's relations.

use super::equalities::HiddenEnds;
use super::{Rel, Root};
use crate::pg::errors::guard::{at_boundary, is_in_guard};
use crate::pg::nodes::handles::{cells, list_of};
use crate::pg::paths::list::{Path, PathList};
use cardest_core::heuristics::plans::MAX_SEARCHES;
use pgrx::pg_sys::{self, List, PlannerInfo, RelOptInfo};
use std::ffi::{CStr, c_int};
use std::ptr::null_mut;
use std::sync::OnceLock;

/// What is done before a search, and with the join of all of a level's relations.
pub struct Decider {
    /// Whether merge joins are costed without reading the ends of indexes.
    pub spares_index_ends: fn(Root) -> bool,
    /// Comes before a search, while those ends are not read.
    pub prepares: fn(Root),
    /// Checks the join that a search has made. Returns whether to search again, if the flag allows that.
    pub is_refuted: fn(Root, &PathList, bool) -> bool,
    /// Whether to search again without the limit that has confined the search.
    pub widens: fn(Root, &PathList) -> bool,
}

static DECIDER: OnceLock<Decider> = OnceLock::new();

// An error may jump over the frames that call these, which therefore hold nothing with a destructor.
unsafe extern "C-unwind" {
    fn geqo(root: *mut PlannerInfo, levels: c_int, rels: *mut List) -> *mut RelOptInfo;
    fn standard_join_search(root: *mut PlannerInfo, levels: c_int, rels: *mut List) -> *mut RelOptInfo;
}

/// A module that has taken the search over, such as one for hints, keeps it.
pub fn install(decider: Decider) {
    // SAFETY: called once, when the library is loaded.
    unsafe {
        if (&raw const pg_sys::join_search_hook).read().is_none() && DECIDER.set(decider).is_ok() {
            pg_sys::join_search_hook = Some(search_hook);
        }
    }
}

/// Whether the searches are ours, and so get checked.
pub fn is_installed() -> bool {
    // SAFETY: reads a global.
    let hook = unsafe { (&raw const pg_sys::join_search_hook).read() };
    hook.is_some_and(|hook| hook as usize == search_hook as *const () as usize)
}

/// Whether a search over so many relations is a genetic one.
pub fn is_genetic(relations: usize) -> bool {
    // SAFETY: reads settings.
    unsafe { pg_sys::enable_geqo && relations >= pg_sys::geqo_threshold as usize }
}

/// The relations and joins that the level's latest search starts from.
pub fn inputs(root: Root) -> impl Iterator<Item = Rel> {
    // SAFETY: the level's own list.
    unsafe { Rel::list(root.initial_rels) }
}

/// The relations that a genetic search is now joining, or zero outside of one.
pub fn genetic_relations(root: Root) -> usize {
    // SAFETY: the level's own list. Only GEQO keeps private data there, for as long as it runs.
    if root.join_search_private.is_null() { 0 } else { unsafe { cells(root.initial_rels) }.len() }
}

/// Whether nobody has set the limits on the search.
pub fn are_limits_default() -> bool {
    // SAFETY: the server's own array of settings, or one of them, each with a name.
    let is_default = |name: &CStr| unsafe {
        #[cfg(feature = "pg15")]
        let setting =
            std::slice::from_raw_parts(pg_sys::get_guc_variables(), pg_sys::GetNumConfigOptions() as usize)
                .iter()
                .map(|&setting| &*setting)
                .find(|setting| CStr::from_ptr(setting.name) == name);
        #[cfg(not(feature = "pg15"))]
        let setting = pg_sys::find_option(name.as_ptr(), false, true, pg_sys::DEBUG5 as c_int).as_ref();
        setting.is_some_and(|setting| setting.source == pg_sys::GucSource::PGC_S_DEFAULT)
    };
    is_default(c"join_collapse_limit") && is_default(c"from_collapse_limit")
}

/// # Safety
/// As for `standard_join_search`. It chooses as `make_rel_from_joinlist` does.
unsafe fn search(root: *mut PlannerInfo, rels: *mut List) -> *mut RelOptInfo {
    // SAFETY: the caller's promise.
    unsafe {
        let (levels, mut hidden) = (cells(rels).len(), HiddenEnds::NONE);
        if let (Some(level), Some(decider), false) = (Root::new(root), DECIDER.get(), is_in_guard()) {
            at_boundary(|| {
                if (decider.spares_index_ends)(level) {
                    hidden = HiddenEnds::hide(level);
                }
                (decider.prepares)(level);
            });
        }
        let (earlier_joins, mut searches) = (cells((*root).join_rel_list).len() as c_int, 0);
        loop {
            let join =
                (if is_genetic(levels) { geqo } else { standard_join_search })(root, levels as c_int, rels);
            searches += 1;
            if !is_refuted(root, join, searches < MAX_SEARCHES) {
                hidden.show();
                return join;
            }
            // As GEQO does between two join orders.
            ((*root).join_rel_list, (*root).join_rel_hash) =
                (pg_sys::list_truncate((*root).join_rel_list, earlier_joins), null_mut());
        }
    }
}

/// # Safety
/// `join` is the result of a search of the planner's `root`.
unsafe fn is_refuted(root: *mut PlannerInfo, join: *mut RelOptInfo, may_search: bool) -> bool {
    let mut is_refuted = false;
    // SAFETY: the caller's promise.
    unsafe {
        if let (Some(root), Some(join), Some(decider), false) =
            (Root::new(root), Rel::new(join), DECIDER.get(), is_in_guard())
        {
            at_boundary(|| is_refuted = (decider.is_refuted)(root, &PathList::new(join), may_search));
        }
    }
    is_refuted
}

unsafe extern "C-unwind" fn search_hook(
    root: *mut PlannerInfo,
    levels: c_int,
    rels: *mut List,
) -> *mut RelOptInfo {
    // SAFETY: the planner's arguments. The second search starts from an empty list of joins, as GEQO's do, so it
    // leaves the paths of the first alone. Only a full join needs its sides to be searched apart.
    unsafe {
        let limited = search(root, rels);
        let (Some(level), Some(join), Some(decider)) = (Root::new(root), Rel::new(limited), DECIDER.get())
        else {
            return limited;
        };
        let mut all = null_mut();
        if level.is_whole_join(join)
            && level.base_rels().count() > levels as usize
            && level.special_joins().all(|join| join.jointype != pg_sys::JoinType::JOIN_FULL)
            && !is_in_guard()
        {
            at_boundary(|| {
                if (decider.widens)(level, &PathList::new(join)) {
                    all = list_of(level.base_rels().map(Rel::as_ptr));
                }
            });
        }
        if all.is_null() {
            return limited;
        }
        let earlier = ((*root).join_rel_list, (*root).join_rel_hash, (*root).initial_rels);
        ((*root).join_rel_list, (*root).join_rel_hash, (*root).initial_rels) = (null_mut(), null_mut(), all);
        let unlimited = search(root, all);
        let cost = |join: *mut RelOptInfo| Path::new((*join).cheapest_total_path).map(Path::ranked_cost);
        if cost(unlimited) < cost(limited) {
            return unlimited;
        }
        ((*root).join_rel_list, (*root).join_rel_hash, (*root).initial_rels) = earlier;
        limited
    }
}
