//! Whether another process waits for this one.

use pgrx::pg_sys::{self, LOCKTAG, Oid};

/// Whether a command waits for a lock that this transaction holds, or for its end, as `CREATE INDEX CONCURRENTLY`
/// does for every older snapshot.
pub fn is_transaction_awaited() -> bool {
    // SAFETY: shared memory that stays mapped. It is read without a lock, so the answer may be a moment old.
    // Whoever waits for a transaction moves its lock out of the fast path.
    unsafe {
        let all = &*pg_sys::ProcGlobal;
        let is_blocked = |position: usize| {
            let process = all.allProcs.add(position);
            let lock = (&raw const (*process).waitLock).read_volatile();
            let mode = (&raw const (*process).waitLockMode).read_volatile();
            !lock.is_null() && holds_conflicting(&(&raw const (*lock).tag).read_volatile(), mode)
        };
        !(&raw const (*pg_sys::MyProc).fpVXIDLock).read_volatile()
            || (0..all.allProcCount as usize).any(is_blocked)
    }
}

fn holds_conflicting(tag: &LOCKTAG, wanted: pg_sys::LOCKMODE) -> bool {
    // SAFETY: a look into this process's own table of locks, and into a constant one.
    let conflicts = |mode: i32| unsafe {
        #[cfg(any(feature = "pg15", feature = "pg16"))]
        let is_held = pg_sys::LockHeldByMe(tag, mode);
        #[cfg(not(any(feature = "pg15", feature = "pg16")))]
        let is_held = pg_sys::LockHeldByMe(tag, mode, false);
        is_held && pg_sys::DoLockModesConflict(mode, wanted)
    };
    (1..=pg_sys::AccessExclusiveLock as i32).any(conflicts)
}

/// Whether a command wants this database to be unused, to drop, rename or copy it. It needs a transaction.
pub fn is_database_awaited() -> bool {
    let probe = pg_sys::RowExclusiveLock as i32;
    // SAFETY: tries the lock that a new connection takes, and releases it.
    unsafe {
        let tag = LOCKTAG {
            locktag_field1: Oid::INVALID.to_u32(),
            locktag_field2: pg_sys::DatabaseRelationId.to_u32(),
            locktag_field3: pg_sys::MyDatabaseId.to_u32(),
            locktag_field4: 0,
            locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        };
        let is_free =
            pg_sys::LockAcquire(&tag, probe, false, true) != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL;
        if is_free {
            pg_sys::LockRelease(&tag, probe, false);
        }
        !is_free
    }
}
