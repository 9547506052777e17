//! Writes the extension's own rows. They lie in materialized views, which no SQL command can change.

use crate::pg::catalog::relation::Relation;
use pgrx::datum::DatumWithOid;
use pgrx::pg_sys::{self, Datum, ItemPointerData, Oid};

const WRITE_LOCK: i32 = pg_sys::RowExclusiveLock as i32;

fn open(table: Oid) -> Relation {
    // SAFETY: takes any OID. The lock lasts until the transaction ends.
    unsafe { pg_sys::LockRelationOid(table, WRITE_LOCK) };
    Relation::open(table).filter(Relation::is_heap).expect("a heap of the extension's")
}

/// Adds a row, which logical decoding does not see. Later queries of this transaction do.
pub fn insert(table: Oid, row: &[DatumWithOid]) {
    let table = open(table);
    let datum = |value: &DatumWithOid| value.datum().map(|datum| datum.sans_lifetime());
    let mut values: Vec<Datum> = row.iter().map(|value| datum(value).unwrap_or(Datum::null())).collect();
    let mut nulls: Vec<bool> = row.iter().map(|value| datum(value).is_none()).collect();
    // SAFETY: the sequence of CatalogTupleInsert, with values that are checked to be stored like the columns.
    unsafe {
        let (heap, descriptor) = (table.as_ptr(), (*table.as_ptr()).rd_att);
        let fits = |(column, value): (i32, &DatumWithOid)| {
            pg_sys::get_typlen(pg_sys::SPI_gettypeid(descriptor, column)) == pg_sys::get_typlen(value.oid())
        };
        assert!(
            (*descriptor).natts as usize == row.len() && (1..).zip(row).all(fits),
            "a row of another shape"
        );
        let tuple = pg_sys::heap_form_tuple(descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
        let (command, options) = (pg_sys::GetCurrentCommandId(true), pg_sys::HEAP_INSERT_NO_LOGICAL as i32);
        pg_sys::heap_insert(heap, tuple, command, options, std::ptr::null_mut());
        for index in table.indexes() {
            let index = pg_sys::index_open(index, WRITE_LOCK);
            let info = &mut *pg_sys::BuildIndexInfo(index);
            let columns = &info.ii_IndexAttrNumbers[..info.ii_NumIndexAttrs as usize];
            assert!(!columns.contains(&0), "an index on an expression");
            let (mut keys, mut null_keys): (Vec<_>, Vec<_>) = columns
                .iter()
                .map(|&number| (values[number as usize - 1], nulls[number as usize - 1]))
                .unzip();
            let check = match info.ii_Unique {
                true => pg_sys::IndexUniqueCheck::UNIQUE_CHECK_YES,
                false => pg_sys::IndexUniqueCheck::UNIQUE_CHECK_NO,
            };
            if info.ii_ReadyForInserts {
                let position = &raw mut (*tuple).t_self;
                pg_sys::index_insert(
                    index,
                    keys.as_mut_ptr(),
                    null_keys.as_mut_ptr(),
                    position,
                    heap,
                    check,
                    false,
                    info,
                );
            }
            pg_sys::index_close(index, pg_sys::NoLock as i32);
        }
        pg_sys::heap_freetuple(tuple);
        pg_sys::CommandCounterIncrement();
    }
}

/// Deletes a row that a query of this statement has found. False if another transaction has been faster, or is at
/// it and we may not `wait`.
pub fn delete(table: Oid, mut position: ItemPointerData, wait: bool) -> bool {
    let (table, mut failure) = (open(table), pg_sys::TM_FailureData::default());
    // SAFETY: the statement's snapshot keeps the row from being vacuumed away.
    unsafe {
        let (command, none) = (pg_sys::GetCurrentCommandId(true), std::ptr::null_mut());
        let result =
            pg_sys::heap_delete(table.as_ptr(), &mut position, command, none, wait, &mut failure, false);
        pg_sys::CommandCounterIncrement();
        result == pg_sys::TM_Result::TM_Ok
    }
}
