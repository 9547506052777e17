//! `EXPLAIN (CARDEST)`, for which PostgreSQL 18 has hooks.

use crate::pg::errors::relay::relaying_errors;
use crate::pg::executor::statement::PlanNode;
use crate::pg::nodes::query::Query;
use pgrx::pg_guard;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, ExplainState};
use std::ffi::{CStr, CString, c_char, c_int};
use std::sync::OnceLock;

pub enum Property {
    Rows(f64),
    Text(Vec<u8>),
}

/// A query, and the work that plans it.
pub type Planned<'a> = (Query, &'a dyn Fn());

pub struct Explainer {
    /// Gets a copy of the query and what plans that, then the query itself and what explains it.
    pub around: fn(Planned, Planned),
    pub describe: fn(&PlanNode) -> Vec<(&'static CStr, Property)>,
}

struct Installed {
    explainer: Explainer,
    id: c_int,
    earlier_query: pg_sys::ExplainOneQuery_hook_type,
    earlier_node: pg_sys::explain_per_node_hook_type,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

// An error may jump over the frame that calls it, which therefore holds nothing with a destructor.
unsafe extern "C-unwind" {
    fn standard_ExplainOneQuery(
        query: *mut pg_sys::Query,
        options: c_int,
        into: *mut pg_sys::IntoClause,
        state: *mut ExplainState,
        text: *const c_char,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
    );
}

pub fn install(explainer: Explainer) {
    // SAFETY: called once, when the library is loaded.
    INSTALLED.get_or_init(|| unsafe {
        pg_sys::RegisterExtensionExplainOption(c"cardest".as_ptr(), Some(take_option));
        Installed {
            explainer,
            id: pg_sys::GetExplainExtensionId(c"cardest".as_ptr()),
            earlier_query: (&raw mut pg_sys::ExplainOneQuery_hook).replace(Some(query_hook)),
            earlier_node: (&raw mut pg_sys::explain_per_node_hook).replace(Some(node_hook)),
        }
    });
}

#[pg_guard]
unsafe extern "C-unwind" fn take_option(
    state: *mut ExplainState,
    option: *mut pg_sys::DefElem,
    _parser: *mut pg_sys::ParseState,
) {
    // SAFETY: the server's arguments. Our state is any pointer but null if the option is on.
    INSTALLED.get().inspect(|installed| unsafe {
        let mark = if pg_sys::defGetBoolean(option) { state.cast() } else { std::ptr::null_mut() };
        pg_sys::SetExplainExtensionState(state, installed.id, mark);
    });
}

unsafe extern "C-unwind" fn query_hook(
    query: *mut pg_sys::Query,
    options: c_int,
    into: *mut pg_sys::IntoClause,
    state: *mut ExplainState,
    text: *const c_char,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
) {
    let Some(installed) = INSTALLED.get() else { return };
    let earlier = installed.earlier_query.unwrap_or(standard_ExplainOneQuery);
    // SAFETY: the server's arguments, passed on unchanged, and a deep copy of the query.
    unsafe {
        let explain = || earlier(query, options, into, state, text, parameters, environment);
        if pg_sys::GetExplainExtensionState(state, installed.id).is_null() {
            return explain();
        }
        pg_sys::panic::pgrx_extern_c_guard(|| {
            relaying_errors(|| {
                let [copy, original] = [pg_sys::copyObjectImpl(query.cast()).cast(), query]
                    .map(|statement| Query::new(statement).expect("a query"));
                let plan = || {
                    pg_sys::pg_plan_query(copy.as_ptr(), text, options, parameters);
                };
                (installed.explainer.around)((copy, &plan), (original, &|| pg_guard_ffi_boundary(explain)));
            })
        });
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn node_hook(
    node: *mut pg_sys::PlanState,
    ancestors: *mut pg_sys::List,
    relationship: *const c_char,
    name: *const c_char,
    state: *mut ExplainState,
) {
    let Some(installed) = INSTALLED.get() else { return };
    // SAFETY: the server's arguments, of a running executor.
    unsafe {
        if let Some(earlier) = installed.earlier_node {
            pg_guard_ffi_boundary(|| earlier(node, ancestors, relationship, name, state));
        }
        if pg_sys::GetExplainExtensionState(state, installed.id).is_null() {
            return;
        }
        for (label, property) in (installed.explainer.describe)(&PlanNode::of(node)) {
            match property {
                Property::Rows(rows) => {
                    pg_sys::ExplainPropertyFloat(label.as_ptr(), std::ptr::null(), rows, 0, state)
                }
                Property::Text(text) => pg_sys::ExplainPropertyText(
                    label.as_ptr(),
                    CString::new(text).unwrap_or_default().as_ptr(),
                    state,
                ),
            }
        }
    }
}
