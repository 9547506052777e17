//! The paths of the relation that the planner is working on.
//!
//! `add_path` frees every path that loses, the new one included. So a `Path` borrows the list that it is in, adding to a
//! list borrows that exclusively, and only an `OwnedPath`, which is in no list, can be added. No handle can then outlive
//! its path, and no path can be added twice.

#![expect(clippy::disallowed_methods, reason = "these are the wrappers that make them safe")]

use crate::pg::nodes::handles::{list_of, pointers};
use crate::pg::planner::{Rel, Root};
use pgrx::pg_sys;
use std::marker::PhantomData;
use std::ptr::NonNull;

/// A path that cannot be freed during `'a`.
#[derive(Clone, Copy, PartialEq)]
pub struct Path<'a>(NonNull<pg_sys::Path>, PhantomData<&'a pg_sys::Path>);

/// A path that is in no list. If it is dropped, it goes with the planner's memory.
pub struct OwnedPath(NonNull<pg_sys::Path>);

/// The only access to a relation's paths while they can change.
pub struct PathList(Rel);

impl<'a> Path<'a> {
    /// # Safety
    /// `pointer` is null, or a path that is not freed during `'a`. That holds for the input of such a path, and for the
    /// paths of a relation that has all of them.
    pub(in crate::pg) unsafe fn new(pointer: *mut pg_sys::Path) -> Option<Self> {
        Some(Self(NonNull::new(pointer)?, PhantomData))
    }

    /// # Safety
    /// As `new`, for each element of the list.
    pub(in crate::pg) unsafe fn list(list: *mut pg_sys::List) -> impl Iterator<Item = Self> + Clone {
        // SAFETY: the caller's promise.
        unsafe { pointers(list).filter_map(|pointer| Self::new(pointer)) }
    }

    pub(in crate::pg) fn as_ptr(self) -> *mut pg_sys::Path {
        self.0.as_ptr()
    }

    /// A copy of a scan through an index, or of a join. It shares the original's inputs.
    pub fn copy(self) -> Option<OwnedPath> {
        use pg_sys::NodeTag::*;
        let size = match self.type_ {
            T_IndexPath => size_of::<pg_sys::IndexPath>(),
            T_BitmapHeapPath => size_of::<pg_sys::BitmapHeapPath>(),
            T_NestPath => size_of::<pg_sys::NestPath>(),
            T_MergePath => size_of::<pg_sys::MergePath>(),
            T_HashPath => size_of::<pg_sys::HashPath>(),
            _ => return None,
        };
        // SAFETY: the tag gives the struct's size.
        unsafe {
            let copy = pg_sys::palloc(size);
            copy.copy_from_nonoverlapping(self.as_ptr().cast(), size);
            Some(OwnedPath::new(copy))
        }
    }
}

impl std::ops::Deref for Path<'_> {
    type Target = pg_sys::Path;

    fn deref(&self) -> &pg_sys::Path {
        // SAFETY: promised when the handle was made. No reference is held across a call that writes.
        unsafe { self.0.as_ref() }
    }
}

impl OwnedPath {
    /// # Safety
    /// `pointer` is a path of any kind that no list holds.
    pub(in crate::pg) unsafe fn new<T>(pointer: *mut T) -> Self {
        Self(NonNull::new(pointer.cast()).expect("a path"))
    }

    pub fn get(&self) -> Path<'_> {
        Path(self.0, PhantomData)
    }
}

impl Rel {
    /// For a relation that has all its paths.
    pub fn with_paths(self, look: impl FnOnce(&PathList)) {
        look(&PathList(self));
    }
}

impl PathList {
    /// # Safety
    /// Nothing else adds to the relation's paths, or holds one of them, while this lives.
    pub(in crate::pg) unsafe fn new(rel: Rel) -> Self {
        Self(rel)
    }

    pub fn rel(&self) -> Rel {
        self.0
    }

    /// Those that return all rows, the cheapest first.
    pub fn whole(&self) -> impl Iterator<Item = Path<'_>> + Clone {
        // SAFETY: the relation's own list, which cannot change while `self` is borrowed.
        unsafe { Path::list(self.0.pathlist) }
    }

    /// Those that return one parallel worker's rows, the cheapest first.
    pub fn partial(&self) -> impl Iterator<Item = Path<'_>> + Clone {
        // SAFETY: as above.
        unsafe { Path::list(self.0.partial_pathlist) }
    }

    pub fn iter(&self) -> impl Iterator<Item = Path<'_>> + Clone {
        self.whole().chain(self.partial())
    }

    /// The first that needs no parameter, which is the cheapest while the list is in order.
    pub fn cheapest(&self) -> Option<Path<'_>> {
        self.whole().find(|path| path.param_info.is_null())
    }

    pub(in crate::pg) fn add(&mut self, path: OwnedPath) {
        // SAFETY: it takes the path over, and no handle to one that it frees exists.
        unsafe { pg_sys::add_path(self.0.as_ptr(), path.0.as_ptr()) }
    }

    pub(in crate::pg) fn add_partial(&mut self, path: OwnedPath) {
        // SAFETY: as in `add`.
        unsafe { pg_sys::add_partial_path(self.0.as_ptr(), path.0.as_ptr()) }
    }

    /// Has the planner add a plain table's index and bitmap scans.
    pub(in crate::pg) fn add_index_scans(&mut self, root: Root) {
        // SAFETY: as in `add`.
        unsafe { pg_sys::create_index_paths(root.as_ptr(), self.0.as_ptr()) }
    }

    /// Has the planner add its ways to join the pair.
    pub(in crate::pg) fn add_joins(
        &mut self,
        root: Root,
        [outer, inner]: [Rel; 2],
        kind: pg_sys::JoinType::Type,
        extra: &pg_sys::JoinPathExtraData,
    ) {
        // SAFETY: as in `add`, with the planner's own arguments.
        unsafe {
            let pg_sys::JoinPathExtraData { sjinfo, restrictlist, .. } = *extra;
            let (root, join) = (root.as_ptr(), self.0.as_ptr());
            pg_sys::add_paths_to_joinrel(
                root,
                join,
                outer.as_ptr(),
                inner.as_ptr(),
                kind,
                sjinfo,
                restrictlist,
            );
        }
    }

    pub(in crate::pg) fn take_whole(&mut self, is_chosen: impl Fn(Path) -> bool) -> Vec<OwnedPath> {
        // SAFETY: the relation's own list.
        unsafe { take(self.lists()[0], is_chosen) }
    }

    pub(in crate::pg) fn take_partial(&mut self, is_chosen: impl Fn(Path) -> bool) -> Vec<OwnedPath> {
        // SAFETY: the relation's own list.
        unsafe { take(self.lists()[1], is_chosen) }
    }

    /// Puts another path in the place of each whole one that has a `replacement`.
    pub(in crate::pg) fn replace(&mut self, replacement: impl Fn(Path) -> Option<OwnedPath>) {
        let list = list_of(self.whole().map(|path| replacement(path).map_or(path.0, |new| new.0).as_ptr()));
        // SAFETY: the relation's own field.
        unsafe { (*self.0.as_ptr()).pathlist = list }
    }

    /// Puts the paths back in order of cost, after some have changed.
    pub fn sort(&mut self) {
        for list in self.lists() {
            // SAFETY: the relation's own list.
            unsafe {
                let mut paths: Vec<Path> = Path::list(*list).collect();
                paths.sort_by(|a, b| {
                    a.disabled_nodes().cmp(&b.disabled_nodes()).then(a.total_cost.total_cmp(&b.total_cost))
                });
                *list = list_of(paths.into_iter().map(Path::as_ptr));
            }
        }
    }

    fn lists(&mut self) -> [*mut *mut pg_sys::List; 2] {
        let rel = self.0.as_ptr();
        // SAFETY: the relation's own fields.
        unsafe { [&raw mut (*rel).pathlist, &raw mut (*rel).partial_pathlist] }
    }

    /// Keeps a copy of a join's cheapest path so far, which a later one may displace. The copy waits in
    /// `cheapest_total_path`, which the planner fills only once the join has all its paths.
    pub fn keep_cheapest(&mut self) {
        let is_cheaper = |path: &Path| self.kept().is_none_or(|kept| path.ranked_cost() < kept.ranked_cost());
        if let Some(copy) = self.cheapest().filter(is_cheaper).and_then(Path::copy) {
            // SAFETY: the relation's own field.
            unsafe { (*self.0.as_ptr()).cheapest_total_path = copy.0.as_ptr() }
        }
    }

    fn kept(&self) -> Option<Path<'_>> {
        // SAFETY: the copy of `keep_cheapest`, or one of the list's paths.
        unsafe { Path::new(self.0.cheapest_total_path) }
    }

    /// The copy of `keep_cheapest`, which is then forgotten.
    pub(in crate::pg) fn take_kept(&mut self) -> Option<OwnedPath> {
        let kept =
            self.kept().filter(|&kept| self.whole().all(|path| path != kept)).map(|kept| OwnedPath(kept.0));
        // SAFETY: the relation's own field.
        unsafe { (*self.0.as_ptr()).cheapest_total_path = std::ptr::null_mut() };
        kept
    }
}

/// Takes the chosen paths out of a list.
///
/// # Safety
/// `list` is a field of the relation whose `PathList` the caller has borrowed exclusively.
unsafe fn take(list: *mut *mut pg_sys::List, is_chosen: impl Fn(Path) -> bool) -> Vec<OwnedPath> {
    // SAFETY: the caller's promise.
    unsafe {
        let (chosen, kept): (Vec<_>, Vec<_>) = Path::list(*list).partition(|&path| is_chosen(path));
        *list = list_of(kept.into_iter().map(Path::as_ptr));
        chosen.into_iter().map(|path| OwnedPath(path.0)).collect()
    }
}
