//! How the planner finds out how much of its inputs a merge join reads.

use super::{Clause, Root};
use crate::pg::nodes::handles::list_of;
use crate::pg::storage::index::Index;
use pgrx::pg_sys;

/// B-trees that are marked as hypothetical for a while, so that the planner does not read their first and last
/// entries. That is all that the mark changes for a B-tree. It has no destructor, so an error may jump over it.
#[derive(Clone, Copy)]
pub(in crate::pg) struct HiddenEnds(*mut pg_sys::List);

impl HiddenEnds {
    pub(in crate::pg) const NONE: Self = Self(std::ptr::null_mut());

    pub(in crate::pg) fn hide(root: Root) -> Self {
        let indexes = root.rels().flat_map(Index::btrees).filter(|index| !index.hypothetical);
        let hidden = Self(list_of(indexes.map(Index::as_ptr)));
        hidden.mark(true);
        hidden
    }

    pub(in crate::pg) fn show(self) {
        self.mark(false);
    }

    fn mark(self, is_hidden: bool) {
        // SAFETY: a list of this planning's indexes.
        unsafe { Index::list(self.0).for_each(|index| (*index.as_ptr()).hypothetical = is_hidden) }
    }
}

impl Root {
    /// The equalities between relations that the planner has made so far.
    pub fn merge_clauses(self) -> impl Iterator<Item = Clause> {
        let derived = self.classes().flat_map(|class| {
            #[cfg(not(feature = "pg18"))]
            let list = class.ec_derives;
            #[cfg(feature = "pg18")]
            let list = class.ec_derives_list;
            // SAFETY: the class's own list.
            unsafe { Clause::list(list) }
        });
        let clauses = derived.chain(self.base_rels().flat_map(|rel| rel.join_clauses()));
        clauses.filter(|clause| clause.can_join && clause.is_equality())
    }
}

impl Clause {
    /// Has an ascending merge join on this equality costed for the whole of both inputs.
    pub fn assume_whole_merge(self) {
        // SAFETY: the clause's own class and cache, filled as cached_scansel does. An equality has a family.
        unsafe {
            let (Some(class), true) = (self.left_ec.as_ref(), self.scansel_cache.is_null()) else { return };
            let Some(opfamily) = crate::pg::nodes::handles::oids(class.ec_opfamilies).next() else { return };
            let entry =
                pg_sys::palloc(size_of::<pg_sys::MergeScanSelCache>()).cast::<pg_sys::MergeScanSelCache>();
            entry.write(pg_sys::MergeScanSelCache {
                opfamily,
                collation: class.ec_collation,
                #[cfg(not(feature = "pg18"))]
                strategy: pg_sys::BTLessStrategyNumber as i32,
                #[cfg(feature = "pg18")]
                cmptype: pg_sys::CompareType::COMPARE_LT,
                leftendsel: 1.0,
                rightendsel: 1.0,
                ..Default::default()
            });
            (*self.as_ptr()).scansel_cache = list_of([entry]);
        }
    }
}
