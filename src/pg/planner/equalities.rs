//! What the planner works out for an equality of two columns: its selectivity, and how much of each a merge join reads.

use super::{Clause, Rel, Root};
use crate::pg::errors::guard::unguarded;
use crate::pg::nodes::expr::{EquivalenceClass, Expr};
use crate::pg::nodes::handles::{list_of, oids};
use crate::pg::storage::index::Index;
use cardest_core::util::cache::key_of;
use pgrx::pg_sys;

/// For each operand, the fractions of its rows at which an ascending merge join starts and ends.
pub type MergeRanges = [[f64; 2]; 2];
pub const WHOLE_MERGE: MergeRanges = [[0.0, 1.0]; 2];

#[cfg(not(feature = "pg18"))]
const ASCENDING: i32 = pg_sys::BTLessStrategyNumber as i32;
#[cfg(feature = "pg18")]
const ASCENDING: pg_sys::CompareType::Type = pg_sys::CompareType::COMPARE_LT;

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

    /// The clause by which the class joins two base relations. It is made now if the planner has not needed it yet.
    pub fn equality(self, class: EquivalenceClass, outer: Rel, inner: Rel) -> Option<Clause> {
        // SAFETY: a class and relations of this level, as get_joinrel_parampathinfo passes them.
        unsafe {
            let (classes, both) = (list_of([class.as_ptr()]), pg_sys::bms_union(outer.relids, inner.relids));
            let generate = pg_sys::generate_join_implied_equalities_for_ecs;
            Clause::list(generate(self.as_ptr(), classes, both, outer.relids, inner.as_ptr())).next()
        }
    }

    /// Gives `read` what the planner's estimators know of a column.
    fn with_statistics<T>(self, column: Expr, read: impl FnOnce(&mut pg_sys::VariableStatData) -> T) -> T {
        let mut statistics = pg_sys::VariableStatData::default();
        // SAFETY: an expression of this query. The row of statistics is released as ReleaseVariableStats does.
        unsafe {
            pg_sys::examine_variable(self.as_ptr(), column.as_ptr(), 0, &mut statistics);
            let result = read(&mut statistics);
            if let Some(release) = statistics.freefunc.filter(|_| !statistics.statsTuple.is_null()) {
                pg_sys::ffi::pg_guard_ffi_boundary(|| release(statistics.statsTuple));
            }
            result
        }
    }

    /// The values that PostgreSQL expects a column to have in its whole table.
    pub fn stock_values(self, column: Expr) -> f64 {
        // SAFETY: statistics that examine_variable has filled.
        self.with_statistics(column, |known| unsafe { pg_sys::get_variable_numdistinct(known, &mut false) })
    }

    /// A hash of all that the estimators of an equality read of a column, if it has statistics.
    pub fn statistics_key(self, column: Expr) -> Option<u64> {
        // SAFETY: a tuple has that many bytes, of which the header changes when the data does not.
        self.with_statistics(column, |known| unsafe {
            let (tuple, rel) = (known.statsTuple.as_ref()?, known.rel.as_ref()?);
            let bytes = std::slice::from_raw_parts(tuple.t_data.cast::<u8>(), tuple.t_len as usize);
            let data = &bytes[usize::from((*tuple.t_data).t_hoff)..];
            Some(key_of(&(data, known.isunique, known.acl_ok, rel.tuples.to_bits())))
        })
    }

    pub fn stock_merge_ranges(self, equality: Clause) -> Option<MergeRanges> {
        let (mut ranges, (family, _)) = (WHOLE_MERGE, equality.merge_order()?);
        let ([[a, b], [c, d]], clause) = (&mut ranges, equality.expr().as_ptr());
        // SAFETY: as cached_scansel calls it.
        unguarded(|| unsafe {
            pg_sys::mergejoinscansel(self.as_ptr(), clause, family, ASCENDING, false, a, b, c, d)
        });
        Some(ranges)
    }
}

impl Clause {
    /// The operator family and the collation by which a merge join on this equality sorts.
    fn merge_order(self) -> Option<(pg_sys::Oid, pg_sys::Oid)> {
        // SAFETY: the clause's own class.
        unsafe {
            self.left_ec
                .as_ref()
                .and_then(|class| Some((oids(class.ec_opfamilies).next()?, class.ec_collation)))
        }
    }

    /// Leaves those that the planner has worked out already.
    pub fn set_merge_ranges(self, [[leftstartsel, leftendsel], [rightstartsel, rightendsel]]: MergeRanges) {
        let (Some((opfamily, collation)), true) = (self.merge_order(), self.scansel_cache.is_null()) else {
            return;
        };
        // SAFETY: the clause's own cache, filled as cached_scansel does.
        unsafe {
            let entry =
                pg_sys::palloc(size_of::<pg_sys::MergeScanSelCache>()).cast::<pg_sys::MergeScanSelCache>();
            entry.write(pg_sys::MergeScanSelCache {
                opfamily,
                collation,
                #[cfg(not(feature = "pg18"))]
                strategy: ASCENDING,
                #[cfg(feature = "pg18")]
                cmptype: ASCENDING,
                nulls_first: false,
                leftstartsel,
                leftendsel,
                rightstartsel,
                rightendsel,
            });
            (*self.as_ptr()).scansel_cache = list_of([entry]);
        }
    }

    /// The planner keeps a second one for a unique inner side, which differs only in a semi or an anti join.
    pub fn set_join_selectivity(self, selectivity: f64, is_of_any_join: bool) {
        // SAFETY: the clause's own caches.
        unsafe {
            (*self.as_ptr()).norm_selec = selectivity;
            if is_of_any_join {
                (*self.as_ptr()).outer_selec = selectivity;
            }
        }
    }
}
