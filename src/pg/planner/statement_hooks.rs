//! The hooks around the planning and the execution of a whole statement.
//!
//! An error may jump over their frames, which therefore hold nothing with a destructor.

use super::finished_plan::FinishedPlan;
use crate::pg::errors::guard::at_boundary;
use crate::pg::nodes::handles::cells;
use crate::pg::nodes::query::Query;
use pgrx::pg_sys::{self, PlannedStmt, QueryDesc};
use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

/// A plan's mark travels as its dependency on a catalog cache that does not exist, since those are copied with it.
const MARK: c_int = -0xca4d;

/// `query` is the statement's identifier, or zero if none is computed.
pub trait Observer {
    /// What `after_planning` must restore. Plannings nest.
    type Earlier: Copy;

    fn before_planning(query: i64, statement: Option<Query>) -> Self::Earlier;
    /// Returns a mark, if the plan's executions are to be timed.
    fn after_planning(query: i64, earlier: Self::Earlier, start: Instant) -> Option<u32>;
    fn after_execution(query: i64, mark: u32, time: Duration);
}

struct Earlier {
    planner: pg_sys::planner_hook_type,
    start: pg_sys::ExecutorStart_hook_type,
    end: pg_sys::ExecutorEnd_hook_type,
}

static EARLIER: OnceLock<Earlier> = OnceLock::new();

thread_local! {
    static CORRECTION: Cell<Option<fn(&mut FinishedPlan)>> = const { Cell::new(None) };
}

unsafe extern "C-unwind" {
    fn standard_planner(
        query: *mut pg_sys::Query,
        text: *const c_char,
        options: c_int,
        parameters: pg_sys::ParamListInfo,
    ) -> *mut PlannedStmt;
    fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    fn standard_ExecutorEnd(query: *mut QueryDesc);
}

pub fn install<O: Observer>() {
    // SAFETY: called once, when the library is loaded.
    EARLIER.get_or_init(|| unsafe {
        Earlier {
            planner: (&raw mut pg_sys::planner_hook).replace(Some(planner_hook::<O>)),
            start: (&raw mut pg_sys::ExecutorStart_hook).replace(Some(start_hook)),
            end: (&raw mut pg_sys::ExecutorEnd_hook).replace(Some(end_hook::<O>)),
        }
    });
}

/// Has `correct` change the plan whose top query level has just got its final paths, once the planner has returned it.
pub fn correct_finished_plan(correct: fn(&mut FinishedPlan)) {
    CORRECTION.set(Some(correct));
}

/// The server runs nothing else in this security context.
pub fn is_checking_foreign_key() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::InNoForceRLSOperation() }
}

/// Whether the client's statement is an EXPLAIN.
pub fn is_explaining() -> bool {
    // SAFETY: the portal that is running, if any.
    unsafe { pg_sys::ActivePortal.as_ref() }
        .is_some_and(|portal| portal.commandTag == pg_sys::CommandTag::CMDTAG_EXPLAIN)
}

unsafe extern "C-unwind" fn planner_hook<O: Observer>(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut PlannedStmt {
    CORRECTION.set(None);
    // SAFETY: the planner's arguments, passed on unchanged, and its result.
    unsafe {
        let id = i64::from_ne_bytes((*query).queryId.to_ne_bytes());
        let (earlier, start) = (O::before_planning(id, Query::new(query)), Instant::now());
        let planner = EARLIER.get().and_then(|hooks| hooks.planner).unwrap_or(standard_planner);
        let planned = planner(query, text, options, parameters);
        if let Some(correct) = CORRECTION.take() {
            at_boundary(|| correct(&mut FinishedPlan(planned)));
        }
        if let Some(mark) = O::after_planning(id, earlier, start) {
            at_boundary(|| {
                let item = pg_sys::palloc(size_of::<pg_sys::PlanInvalItem>()).cast::<pg_sys::PlanInvalItem>();
                item.write(pg_sys::PlanInvalItem {
                    type_: pg_sys::NodeTag::T_PlanInvalItem,
                    cacheId: MARK,
                    hashValue: mark,
                });
                (*planned).invalItems = pg_sys::lcons(item.cast(), (*planned).invalItems);
            });
        }
        planned
    }
}

/// # Safety
/// `query` is the executor's.
unsafe fn mark_of(query: *mut QueryDesc) -> Option<u32> {
    // SAFETY: the caller's promise, and the type of that list's elements.
    let first = unsafe {
        &*cells((*(*query).plannedstmt).invalItems).first()?.ptr_value.cast::<pg_sys::PlanInvalItem>()
    };
    (first.cacheId == MARK).then_some(first.hashValue)
}

unsafe extern "C-unwind" fn start_hook(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: the executor's arguments. Other modules share the timer, and some read its other counts.
    unsafe {
        EARLIER.get().and_then(|hooks| hooks.start).unwrap_or(standard_ExecutorStart)(query, flags);
        if mark_of(query).is_some() && (*query).totaltime.is_null() {
            at_boundary(|| {
                let outer = pg_sys::MemoryContextSwitchTo((*(*query).estate).es_query_cxt);
                (*query).totaltime =
                    pg_sys::InstrAlloc(1, pg_sys::InstrumentOption::INSTRUMENT_ALL as c_int, false);
                pg_sys::MemoryContextSwitchTo(outer);
            });
        }
    }
}

unsafe extern "C-unwind" fn end_hook<O: Observer>(query: *mut QueryDesc) {
    // SAFETY: the executor's argument. Ending a timer's loop twice is harmless.
    unsafe {
        if let (Some(mark), Some(timer)) = (mark_of(query), (*query).totaltime.as_mut())
            && (*(*query).estate).es_top_eflags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0
        {
            at_boundary(|| {
                pg_sys::InstrEndLoop(timer);
                let id = i64::from_ne_bytes((*(*query).plannedstmt).queryId.to_ne_bytes());
                O::after_execution(id, mark, Duration::from_secs_f64(timer.total));
            });
        }
        EARLIER.get().and_then(|hooks| hooks.end).unwrap_or(standard_ExecutorEnd)(query);
    }
}
