//! Reads the extension's own tables from inside the planner: with no query, no privilege and no waiting.

use crate::pg::catalog::relation::{HeldLock, Lock, Relation, blocks_of_file};
use crate::pg::catalog::syscache::CachedRow;
use crate::pg::errors::guard::unless_damaged;
use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{FromDatum, IntoDatum, direct_function_call};
use std::cell::Cell;
use std::ffi::CStr;

/// A table of the extension, and its primary key.
#[derive(Clone, Copy, PartialEq)]
pub struct OwnTable {
    pub oid: Oid,
    index: Oid,
}

/// A value for the next column of the primary key, whose columns are the table's first.
#[derive(Clone, Copy)]
pub enum Key {
    Oid(Oid),
    Small(i16),
}

#[derive(Clone, Copy)]
pub enum Unavailable {
    /// The table is locked by a command such as DROP EXTENSION, is being changed, or is gone.
    Busy,
    Damaged,
}

impl OwnTable {
    /// `None` unless the extension is installed. A namesake that a user made is never taken for ours.
    pub fn find(name: &CStr, index: &CStr) -> Option<Self> {
        Some(Self { oid: own_relation(name)?, index: own_relation(index)? })
    }

    /// Takes the locks that `scan` would not wait for.
    pub fn wait_for_locks(self) {
        [self.oid, self.index].into_iter().for_each(|oid| Lock::Read.wait_for(oid));
    }

    /// Whether its file is known to be empty. Opening it takes a new connection far longer.
    pub fn is_empty(self) -> bool {
        // SAFETY: the function takes any OID.
        let path = || unsafe {
            direct_function_call::<String>(pg_sys::pg_relation_filepath, &[self.oid.into_datum()])
        };
        Lock::Read.briefly(self.oid, || blocks_of_file(&path()?, 0)).flatten() == Some(0)
    }

    /// Maps the latest committed rows, and this transaction's own, that start with `keys`.
    pub fn scan<T>(self, keys: &[Key], mut read: impl FnMut(StoredRow) -> T) -> Result<Vec<T>, Unavailable> {
        let mut rows = Vec::new();
        unless_damaged(|| self.read_rows(keys, &mut |row| rows.push(read(row))))
            .ok_or(Unavailable::Damaged)??;
        Ok(rows)
    }

    fn read_rows(self, keys: &[Key], read: &mut dyn FnMut(StoredRow)) -> Result<(), Unavailable> {
        // SAFETY: reads a global. Without a snapshot, vacuum could remove a value while it is fetched.
        if !unsafe { pg_sys::ActiveSnapshotSet() } {
            return Err(Unavailable::Busy);
        }
        let (_lock, table) = open(self.oid)?;
        // Most are empty, and opening an index takes a new connection as long as planning a lookup.
        if table.blocks() == 0 {
            return Ok(());
        }
        // REINDEX CONCURRENTLY replaces the index.
        let (_index_lock, _index) = open(self.index)?;
        let mut scan_keys: Vec<_> = (1..).zip(keys).map(|(column, key)| key.to_scan_key(column)).collect();
        let is_blocked = Cell::new(false);
        // SAFETY: the table and its index are locked. SnapshotSelf is not an MVCC snapshot, so it takes
        // no predicate lock, and like the catalogs it shows what is current.
        unsafe {
            let (snapshot, count) = (&raw mut pg_sys::SnapshotSelfData, keys.len() as i32);
            let scan = pg_sys::systable_beginscan(
                table.as_ptr(),
                self.index,
                true,
                snapshot,
                count,
                scan_keys.as_mut_ptr(),
            );
            while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
                read(StoredRow { tuple, table: &table, is_blocked: &is_blocked });
            }
            pg_sys::systable_endscan(scan);
        }
        if is_blocked.get() { Err(Unavailable::Busy) } else { Ok(()) }
    }
}

/// A relation in the extension's schema.
pub fn own_relation(name: &CStr) -> Option<Oid> {
    // SAFETY: catalog lookups that tolerate unknown names.
    unsafe {
        let schema = pg_sys::get_namespace_oid(c"cardest".as_ptr(), true);
        let oid = pg_sys::get_relname_relid(name.as_ptr(), schema);
        (oid != Oid::INVALID && schema == own_schema()?).then_some(oid)
    }
}

/// The schema that the extension has made. It is known by the function of an event trigger, which only a
/// superuser can create. Unlike `pg_depend`, that is in the catalog caches, so it needs no scan and no lock.
pub fn own_schema() -> Option<Oid> {
    use pg_sys::SysCacheIdentifier::{EVENTTRIGGERNAME, PROCOID};
    // SAFETY: each cache with its own key, and the form of its catalog.
    unsafe {
        let trigger = CachedRow::find(EVENTTRIGGERNAME, &[c"cardest_after_drop".as_ptr().into()])?;
        let function =
            CachedRow::find(PROCOID, &[trigger.form::<pg_sys::FormData_pg_event_trigger>().evtfoid.into()])?;
        Some(function.form::<pg_sys::FormData_pg_proc>().pronamespace)
    }
}

/// Opens a relation under a lock that nothing needs to wait for again.
fn open(oid: Oid) -> Result<(HeldLock, Relation), Unavailable> {
    let lock = Lock::Read.try_hold(oid).ok_or(Unavailable::Busy)?;
    Ok((lock, Relation::open(oid).ok_or(Unavailable::Busy)?))
}

impl Key {
    pub(in crate::pg) fn to_scan_key(self, column: i16) -> pg_sys::ScanKeyData {
        let (equals, value) = match self {
            Key::Oid(oid) => (pg_sys::F_OIDEQ, oid.into_datum().unwrap_or(Datum::null())),
            Key::Small(number) => (pg_sys::F_INT2EQ, Datum::from(number)),
        };
        let mut key = pg_sys::ScanKeyData::default();
        // SAFETY: fills the struct.
        unsafe {
            pg_sys::ScanKeyInit(&mut key, column, pg_sys::BTEqualStrategyNumber as u16, equals.into(), value)
        };
        key
    }
}

pub struct StoredRow<'a> {
    tuple: &'a mut pg_sys::HeapTupleData,
    table: &'a Relation,
    /// Set if a value could not be fetched without waiting, which fails the scan.
    is_blocked: &'a Cell<bool>,
}

impl StoredRow<'_> {
    /// The transaction that wrote the row, which changes whenever the row does.
    pub fn version(&self) -> u32 {
        // SAFETY: a heap tuple has a header.
        unsafe { (*self.tuple.t_data).t_choice.t_heap.t_xmin.into() }
    }

    /// The datum of a column that is not NULL, and whose type has this length.
    fn datum(&mut self, column: i32, length: i16) -> Option<Datum> {
        let mut is_null = false;
        // SAFETY: a tuple of the table. Both functions check the column's number.
        unsafe {
            let descriptor = (*self.table.as_ptr()).rd_att;
            let datum = pg_sys::SPI_getbinval(self.tuple, descriptor, column, &mut is_null);
            (!is_null && pg_sys::get_typlen(pg_sys::SPI_gettypeid(descriptor, column)) == length)
                .then_some(datum)
        }
    }

    pub fn small_integer(&mut self, column: i32) -> Option<i16> {
        Some(self.datum(column, 2)?.value() as i16)
    }

    pub fn oid(&mut self, column: i32) -> Option<Oid> {
        Some((self.datum(column, 4)?.value() as u32).into())
    }

    pub fn time(&mut self, column: i32) -> Option<i64> {
        Some(self.datum(column, 8)?.value() as i64)
    }

    /// An array of one dimension and no NULL.
    pub fn oids(&mut self, column: i32) -> Option<Vec<Oid>> {
        /// Its dimensions, offset, type, length and lower bound.
        const HEADER_BYTES: usize = 20;
        let bytes = self.bytes(column)?;
        Some(
            bytes
                .get(HEADER_BYTES..)?
                .as_chunks()
                .0
                .iter()
                .map(|&oid| u32::from_ne_bytes(oid).into())
                .collect(),
        )
    }

    /// A column of type `cardest.sealed` or `bytea`, by its number.
    pub fn bytes(&mut self, column: i32) -> Option<Vec<u8>> {
        let stored = self.datum(column, -1)?.cast_mut_ptr::<pg_sys::varlena>();
        // SAFETY: a value of variable length. A detoasted copy is freed once it has been copied.
        unsafe {
            let is_external = pgrx::varlena::varatt_is_1b_e(stored);
            let Some(_locks) = (if is_external { self.table.try_lock_toast() } else { Some(Vec::new()) })
            else {
                self.is_blocked.set(true);
                return None;
            };
            let plain = pg_sys::pg_detoast_datum_packed(stored);
            let bytes = <&[u8]>::from_datum(plain.into(), false).map(<[u8]>::to_vec);
            if plain != stored {
                pg_sys::pfree(plain.cast());
            }
            bytes
        }
    }
}
