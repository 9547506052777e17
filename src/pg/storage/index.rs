//! Reads a B-tree and its heap while planning, in bounded work, without waiting and without predicate locks.
//!
//! The planner has locked the table and every index in its list already. Both are read under SnapshotAny,
//! which SERIALIZABLE ignores, and visibility is then decided apart. All of it may raise an error, so it
//! belongs under a guard.

use super::buffer::{LockedBuffer, PinnedBuffer};
use crate::pg::calls::{self, IndexOperator};
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::catalog::syscache::CachedRow;
use crate::pg::nodes::expr::{Expr, Operator};
use crate::pg::nodes::handles::{handle, pointers};
use crate::pg::planner::{Clause, Order, Rel};
use crate::pg::values::types::{DatumBuffer, ValueType};
use cardest_core::tree::Strategy;
use cardest_core::value::Value;
use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};
use pgrx::{PgRelation, PgTupleDesc};

handle!(
    /// An index as the planner knows it.
    Index,
    pg_sys::IndexOptInfo
);

/// `BTORDER_PROC`, the number of a B-tree's comparison function.
const ORDER_PROC: i16 = 1;

/// Where a row is in the heap.
pub type Address = u64;

/// A comparison of one index column, still without the value to compare it with.
#[derive(Clone, Copy)]
pub struct Comparison {
    pub position: usize,
    pub strategy: Strategy,
    operator: IndexOperator,
}

// The arrays of an index have an element for each key column, and `position` is checked against their number.
impl Index {
    /// The B-trees that exist. The planner's list has no invalid index, and none too new for this transaction.
    pub fn btrees(rel: Rel) -> impl Iterator<Item = Index> {
        // SAFETY: set by the planner.
        unsafe { Index::list(rel.indexlist) }
            .filter(|index| index.relam == pg_sys::BTREE_AM_OID && index.exists())
    }

    /// One that another module has made up is in no catalog, unlike one of `HiddenEnds`.
    fn exists(self) -> bool {
        // SAFETY: the cache's one key.
        !self.hypothetical
            || unsafe { CachedRow::find(SysCacheIdentifier::INDEXRELID, &[self.indexoid.into()]) }.is_some()
    }

    /// The indexes of any kind that the planner may use.
    pub fn all(rel: Rel) -> impl Iterator<Item = Index> {
        // SAFETY: set by the planner.
        unsafe { Index::list(rel.indexlist) }.filter(|index| index.indpred.is_null() || index.predOK)
    }

    pub fn has_expression(self, position: usize, expr: Expr) -> bool {
        assert!(position < self.key_columns());
        // SAFETY: an expression of this query, and a key column of the index.
        unsafe { pg_sys::match_index_to_operand(expr.as_ptr(), position as i32, self.as_ptr()) }
    }

    /// Whether it must be read backward to give a key column in `order`. `None` if neither way does.
    pub fn is_backward_for(self, position: usize, order: &Order) -> Option<bool> {
        assert!(position < self.key_columns());
        // SAFETY: see above. An index with an order has these arrays.
        unsafe {
            if self.sortopfamily.is_null() || *self.sortopfamily.add(position) != order.pk_opfamily {
                return None;
            }
            let is_backward = *self.reverse_sort.add(position) != order.is_descending();
            (order.pk_nulls_first == (*self.nulls_first.add(position) != is_backward)).then_some(is_backward)
        }
    }

    /// The conditions of a partial index.
    pub fn predicate(self) -> impl Iterator<Item = Expr> + Clone {
        // SAFETY: set by the planner.
        unsafe { Expr::list(self.indpred) }
    }

    /// The restrictions that a partial index's predicate implies, and that its scans therefore do not test.
    pub fn implied_restrictions(self) -> impl Iterator<Item = Clause> {
        // SAFETY: lists of the index and of its relation.
        let (all, tested) =
            unsafe { (Clause::list((*self.rel).baserestrictinfo), Clause::list(self.indrestrictinfo)) };
        // The tested ones are in the order of all, so one pass finds the others.
        let mut tested = tested.peekable();
        all.filter(move |clause| tested.next_if_eq(clause).is_none())
    }

    /// Whether it holds every row that passes its relation's restrictions. The planner's own `predOK` may
    /// rest on join clauses, which a scan alone does not apply.
    pub fn has_all_passing_rows(self) -> bool {
        // SAFETY: a list of the index's relation.
        let restrictions = unsafe { Clause::list((*self.rel).baserestrictinfo) };
        self.indpred.is_null() || calls::implies(restrictions.map(Clause::expr), self.predicate())
    }

    /// The expression of a key column.
    pub fn key_expression(self, position: usize) -> Option<Expr> {
        // SAFETY: the index's own list, of entries with expressions.
        unsafe { Expr::new((*pointers::<pg_sys::TargetEntry>(self.indextlist).nth(position)?).expr.cast()) }
    }

    /// Whether a scan can do without a condition on its first columns, by descending once for each of their values.
    pub fn can_skip(self) -> bool {
        cfg!(feature = "pg18") && self.relam == pg_sys::BTREE_AM_OID
    }

    pub fn key_columns(self) -> usize {
        self.nkeycolumns as usize
    }

    /// The pages that a descent from the root reads.
    pub fn levels(self) -> usize {
        self.tree_height.max(0) as usize + 1
    }

    /// The attribute number of a key column, or zero for an expression.
    pub fn column(self, position: usize) -> i16 {
        assert!(position < self.key_columns());
        // SAFETY: see above.
        unsafe { *self.indexkeys.add(position) as i16 }
    }

    /// Equality on a plain key column of `value_type`, if the index means by it what the type does.
    pub fn equality(self, position: usize, value_type: &ValueType) -> Option<Comparison> {
        assert!(position < self.key_columns());
        let equal = pg_sys::BTEqualStrategyNumber as i16;
        // SAFETY: see above. The lookups tolerate any OID.
        unsafe {
            let input = *self.opcintype.add(position);
            let operator = pg_sys::get_opfamily_member(*self.opfamily.add(position), input, input, equal);
            let is_usual =
                pg_sys::get_op_opfamily_strategy(operator, value_type.btree_family()) == i32::from(equal);
            if is_usual { self.comparison(position, operator, value_type.collation) } else { None }
        }
    }

    /// The comparison that `operator` makes of a key column, and its other operand.
    pub fn restriction(self, position: usize, operator: Operator) -> Option<(Comparison, Expr)> {
        let Operator { oid, collation, right, .. } = self.with_column_first(position, operator)?;
        Some((self.comparison(position, oid, collation)?, right))
    }

    /// The operator or its commutator, whichever has the index's column on its left.
    pub(in crate::pg) fn with_column_first(self, position: usize, operator: Operator) -> Option<Operator> {
        let Operator { oid, collation, left, right } = operator;
        // SAFETY: a catalog lookup.
        let commutator = || unsafe { pg_sys::get_commutator(oid) };
        let commuted = || Operator { oid: commutator(), collation, left: right, right: left };
        if self.has_expression(position, left) {
            Some(operator)
        } else {
            self.has_expression(position, right).then(commuted)
        }
    }

    /// `None` also if a search would run code that the allow-list does not name.
    fn comparison(self, position: usize, operator: Oid, collation: Oid) -> Option<Comparison> {
        // SAFETY: see above.
        let (family, own_collation) =
            unsafe { (*self.opfamily.add(position), *self.indexcollations.add(position)) };
        if ![Oid::INVALID, collation].contains(&own_collation) {
            return None;
        }
        // A descent calls these to order two values.
        let order_functions = |column, operand| {
            [(column, column), (column, operand), (operand, operand)]
                // SAFETY: a catalog lookup that tolerates any OID.
                .map(|(left, right)| unsafe { pg_sys::get_opfamily_proc(family, left, right, ORDER_PROC) })
        };
        let operator = IndexOperator::new(operator, family, collation, order_functions)?;
        let strategy = match operator.strategy().into() {
            pg_sys::BTLessStrategyNumber => Strategy::Less,
            pg_sys::BTLessEqualStrategyNumber => Strategy::LessOrEqual,
            pg_sys::BTEqualStrategyNumber => Strategy::Equal,
            pg_sys::BTGreaterEqualStrategyNumber => Strategy::GreaterOrEqual,
            _ => Strategy::Greater,
        };
        Some(Comparison { position, strategy, operator })
    }

    /// The first `limit` entries that satisfy `keys`, dead ones included, so that they bound the pages read.
    /// The keys are equalities on leading columns, in order, and then the ends of one range. `None` if values of a
    /// key's type may not be compared.
    pub fn entries(
        self,
        table: &Relation,
        keys: &[(Comparison, Value, &ValueType)],
        limit: usize,
        is_backward: bool,
    ) -> Option<Vec<Address>> {
        let mut buffers = vec![DatumBuffer::default(); keys.len()];
        let mut scan_keys = Vec::with_capacity(keys.len());
        for (&(comparison, value, value_type), buffer) in keys.iter().zip(&mut buffers) {
            let Some(datum) = value_type.datum(value, buffer) else { return Some(Vec::new()) };
            scan_keys.push(comparison.operator.scan_key(comparison.position, datum, value_type)?);
        }
        let mut entries = Vec::new();
        use pg_sys::ScanDirection::{BackwardScanDirection, ForwardScanDirection};
        let direction = if is_backward { BackwardScanDirection } else { ForwardScanDirection };
        // SAFETY: both relations are locked, and the keys' datums outlive the scan. Vacuum may reuse an
        // address after the scan, but only for a row that the statement's snapshot cannot see.
        unsafe {
            let index = PgRelation::from_pg_owned(pg_sys::index_open(self.indexoid, pg_sys::NoLock as i32));
            let (any, count) = (&raw mut pg_sys::SnapshotAnyData, scan_keys.len() as i32);
            #[cfg(not(feature = "pg18"))]
            let scan = pg_sys::index_beginscan(table.as_ptr(), index.as_ptr(), any, count, 0);
            #[cfg(feature = "pg18")]
            let scan =
                pg_sys::index_beginscan(table.as_ptr(), index.as_ptr(), any, std::ptr::null_mut(), count, 0);
            (*scan).ignore_killed_tuples = false;
            pg_sys::index_rescan(scan, scan_keys.as_mut_ptr(), count, std::ptr::null_mut(), 0);
            while entries.len() < limit
                && let Some(address) = pg_sys::index_getnext_tid(scan, direction).as_ref()
            {
                entries.push(pgrx::itemptr::item_pointer_to_u64(*address));
            }
            pg_sys::index_endscan(scan);
        }
        Some(entries)
    }
}

/// Hands `read` each of `columns` of the row that an index entry leads to, if the statement's snapshot sees
/// a version of it. One page is read: a value stored out of line is omitted, as it could take a wait for a lock.
pub fn read_row(table: &Relation, address: Address, columns: &[Column], mut read: impl FnMut(Value)) -> bool {
    assert!(table.is_heap());
    let (block, mut pointer) = ((address >> 32) as u32, pg_sys::ItemPointerData::default());
    pgrx::itemptr::u64_to_item_pointer(address, &mut pointer);
    let mut pinned = PinnedBuffer::read(table, block, None);
    let Some(mut tuple) = visible_version(table, &pinned.lock_shared(), pointer) else { return false };
    // SAFETY: the pin keeps the tuple in place, and the arrays have an element for each attribute.
    unsafe {
        let descriptor = PgTupleDesc::from_pg_unchecked((*table.as_ptr()).rd_att);
        let (mut datums, mut nulls) = (vec![Datum::null(); descriptor.len()], vec![true; descriptor.len()]);
        pg_sys::heap_deform_tuple(&mut tuple, descriptor.as_ptr(), datums.as_mut_ptr(), nulls.as_mut_ptr());
        let mut scratch = Vec::new();
        for Column { number, value_type } in columns {
            let position = *number as usize - 1;
            let is_varlena = descriptor.get(position).is_some_and(|attribute| attribute.attlen == -1);
            read(match nulls[position] {
                true => Value::Null,
                false if is_varlena && pgrx::varlena::varatt_is_1b_e(datums[position].cast_mut_ptr()) => {
                    Value::Omitted
                }
                false => value_type.value(datums[position], &mut scratch),
            });
        }
    }
    true
}

/// Follows a chain of heap-only tuples, as heapam_index_fetch_tuple does.
fn visible_version(
    table: &Relation,
    page: &LockedBuffer,
    mut address: pg_sys::ItemPointerData,
) -> Option<pg_sys::HeapTupleData> {
    let (mut tuple, buffer, mut is_first) = (pg_sys::HeapTupleData::default(), page.buffer(), true);
    // SAFETY: the buffer is locked and holds the address's block, and the snapshot is checked to exist.
    unsafe {
        let (any, no_flag) = (&raw mut pg_sys::SnapshotAnyData, std::ptr::null_mut());
        while pg_sys::ActiveSnapshotSet()
            && pg_sys::heap_hot_search_buffer(
                &mut address,
                table.as_ptr(),
                buffer,
                any,
                &mut tuple,
                no_flag,
                is_first,
            )
        {
            if pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, pg_sys::GetActiveSnapshot(), buffer) {
                return Some(tuple);
            }
            is_first = false;
        }
    }
    None
}
