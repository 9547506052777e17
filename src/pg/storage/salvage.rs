//! Moves the readable rows of a damaged relation of the extension's into new files, as VACUUM FULL would.

use super::heap::Snapshot;
use crate::pg::catalog::relation::Relation;
use crate::pg::errors::report::unless_corrupt;
use crate::pg::process::memory::ScratchMemory;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, HeapTuple, Oid};
use std::ffi::{c_char, c_int};

const EXCLUSIVE: c_int = pg_sys::AccessExclusiveLock as c_int;
/// No page has more rows than it has room for their headers.
const MAX_ROWS_PER_PAGE: u16 = (pg_sys::BLCKSZ as usize / size_of::<pg_sys::HeapTupleHeaderData>()) as u16;

unsafe extern "C-unwind" {
    fn make_new_heap(old: Oid, tablespace: Oid, method: Oid, persistence: c_char, lock: c_int) -> Oid;
    fn finish_heap_swap(
        old: Oid,
        new: Oid,
        is_catalog: bool,
        swaps_toast_by_content: bool,
        checks_constraints: bool,
        is_internal: bool,
        frozen_transaction: pg_sys::TransactionId,
        frozen_multi: pg_sys::MultiXactId,
        persistence: c_char,
    );
    fn toast_flatten_tuple(tuple: HeapTuple, descriptor: pg_sys::TupleDesc) -> HeapTuple;
}

/// Its TOAST relation and its indexes are made anew too. Returns whether a row may have been lost.
pub fn salvage(table: Oid) -> bool {
    // SAFETY: the sequence of REFRESH MATERIALIZED VIEW. The new heap is like the old one.
    unsafe {
        pg_sys::LockRelationOid(table, EXCLUSIVE);
        let old = Relation::open(table).filter(Relation::is_heap).expect("a heap of the extension's");
        pg_sys::CheckTableNotInUse(old.as_ptr(), c"repair".as_ptr());
        let pg_sys::FormData_pg_class { reltablespace, relam, relpersistence, .. } = *(*old.as_ptr()).rd_rel;
        let new =
            pg_guard_ffi_boundary(|| make_new_heap(table, reltablespace, relam, relpersistence, EXCLUSIVE));
        pg_sys::LockRelationOid(new, EXCLUSIVE);
        let has_lost_rows = copy_readable_rows(&old, &Relation::open(new).expect("a new heap"));
        drop(old);
        let (frozen, multi) = (pg_sys::RecentXmin, pg_sys::ReadNextMultiXactId());
        pg_guard_ffi_boundary(|| {
            finish_heap_swap(table, new, false, false, true, true, frozen, multi, relpersistence)
        });
        pg_sys::CommandCounterIncrement();
        has_lost_rows
    }
}

/// # Safety
/// Both are locked heaps of the same shape.
unsafe fn copy_readable_rows(old: &Relation, new: &Relation) -> bool {
    let (snapshot, mut scratch, mut has_lost_rows) = (Snapshot::latest(), ScratchMemory::new(), false);
    for block in 0..old.blocks() {
        pgrx::check_for_interrupts!();
        let rows = unless_corrupt(|| visible_rows(old, &snapshot, block));
        has_lost_rows |= rows.is_none();
        for row in rows.unwrap_or_default() {
            // SAFETY: a row of the old heap, and then a copy of it that points into no TOAST relation.
            scratch.run(|| unsafe {
                let descriptor = (*old.as_ptr()).rd_att;
                match unless_corrupt(|| pg_guard_ffi_boundary(|| toast_flatten_tuple(row, descriptor))) {
                    Some(whole) => {
                        let (command, options) =
                            (pg_sys::GetCurrentCommandId(true), pg_sys::HEAP_INSERT_NO_LOGICAL);
                        pg_sys::heap_insert(
                            new.as_ptr(),
                            whole,
                            command,
                            options as c_int,
                            std::ptr::null_mut(),
                        );
                    }
                    None => has_lost_rows = true,
                }
                pg_sys::heap_freetuple(row);
            });
        }
    }
    has_lost_rows
}

/// Copies, in the current memory context.
fn visible_rows(table: &Relation, snapshot: &Snapshot, block: u32) -> Vec<HeapTuple> {
    let fetch = |offset| {
        let (mut tuple, mut buffer) = (pg_sys::HeapTupleData::default(), 0);
        pgrx::itemptr::item_pointer_set_all(&mut tuple.t_self, block, offset);
        // SAFETY: takes any offset in a block of the heap. The tuple is copied before its page is released.
        unsafe {
            pg_sys::heap_fetch(table.as_ptr(), snapshot.get(), &mut tuple, &mut buffer, false).then(|| {
                let copy = pg_sys::heap_copytuple(&mut tuple);
                pg_sys::ReleaseBuffer(buffer);
                copy
            })
        }
    };
    (1..=MAX_ROWS_PER_PAGE).filter_map(fetch).collect()
}
