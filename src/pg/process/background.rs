//! What a background worker needs of the server.

use crate::pg::errors::relay::relaying_errors;
use pgrx::bgworkers::{BackgroundWorkerBuilder, BgWorkerStartTime};
use pgrx::pg_sys::{self, Oid};
use std::ffi::{CStr, CString, c_int};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::{Duration, Instant};

unsafe extern "C" {
    fn die(signal: c_int);
    fn SignalHandlerForConfigReload(signal: c_int);
}

pub fn is_preloading() -> bool {
    // SAFETY: reads globals.
    unsafe { pg_sys::process_shared_preload_libraries_in_progress && !pg_sys::IsBinaryUpgrade }
}

pub fn is_standby() -> bool {
    // SAFETY: reads shared state.
    unsafe { pg_sys::RecoveryInProgress() }
}

/// A worker that starts at the library's function `entry`, on a hot standby too.
pub fn describe(name: &str, entry: &str) -> BackgroundWorkerBuilder {
    let worker = BackgroundWorkerBuilder::new(name).set_library("cardest").set_function(entry);
    worker.enable_spi_access().set_start_time(BgWorkerStartTime::ConsistentState)
}

/// Runs a worker for one database to its end. Returns false if the server has no slot for it.
pub fn run_to_end(worker: BackgroundWorkerBuilder, database: Oid) -> bool {
    let worker = worker.set_argument(Some(database.into())).set_notify_pid(std::process::id() as i32);
    let (mut worker, mut handle) = (Into::<pg_sys::BackgroundWorker>::into(&worker), std::ptr::null_mut());
    // SAFETY: the handle is set if the worker is registered, and is this process's to free.
    unsafe {
        let is_registered = pg_sys::RegisterDynamicBackgroundWorker(&mut worker, &mut handle);
        if is_registered {
            pg_sys::WaitForBackgroundWorkerShutdown(handle);
            pg_sys::pfree(handle.cast());
        }
        is_registered
    }
}

/// Starts this worker as the bootstrap superuser. Without a database it sees only the shared catalogs.
pub fn connect(database: Option<Oid>) {
    // What autovacuum overrides, so that no setting of the database keeps the work from being done.
    const SETTINGS: [(&CStr, &CStr); 5] = [
        (c"search_path", c""),
        (c"lock_timeout", c"0"),
        (c"default_transaction_isolation", c"read committed"),
        (c"default_transaction_read_only", c"off"),
        (c"synchronous_commit", c"local"),
    ];
    // SAFETY: the server's own handlers, which only set flags, then the usual start of a worker.
    unsafe {
        libc::signal(libc::SIGTERM, die as *const () as libc::sighandler_t);
        libc::signal(libc::SIGHUP, SignalHandlerForConfigReload as *const () as libc::sighandler_t);
        pg_sys::BackgroundWorkerUnblockSignals();
        pg_sys::BackgroundWorkerInitializeConnectionByOid(database.unwrap_or(Oid::INVALID), Oid::INVALID, 0);
        for (name, value) in SETTINGS {
            let (context, source) = (pg_sys::GucContext::PGC_SUSET, pg_sys::GucSource::PGC_S_OVERRIDE);
            pg_sys::SetConfigOption(name.as_ptr(), value.as_ptr(), context, source);
        }
    }
}

/// Runs `work` in a transaction that `pg_stat_activity` shows as `activity`. An error ends the worker.
pub fn transaction<T>(activity: &str, work: impl FnOnce() -> T) -> T {
    let activity = CString::new(activity).unwrap_or_default();
    // SAFETY: the sequence of worker_spi, in a connected worker outside any transaction.
    unsafe {
        pg_sys::SetCurrentStatementStartTimestamp();
        pg_sys::StartTransactionCommand();
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_RUNNING, activity.as_ptr());
        let result = relaying_errors(work);
        // One that was renewed in a subtransaction has gone with its rollback.
        if pg_sys::ActiveSnapshotSet() {
            pg_sys::PopActiveSnapshot();
        }
        pg_sys::CommitTransactionCommand();
        pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_IDLE, std::ptr::null());
        result
    }
}

/// Sleeps for `duration`, which is asked again whenever the configuration has been reloaded.
pub fn nap(duration: impl Fn() -> Duration) {
    let start = Instant::now();
    loop {
        reload_configuration();
        let Some(left) = duration().checked_sub(start.elapsed()) else { return };
        let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
        // SAFETY: waits on this process's own latch.
        unsafe {
            pg_sys::WaitLatch(
                pg_sys::MyLatch,
                events as i32,
                left.as_millis() as i64 + 1,
                pg_sys::PG_WAIT_EXTENSION,
            );
            pg_sys::ResetLatch(pg_sys::MyLatch);
        }
        pgrx::check_for_interrupts!();
    }
}

/// Takes up a reloaded configuration. Autovacuum does so within a transaction too.
pub fn reload_configuration() {
    // SAFETY: the flag is set by a signal handler, and by nothing else.
    unsafe {
        if (&raw const pg_sys::ConfigReloadPending).read_volatile() != 0 {
            (&raw mut pg_sys::ConfigReloadPending).write_volatile(0);
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
    }
}

pub struct Database {
    pub oid: Oid,
    /// False for templates, which must stay unused to be copied, and for those that refuse connections.
    pub is_in_service: bool,
}

pub fn databases() -> Vec<Database> {
    /// The connection limit of a database whose DROP was interrupted.
    const INVALID: i32 = -2;
    let (lock, none) = (pg_sys::AccessShareLock as i32, std::ptr::null_mut());
    let mut databases = Vec::new();
    // SAFETY: a scan of a shared catalog in a transaction, whose rows have this form.
    unsafe {
        let catalog = pg_sys::table_open(pg_sys::DatabaseRelationId, lock);
        let scan = pg_sys::systable_beginscan(catalog, Oid::INVALID, false, none, 0, none.cast());
        while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
            let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_database>(tuple);
            let is_in_service = row.datallowconn && !row.datistemplate && row.datconnlimit != INVALID;
            databases.push(Database { oid: row.oid, is_in_service });
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(catalog, lock);
    }
    databases
}

/// What this process's buffer accesses have cost so far, in the units of `vacuum_cost_limit`.
pub fn buffer_cost() -> i64 {
    // SAFETY: reads counters and settings.
    unsafe {
        let usage = pg_sys::pgBufferUsage;
        usage.shared_blks_hit * i64::from(pg_sys::VacuumCostPageHit)
            + usage.shared_blks_read * i64::from(pg_sys::VacuumCostPageMiss)
            + usage.shared_blks_dirtied * i64::from(pg_sys::VacuumCostPageDirty)
    }
}

/// How long autovacuum sleeps for each unit of cost.
pub fn delay_per_cost() -> Duration {
    let number = |name: &CStr| {
        // SAFETY: the server's own settings, whose text is read before the next call.
        unsafe { CStr::from_ptr(pg_sys::GetConfigOption(name.as_ptr(), false, false)) }
            .to_str()
            .ok()?
            .parse::<f64>()
            .ok()
    };
    let either = |specific, general| {
        number(specific).filter(|&value| value >= 0.0).or_else(|| number(general)).unwrap_or(0.0)
    };
    let milliseconds = either(c"autovacuum_vacuum_cost_delay", c"vacuum_cost_delay");
    let limit = either(c"autovacuum_vacuum_cost_limit", c"vacuum_cost_limit").max(1.0);
    Duration::from_secs_f64(milliseconds / 1000.0 / limit)
}

/// Has `undo` called if what the transaction has done so far is rolled back. It must not call the server.
pub fn on_rollback(undo: impl Fn() + Clone + UnwindSafe + RefUnwindSafe + 'static) {
    // SAFETY: reads the transaction's state.
    let current = unsafe { pg_sys::GetCurrentSubTransactionId() };
    pgrx::register_xact_callback(pgrx::PgXactCallbackEvent::Abort, undo.clone());
    // Subtransactions are numbered as they begin, so a later one holds nothing of this.
    pgrx::register_subxact_callback(pgrx::PgSubXactCallbackEvent::AbortSub, move |aborted, _| {
        if aborted <= current {
            undo();
        }
    });
}
