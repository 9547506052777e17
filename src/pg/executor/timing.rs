//! Times the executions of marked plans.
//!
//! A statement that fails never reaches `ExecutorEnd`, but its executor's memory is released all the same. So the time
//! is taken then, however the statement has ended.

use crate::pg::errors::guard::at_boundary;
use crate::pg::planner::plan_mark;
use crate::pg::planner::statement_hooks::is_explaining;
use pgrx::pg_sys::{self, QueryDesc};
use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

pub trait Timekeeper {
    type Mark: bytemuck::Pod;

    /// The mark of a cached plan's later executions.
    fn once_run(mark: Self::Mark) -> Self::Mark;
    fn after_execution(mark: Self::Mark, time: Duration, is_finished: bool);
}

/// It lies in the executor's memory, as the timer does.
struct Execution<M> {
    callback: pg_sys::MemoryContextCallback,
    timer: *mut pg_sys::Instrumentation,
    start: Instant,
    mark: M,
}

static EARLIER: OnceLock<pg_sys::ExecutorStart_hook_type> = OnceLock::new();

// An error may jump over the frame that calls it, which therefore holds nothing with a destructor.
unsafe extern "C-unwind" {
    fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
}

/// The marks must be those that the planner's observer attaches.
pub fn install<T: Timekeeper>() {
    // SAFETY: called once, when the library is loaded.
    EARLIER.get_or_init(|| unsafe { (&raw mut pg_sys::ExecutorStart_hook).replace(Some(start_hook::<T>)) });
}

pub(super) fn duration(time: pg_sys::instr_time) -> Duration {
    #[cfg(feature = "pg15")]
    return Duration::new(time.tv_sec as u64, time.tv_nsec as u32);
    #[cfg(not(feature = "pg15"))]
    return Duration::from_nanos(time.ticks as u64);
}

unsafe extern "C-unwind" fn start_hook<T: Timekeeper>(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: the executor's arguments. Other modules share the timer, and some read its other counts.
    unsafe {
        EARLIER.get().copied().flatten().unwrap_or(standard_ExecutorStart)(query, flags);
        let is_run = flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 && !is_explaining();
        let Some(mark) = plan_mark::take((*query).plannedstmt, T::once_run).filter(|_| is_run) else {
            return;
        };
        at_boundary(|| {
            let memory = (*(*query).estate).es_query_cxt;
            let outer = pg_sys::MemoryContextSwitchTo(memory);
            if (*query).totaltime.is_null() {
                (*query).totaltime =
                    pg_sys::InstrAlloc(1, pg_sys::InstrumentOption::INSTRUMENT_ALL as c_int, false);
            }
            let execution = pg_sys::palloc(size_of::<Execution<T::Mark>>()).cast::<Execution<T::Mark>>();
            let callback = pg_sys::MemoryContextCallback {
                func: Some(ended::<T>),
                arg: execution.cast(),
                ..Default::default()
            };
            execution.write(Execution { callback, timer: (*query).totaltime, start: Instant::now(), mark });
            pg_sys::MemoryContextRegisterResetCallback(memory, &raw mut (*execution).callback);
            pg_sys::MemoryContextSwitchTo(outer);
        });
    }
}

unsafe extern "C-unwind" fn ended<T: Timekeeper>(execution: *mut c_void) {
    // SAFETY: the argument of `start_hook`. The memory is freed only after its callbacks, and ending a timer's loop twice
    // is harmless.
    unsafe {
        let Execution { timer, start, mark, .. } = execution.cast::<Execution<T::Mark>>().read();
        at_boundary(|| {
            // Only an error leaves the timer running.
            if !duration((*timer).starttime).is_zero() {
                return T::after_execution(mark, start.elapsed(), false);
            }
            pg_sys::InstrEndLoop(timer);
            if (*timer).nloops > 0.0 {
                T::after_execution(mark, Duration::from_secs_f64((*timer).total), true);
            }
        });
    }
}
