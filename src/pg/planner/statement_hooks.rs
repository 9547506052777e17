//! The hook around the planning of a whole statement.
//!
//! An error may jump over its frames, which therefore hold nothing with a destructor.

use super::finished_plan::FinishedPlan;
use super::{foreign_code, plan_mark};
use crate::pg::errors::guard::at_boundary;
use crate::pg::nodes::query::Query;
use crate::pg::nodes::source_text::SourceText;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::{self, CommandTag, ErrorContextCallback, PlannedStmt};
use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

/// A statement on its way into the planner.
#[derive(Clone, Copy)]
pub struct Incoming {
    pub query: Query,
    pub text: SourceText,
    /// Its identifier in `pg_stat_statements`, or zero if none is computed.
    pub id: i64,
    pub has_parameter_values: bool,
}

#[derive(Clone, Copy)]
pub struct Planned {
    pub plan: FinishedPlan,
    /// As it was before any correction of the finished plan.
    pub cost: f64,
    pub time: Duration,
}

pub trait Observer {
    /// What `restore` needs. Plannings nest.
    type Earlier: Copy;
    type Mark: bytemuck::Pod;

    /// Also returns whether a second plan may be wanted.
    fn before_planning(statement: Incoming) -> (Self::Earlier, bool);
    /// The innermost planning is being cancelled, after this long. It may be told more than once.
    fn after_cancel(time: Duration);
    fn begins_second_plan() -> bool;
    fn prefers_second_plan(first: Planned, second: Planned) -> bool;
    fn is_marked() -> bool;
    /// With the tag under which the plan can be dropped from caches.
    fn mark(statement: Incoming, planned: Planned) -> Option<(Self::Mark, u32)>;
    fn restore(earlier: Self::Earlier);
}

static EARLIER: OnceLock<pg_sys::planner_hook_type> = OnceLock::new();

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
    fn copyObjectImpl(node: *const c_void) -> *mut c_void;
    fn geterrcode() -> c_int;
}

pub fn install<O: Observer>() {
    foreign_code::install();
    // SAFETY: called once, when the library is loaded.
    EARLIER.get_or_init(|| unsafe { (&raw mut pg_sys::planner_hook).replace(Some(planner_hook::<O>)) });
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

pub fn is_running_extension_script() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::creating_extension }
}

/// Whether the client's statement is an EXPLAIN.
pub fn is_explaining() -> bool {
    // SAFETY: the portal that is running, if any.
    unsafe { pg_sys::ActivePortal.as_ref() }
        .is_some_and(|portal| portal.commandTag == CommandTag::CMDTAG_EXPLAIN)
}

/// The query of a command that fills a table goes by the identifier of that command.
fn identifier(query: Query, text: *const c_char) -> i64 {
    use CommandTag::*;
    let fills_table = |portal: &pg_sys::PortalData| {
        [
            CMDTAG_CREATE_TABLE_AS,
            CMDTAG_SELECT_INTO,
            CMDTAG_CREATE_MATERIALIZED_VIEW,
            CMDTAG_REFRESH_MATERIALIZED_VIEW,
        ]
        .contains(&portal.commandTag)
            && portal.sourceText == text
    };
    // SAFETY: the portal that is running, if any, and this process's own status.
    let id = unsafe {
        if pg_sys::ActivePortal.as_ref().is_some_and(fills_table) {
            pg_sys::pgstat_get_my_query_id()
        } else {
            query.queryId
        }
    };
    i64::from_ne_bytes(id.to_ne_bytes())
}

/// The server calls it for each message that it raises. A cancel is served only where no lightweight lock is held.
unsafe extern "C-unwind" fn note_cancel<O: Observer>(start: *mut c_void) {
    // SAFETY: the argument of `planner_hook`, whose frame is still there.
    unsafe {
        if geterrcode() == PgSqlErrorCode::ERRCODE_QUERY_CANCELED as c_int {
            O::after_cancel((*start.cast::<Instant>()).elapsed());
        }
    }
}

unsafe extern "C-unwind" fn planner_hook<O: Observer>(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: the planner's arguments, passed on unchanged or as a deep copy, and its results.
    unsafe {
        let planner = EARLIER.get().copied().flatten().unwrap_or(standard_planner);
        let plan = |query| {
            CORRECTION.set(None);
            let start = Instant::now();
            let mut plan = FinishedPlan(planner(query, text, options, parameters));
            let cost = (*plan.0).planTree.as_ref().map_or(0.0, |top| top.total_cost);
            if let Some(correct) = CORRECTION.take() {
                at_boundary(|| correct(&mut plan));
            }
            Planned { plan, cost, time: start.elapsed() }
        };
        let Some(handle) = Query::new(query) else { return planner(query, text, options, parameters) };
        let statement = Incoming {
            query: handle,
            text: SourceText::new(text, handle),
            id: identifier(handle, text),
            has_parameter_values: !parameters.is_null(),
        };
        let (earlier, may_plan_twice) = O::before_planning(statement);
        // The planner rewrites its input.
        let copy = may_plan_twice.then(|| copyObjectImpl(query.cast()));
        let (mut start, previous) = (Instant::now(), pg_sys::error_context_stack);
        let mut frame =
            ErrorContextCallback { previous, callback: Some(note_cancel::<O>), arg: (&raw mut start).cast() };
        pg_sys::error_context_stack = &raw mut frame;
        let mut planned = plan(query);
        if let Some(copy) = copy.filter(|_| O::begins_second_plan()) {
            let second = plan(copy.cast());
            at_boundary(|| {
                if O::prefers_second_plan(planned, second) {
                    planned = second;
                }
            });
        }
        pg_sys::error_context_stack = previous;
        if O::is_marked() {
            at_boundary(|| {
                if let Some((mark, tag)) = O::mark(statement, planned) {
                    plan_mark::attach(planned.plan.0, &mark, tag);
                }
            });
        }
        O::restore(earlier);
        planned.plan.0
    }
}
