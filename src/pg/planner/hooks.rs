//! Installs the planner hooks and the cache callback, and ties our state to the planner's memory.
//!
//! The earlier hook is called from a frame without destructors and outside pgrx's guard, so that its
//! errors reach the user exactly as it raised them.

use super::{Rel, Root, foreign_code};
use crate::pg::errors::guard::{at_boundary, is_in_guard};
use crate::pg::paths::grouping::Grouping;
use crate::pg::paths::joins::JoinPair;
use crate::pg::paths::list::PathList;
use pgrx::pg_sys::{self, Oid, UpperRelationKind};
use pgrx::{PgMemoryContexts, pg_guard};
use std::ffi::c_void;
use std::sync::OnceLock;

/// A point in planning at which a relation has its first paths.
pub enum Event {
    Scan(PathList),
    /// Raised again for each pair of inputs that the join can be made from.
    Join(PathList, JoinPair),
    Grouping(Grouping),
    SetOperation(PathList),
    /// The query level has its final paths.
    Finished,
}

struct Hooks {
    on_event: fn(Root, Event),
    on_invalidation: fn(Option<Oid>),
    earlier_scan: pg_sys::set_rel_pathlist_hook_type,
    earlier_join: pg_sys::set_join_pathlist_hook_type,
    earlier_upper: pg_sys::create_upper_paths_hook_type,
}

static HOOKS: OnceLock<Hooks> = OnceLock::new();

/// `on_invalidation` gets the relation that changed, or `None` for all. It must not touch the catalogs.
pub fn install(on_event: fn(Root, Event), on_invalidation: fn(Option<Oid>)) {
    // SAFETY: called once, when the library is loaded.
    HOOKS.get_or_init(|| unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(invalidated), pg_sys::Datum::null());
        Hooks {
            on_event,
            on_invalidation,
            earlier_scan: (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(scan_hook)),
            earlier_join: (&raw mut pg_sys::set_join_pathlist_hook).replace(Some(join_hook)),
            earlier_upper: (&raw mut pg_sys::create_upper_paths_hook).replace(Some(upper_hook)),
        }
    });
}

/// Keeps `value` until the memory of the planning that `root` belongs to is released, error or not.
pub fn keep_with_planner_memory<T>(root: Root, value: T) {
    // SAFETY: the context that holds the planning's global state outlives all of its query levels.
    unsafe {
        PgMemoryContexts::For(pg_sys::GetMemoryChunkContext(root.glob.cast())).leak_and_drop_on_delete(value)
    };
}

/// Runs `work` in the query level's own memory context. GEQO's is reset for every join order.
pub fn in_planner_memory<T>(root: Root, work: impl FnOnce() -> T) -> T {
    // SAFETY: the context lives as long as `root`. Whoever catches an error restores the current one.
    unsafe {
        let outer = (&raw mut pg_sys::CurrentMemoryContext).replace(root.planner_cxt);
        let result = work();
        pg_sys::CurrentMemoryContext = outer;
        result
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn invalidated(_argument: pg_sys::Datum, relation: Oid) {
    if let Some(hooks) = HOOKS.get() {
        (hooks.on_invalidation)(Some(relation).filter(|&oid| oid != Oid::INVALID));
    }
}

/// # Safety
/// `root` is the planner's.
unsafe fn raise(root: *mut pg_sys::PlannerInfo, event: Option<Event>) {
    // SAFETY: the caller's promise.
    if let (Some(hooks), Some(root), Some(event)) = (HOOKS.get(), unsafe { Root::new(root) }, event)
        && !is_in_guard()
    {
        // SAFETY: no frame between here and the planner has a destructor.
        unsafe { at_boundary(|| (hooks.on_event)(root, event)) }
    }
}

/// # Safety
/// `rel` is the one that a hook was called for, and the result does not outlive the event.
unsafe fn paths_of(rel: *mut pg_sys::RelOptInfo) -> Option<PathList> {
    // SAFETY: the caller's promise. The planner waits for the hook.
    unsafe { Some(PathList::new(Rel::new(rel)?)) }
}

unsafe extern "C-unwind" fn scan_hook(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    index: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: the planner's arguments, passed on unchanged.
    unsafe {
        if !(*rel).fdwroutine.is_null() {
            foreign_code::note_use();
        }
        raise(root, paths_of(rel).map(Event::Scan));
        if let Some(earlier) = HOOKS.get().and_then(|hooks| hooks.earlier_scan) {
            earlier(root, rel, index, entry);
        }
    }
}

unsafe extern "C-unwind" fn join_hook(
    root: *mut pg_sys::PlannerInfo,
    join: *mut pg_sys::RelOptInfo,
    outer: *mut pg_sys::RelOptInfo,
    inner: *mut pg_sys::RelOptInfo,
    kind: pg_sys::JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
) {
    // SAFETY: the planner's arguments, passed on unchanged.
    unsafe {
        raise(root, paths_of(join).map(|paths| Event::Join(paths, JoinPair { outer, inner, kind, extra })));
        if let Some(earlier) = HOOKS.get().and_then(|hooks| hooks.earlier_join) {
            earlier(root, join, outer, inner, kind, extra);
        }
    }
}

unsafe extern "C-unwind" fn upper_hook(
    root: *mut pg_sys::PlannerInfo,
    stage: UpperRelationKind::Type,
    input: *mut pg_sys::RelOptInfo,
    output: *mut pg_sys::RelOptInfo,
    extra: *mut c_void,
) {
    // SAFETY: the planner's arguments, passed on unchanged. The stage tells what `extra` is.
    unsafe {
        let grouping = |aggregation| {
            Some(Event::Grouping(Grouping {
                root: Root::new(root)?,
                input: Rel::new(input)?,
                output: paths_of(output)?,
                aggregation,
            }))
        };
        let event = match stage {
            UpperRelationKind::UPPERREL_GROUP_AGG if !extra.is_null() => grouping(extra.cast()),
            UpperRelationKind::UPPERREL_DISTINCT => grouping(std::ptr::null_mut()),
            UpperRelationKind::UPPERREL_SETOP => paths_of(output).map(Event::SetOperation),
            UpperRelationKind::UPPERREL_FINAL => Some(Event::Finished),
            _ => None,
        };
        raise(root, event);
        if let Some(earlier) = HOOKS.get().and_then(|hooks| hooks.earlier_upper) {
            earlier(root, stage, input, output, extra);
        }
    }
}
