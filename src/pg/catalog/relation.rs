//! Open tables, and what the catalogs say about them.

use super::syscache::CachedRow;
use crate::pg::process::background::is_standby;
use crate::pg::values::types::ValueType;
use pgrx::pg_sys::{self, Oid};
use pgrx::{IntoDatum, PgRelation, direct_function_call};
use std::ffi::{CStr, CString};
use std::ptr::NonNull;

#[derive(Clone, Copy, Debug)]
pub struct Column {
    pub number: i16,
    pub value_type: ValueType,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RelationKind {
    /// A table or a materialized view.
    Table,
    Partitioned,
    Foreign,
    Other,
}

impl RelationKind {
    fn from_letter(letter: u8) -> Self {
        match letter {
            pg_sys::RELKIND_RELATION | pg_sys::RELKIND_MATVIEW => Self::Table,
            pg_sys::RELKIND_PARTITIONED_TABLE => Self::Partitioned,
            pg_sys::RELKIND_FOREIGN_TABLE => Self::Foreign,
            _ => Self::Other,
        }
    }
}

pub struct Relation(PgRelation);

impl Relation {
    /// Opens a relation that this transaction has locked. `None` if it has been dropped.
    pub fn open(oid: Oid) -> Option<Self> {
        // SAFETY: the reference is released on drop, and the caller's lock keeps the entry valid.
        unsafe {
            let relation = pg_sys::try_relation_open(oid, pg_sys::NoLock as i32);
            (!relation.is_null()).then(|| Self(PgRelation::from_pg_owned(relation)))
        }
    }

    pub fn exists(oid: Oid) -> bool {
        // SAFETY: a catalog lookup that tolerates any OID.
        unsafe { pg_sys::get_rel_relkind(oid) != 0 }
    }

    pub(in crate::pg) fn as_ptr(&self) -> pg_sys::Relation {
        self.0.as_ptr()
    }

    fn class(&self) -> &pg_sys::FormData_pg_class {
        // SAFETY: an open relation has its pg_class row.
        unsafe { &*self.0.rd_rel }
    }

    pub fn oid(&self) -> Oid {
        self.0.rd_id
    }

    pub fn owner(&self) -> Oid {
        self.class().relowner
    }

    pub fn kind(&self) -> RelationKind {
        RelationKind::from_letter(self.class().relkind as u8)
    }

    /// The kind of a relation that need not be locked, or exist.
    pub fn kind_of(oid: Oid) -> RelationKind {
        // SAFETY: a catalog lookup that tolerates any OID.
        RelationKind::from_letter(unsafe { pg_sys::get_rel_relkind(oid) } as u8)
    }

    /// Changes whenever the table is truncated or rewritten.
    pub fn file_node(&self) -> u32 {
        self.class().relfilenode.to_u32()
    }

    /// The row count that VACUUM or ANALYZE last recorded.
    pub fn recorded_rows(&self) -> f32 {
        self.class().reltuples
    }

    /// The size at the time of that count.
    pub fn recorded_blocks(&self) -> u32 {
        self.class().relpages as u32
    }

    /// Tells the table from an earlier one that had its OID.
    pub fn row_type(&self) -> u32 {
        self.class().reltype.to_u32()
    }

    pub fn is_temporary(&self) -> bool {
        self.class().relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP
    }

    pub fn is_unlogged(oid: Oid) -> bool {
        // SAFETY: a catalog lookup of a relation that exists.
        Self::exists(oid)
            && unsafe { pg_sys::get_rel_persistence(oid) } as u8 == pg_sys::RELPERSISTENCE_UNLOGGED
    }

    /// False for a materialized view without data, and for another session's temporary table.
    pub fn is_readable(&self) -> bool {
        self.class().relispopulated && (!self.is_temporary() || self.0.rd_islocaltemp)
    }

    pub fn is_system(&self) -> bool {
        self.oid().to_u32() < pg_sys::FirstNormalObjectId
    }

    /// Whether it is a system catalog that not everyone may read, such as that of passwords or of statistics.
    pub fn is_private_catalog(&self) -> bool {
        // SAFETY: a catalog lookup of an open table. The invalid role stands for the public.
        let rights =
            || unsafe { pg_sys::pg_class_aclcheck(self.oid(), Oid::INVALID, pg_sys::ACL_SELECT as _) };
        self.is_system() && rights() != pg_sys::AclResult::ACLCHECK_OK
    }

    pub fn is_heap(&self) -> bool {
        // SAFETY: returns the address of a static.
        self.0.rd_tableam == unsafe { pg_sys::GetHeapamTableAmRoutine() }
    }

    /// Whether it has a file that this process can read. On a standby, an unlogged table has none.
    pub fn has_storage(&self) -> bool {
        let is_unlogged = self.class().relpersistence as u8 == pg_sys::RELPERSISTENCE_UNLOGGED;
        let is_index = self.class().relkind as u8 == pg_sys::RELKIND_INDEX;
        (self.kind() == RelationKind::Table || is_index) && !(is_unlogged && is_standby())
    }

    pub fn blocks(&self) -> u32 {
        if !self.has_storage() {
            return 0;
        }
        // SAFETY: just checked.
        unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.as_ptr(), pg_sys::ForkNumber::MAIN_FORKNUM) }
    }

    pub(in crate::pg) fn toast_table(&self) -> Oid {
        self.class().reltoastrelid
    }

    /// Locks what its values that are stored out of line are fetched from, which the server would wait for.
    pub fn try_lock_toast(&self) -> Option<Vec<HeldLock>> {
        if self.toast_table() == Oid::INVALID {
            return Some(Vec::new());
        }
        let lock = Lock::Read.try_hold(self.toast_table())?;
        let indexes = Self::open(self.toast_table())?.indexes();
        indexes.into_iter().map(|index| Lock::Read.try_hold(index)).chain([Some(lock)]).collect()
    }

    /// Whether ANALYZE has described any of its columns.
    pub fn has_statistics(&self) -> bool {
        self.statistics().next().is_some()
    }

    /// Whether ANALYZE has done so in a later transaction than this one. Unlike its time, that outlasts a crash.
    pub fn has_statistics_after(&self, transaction: u32) -> bool {
        // SAFETY: compares two numbers.
        self.statistics()
            .any(|row| unsafe { pg_sys::TransactionIdPrecedes(transaction.into(), row.version()) })
    }

    fn statistics(&self) -> impl Iterator<Item = CachedRow> {
        (1..=self.class().relnatts).filter_map(|number| {
            let keys = [self.oid().into(), number.into(), false.into()];
            // SAFETY: the cache's own keys.
            unsafe { CachedRow::find(pg_sys::SysCacheIdentifier::STATRELATTINH, &keys) }
        })
    }

    /// Opens and locks none of them.
    pub(in crate::pg) fn indexes(&self) -> Vec<Oid> {
        // SAFETY: returns a new list of OIDs.
        unsafe { crate::pg::nodes::handles::oids(pg_sys::RelationGetIndexList(self.as_ptr())) }.collect()
    }

    /// The columns that are stored and not dropped.
    pub fn columns(&self) -> Vec<Column> {
        const VIRTUAL: u8 = b'v';
        let describe = |attribute: &pg_sys::FormData_pg_attribute| {
            let is_stored = !attribute.attisdropped && attribute.attgenerated as u8 != VIRTUAL;
            let value_type =
                is_stored.then(|| ValueType::new(attribute.atttypid, attribute.attcollation))??;
            Some(Column { number: attribute.attnum, value_type })
        };
        self.0.tuple_desc().iter().filter_map(describe).collect()
    }
}

/// The size of a table that is neither open nor locked, from the `path` of its file. Only the segment in which block
/// `near` lies is looked at, so a table that has outgrown that segment seems to end with it.
pub fn blocks_of_file(path: &str, near: u32) -> Option<u32> {
    let segment = near / pg_sys::RELSEG_SIZE;
    let path = if segment == 0 { path.to_owned() } else { format!("{path}.{segment}") };
    let blocks = std::fs::metadata(path).ok()?.len() / u64::from(pg_sys::BLCKSZ);
    Some(segment * pg_sys::RELSEG_SIZE + blocks as u32)
}

/// The name of a relation as the search path shows it, for messages.
pub fn display_name(oid: Oid) -> String {
    // SAFETY: regclassout takes any OID, and prints an unknown one as a number.
    let name = unsafe { direct_function_call::<&CStr>(pg_sys::regclassout, &[oid.into_datum()]) };
    name.map_or_else(String::new, |name| name.to_string_lossy().into_owned())
}

pub fn column_number(oid: Oid, name: &CStr) -> Option<i16> {
    // SAFETY: a catalog lookup that tolerates unknown names.
    Some(unsafe { pg_sys::get_attnum(oid, name.as_ptr()) }).filter(|&number| number > 0)
}

/// In the database's encoding.
pub fn column_name(table: Oid, number: i16) -> Option<CString> {
    // SAFETY: a catalog lookup that tolerates unknown columns, and otherwise returns a new string.
    unsafe {
        let copy = NonNull::new(pg_sys::get_attname(table, number, true))?.as_ptr();
        let name = CStr::from_ptr(copy).to_owned();
        pg_sys::pfree(copy.cast());
        Some(name)
    }
}

/// The number that column `number` of `table` has in `relative`, its partition or its partitioned table.
pub fn same_column(table: Oid, number: i16, relative: Oid) -> Option<i16> {
    column_number(relative, &column_name(table, number)?)
}

#[derive(Clone, Copy)]
pub enum Lock {
    Read = pg_sys::AccessShareLock as isize,
    /// The lock that ANALYZE takes.
    Analyze = pg_sys::ShareUpdateExclusiveLock as isize,
}

/// A lock is held to the end of the transaction unless it is released. All take any OID.
impl Lock {
    pub fn wait_for(self, oid: Oid) {
        // SAFETY: see above.
        unsafe { pg_sys::LockRelationOid(oid, self as i32) }
    }

    pub fn try_take(self, oid: Oid) -> bool {
        // SAFETY: see above.
        unsafe { pg_sys::ConditionalLockRelationOid(oid, self as i32) }
    }

    /// The lock until the guard is dropped, unless that means waiting.
    pub fn try_hold(self, oid: Oid) -> Option<HeldLock> {
        self.try_take(oid).then(|| HeldLock(self, oid))
    }

    /// Runs `work` under the lock, unless that means waiting or the relation is gone.
    pub fn briefly<T>(self, oid: Oid, work: impl FnOnce() -> T) -> Option<T> {
        let _lock = self.try_hold(oid)?;
        Relation::exists(oid).then(work)
    }

    pub fn release(self, oid: Oid) {
        // SAFETY: see above. Releasing a lock that is not held only warns.
        unsafe { pg_sys::UnlockRelationOid(oid, self as i32) }
    }
}

pub struct HeldLock(Lock, Oid);

impl Drop for HeldLock {
    fn drop(&mut self) {
        self.0.release(self.1);
    }
}

/// Makes every connection drop its cached plans and our cached synopsis of the table, at commit.
pub fn invalidate(oid: Oid) {
    // SAFETY: catalog operations. The increment makes this connection see the change at once.
    unsafe {
        if Relation::exists(oid) {
            pg_sys::CacheInvalidateRelcacheByRelid(oid);
            pg_sys::CommandCounterIncrement();
        }
    }
}
