//! The cumulative statistics, as they are now.
//!
//! The server's own readers fill the transaction's statistics snapshot, after which its queries of
//! `pg_stat_*` would show that earlier time. So the shared entries are read directly. The structures are
//! the leading fields of those in `pgstat_internal.h`, which are the same in every supported version.

use pgrx::pg_sys::{self, Oid, TimestampTz};
use std::ffi::c_void;
use std::time::Duration;

const DATABASE_KIND: u32 = 1;
const RELATION_KIND: u32 = 2;

#[cfg(not(feature = "pg18"))]
type ObjectId = u32;
#[cfg(feature = "pg18")]
type ObjectId = u64;

#[repr(C)]
struct EntryRef {
    hash_entry: *mut c_void,
    shared: *mut c_void,
}

#[repr(C)]
struct SharedEntry<T> {
    magic: u32,
    lock: pg_sys::LWLock,
    statistics: T,
}

#[repr(C)]
struct SharedControl {
    area: *mut c_void,
    hash_table: u64,
    is_shut_down: bool,
    collections: u64,
    archiver_lock: pg_sys::LWLock,
    archiver_changes: u32,
    archiver: pg_sys::PgStat_ArchiverStats,
}

unsafe extern "C-unwind" {
    /// Its first field.
    static pgStatLocal: *const SharedControl;
    fn pgstat_get_entry_ref(
        kind: u32,
        database: Oid,
        object: ObjectId,
        create: bool,
        created: *mut bool,
    ) -> *mut EntryRef;
}

/// What has been counted of one table, with this session's unreported changes.
#[derive(Clone, Copy, Default)]
pub struct Counters {
    pub inserted_rows: i64,
    /// Updated or deleted.
    pub modified_rows: i64,
    /// When ANALYZE last ran, or zero.
    pub analyzed_at: TimestampTz,
    pub changed_since_analyze: i64,
}

impl Counters {
    pub fn of(table: Oid) -> Self {
        // SAFETY: the structure of that kind.
        let shared =
            unsafe { entry::<pg_sys::PgStat_StatTabEntry>(RELATION_KIND, table) }.unwrap_or_default();
        #[cfg(feature = "pg15")]
        let (analyzed_at, changed) =
            (shared.analyze_timestamp.max(shared.autovac_analyze_timestamp), shared.changes_since_analyze);
        #[cfg(not(feature = "pg15"))]
        let (analyzed_at, changed) =
            (shared.last_analyze_time.max(shared.last_autoanalyze_time), shared.mod_since_analyze);
        let (own_inserted, own_modified) = unreported(table);
        Self {
            inserted_rows: shared.tuples_inserted + own_inserted,
            modified_rows: shared.tuples_updated + shared.tuples_deleted + own_modified,
            analyzed_at,
            changed_since_analyze: changed + own_inserted + own_modified,
        }
    }
}

/// The rows that this session has inserted, and updated or deleted, since it last reported.
fn unreported(table: Oid) -> (i64, i64) {
    // SAFETY: takes any OID. From PostgreSQL 17 the entry is a copy that has the open transactions added already.
    unsafe {
        let Some(entry) = pg_sys::find_tabstat_entry(table).as_ref() else { return (0, 0) };
        #[cfg(feature = "pg15")]
        let pg_sys::PgStat_TableCounts {
            t_tuples_inserted: tuples_inserted,
            t_tuples_updated: tuples_updated,
            t_tuples_deleted: tuples_deleted,
            ..
        } = entry.t_counts;
        #[cfg(not(feature = "pg15"))]
        let pg_sys::PgStat_TableCounts { tuples_inserted, tuples_updated, tuples_deleted, .. } = entry.counts;
        let open = std::iter::successors(entry.trans.as_ref(), |level| level.upper.as_ref());
        open.fold((tuples_inserted, tuples_updated + tuples_deleted), |(inserted, modified), level| {
            (inserted + level.tuples_inserted, modified + level.tuples_updated + level.tuples_deleted)
        })
    }
}

/// When counters of this database were last reset, or all were discarded by recovery.
pub fn reset_at() -> TimestampTz {
    // SAFETY: the structure of that kind, and shared memory that every backend is attached to. Recovery
    // leaves its time only in the server-wide statistics, of which the archiver's come first.
    unsafe {
        let database = entry::<pg_sys::PgStat_StatDBEntry>(DATABASE_KIND, Oid::INVALID);
        let server = (&raw const (*pgStatLocal).archiver.stat_reset_timestamp).read_volatile();
        database.map_or(server, |database| database.stat_reset_timestamp.max(server))
    }
}

/// Differs between clusters, as before and after `pg_upgrade`. A standby has its primary's.
pub fn cluster() -> u64 {
    // SAFETY: reads the control file's copy in shared memory.
    unsafe { pg_sys::GetSystemIdentifier() }
}

pub fn now() -> TimestampTz {
    // SAFETY: reads the clock.
    unsafe { pg_sys::GetCurrentTimestamp() }
}

pub fn statement_start() -> TimestampTz {
    // SAFETY: reads a global.
    unsafe { pg_sys::GetCurrentStatementStartTimestamp() }
}

pub fn time_since(then: TimestampTz) -> Duration {
    Duration::from_micros(now().saturating_sub(then).max(0) as u64)
}

/// # Safety
/// `T` is the structure of the statistics of `kind`.
unsafe fn entry<T: Copy>(kind: u32, object: Oid) -> Option<T> {
    // SAFETY: the reference keeps the entry allocated, and its lock keeps it from changing.
    unsafe {
        let (database, object) = (pg_sys::MyDatabaseId, ObjectId::from(object.to_u32()));
        let find = || pgstat_get_entry_ref(kind, database, object, false, std::ptr::null_mut());
        let shared = pg_sys::ffi::pg_guard_ffi_boundary(find).as_ref()?.shared.cast::<SharedEntry<T>>();
        pg_sys::LWLockAcquire(&raw mut (*shared).lock, pg_sys::LWLockMode::LW_SHARED);
        let statistics = (*shared).statistics;
        pg_sys::LWLockRelease(&raw mut (*shared).lock);
        Some(statistics)
    }
}
