//! A hash of a statement that its constants and the OIDs of its tables do not enter.
//!
//! PostgreSQL's query id will not do: it may be switched off, is zero for REFRESH, and changes when a table is rebuilt.
//! Every statement is walked, so the server is called without pgrx's guard. An error may therefore jump over these
//! frames, which hold nothing with a destructor.

use super::query::Query;
use cardest_core::util::hash::{hash_bytes, mix};
use pgrx::pg_sys::{self, Datum, Node, NodeTag, Oid, SysCacheIdentifier};
use std::ffi::{CStr, c_int, c_void};

/// `internal` and `c`, which only a superuser can write in.
const COMPILED_LANGUAGES: [u32; 2] = [12, 13];

type Walker = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> bool;
type Checker = unsafe extern "C-unwind" fn(Oid, *mut c_void) -> bool;

unsafe extern "C-unwind" {
    #[cfg_attr(not(feature = "pg15"), link_name = "query_tree_walker_impl")]
    fn query_tree_walker(query: *mut Node, walker: Walker, context: *mut c_void, flags: c_int) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_walker_impl")]
    fn expression_tree_walker(node: *mut Node, walker: Walker, context: *mut c_void) -> bool;
    fn check_functions_in_node(node: *mut Node, checker: Checker, context: *mut c_void) -> bool;
    fn SearchSysCache1(cache: c_int, key: Datum) -> pg_sys::HeapTuple;
    fn ReleaseSysCache(row: pg_sys::HeapTuple);
    fn stack_is_too_deep() -> bool;
}

#[derive(Clone, Copy, Default)]
pub struct Fingerprint {
    pub hash: u64,
    pub has_parameters: bool,
    /// Whether planning it may run a user's function, or ask a foreign server.
    pub has_foreign_code: bool,
}

impl Fingerprint {
    pub fn of(query: Query) -> Self {
        let mut found = Self::default();
        // SAFETY: an analyzed query, and the context that the walker expects.
        unsafe { walk(query.as_ptr().cast(), (&raw mut found).cast()) };
        found
    }

    fn add(&mut self, values: &[u64]) {
        self.hash = values.iter().fold(self.hash, |hash, &value| mix(hash ^ value));
    }
}

/// # Safety
/// `T` is the form of the rows of `cache`, whose key is an OID.
unsafe fn look_up<T>(cache: SysCacheIdentifier::Type, oid: Oid, look: impl FnOnce(&T)) {
    // SAFETY: the caller's promise. The values follow the row's header.
    unsafe {
        if let Some(row) = SearchSysCache1(cache as c_int, oid.into()).as_mut() {
            look(&*row.t_data.byte_add((*row.t_data).t_hoff.into()).cast());
            ReleaseSysCache(row);
        }
    }
}

/// # Safety
/// No frame between the caller and the server's own has a destructor.
pub(in crate::pg) unsafe fn is_users_function(function: Oid) -> bool {
    let mut is_users = false;
    if function.to_u32() >= pg_sys::FirstNormalObjectId {
        // SAFETY: the form of that cache.
        unsafe {
            look_up(SysCacheIdentifier::PROCOID, function, |row: &pg_sys::FormData_pg_proc| {
                is_users = !COMPILED_LANGUAGES.contains(&row.prolang.to_u32());
            })
        }
    }
    is_users
}

unsafe extern "C-unwind" fn note_function(function: Oid, context: *mut c_void) -> bool {
    // SAFETY: the context of `walk`.
    unsafe {
        let found = &mut *context.cast::<Fingerprint>();
        found.add(&[function.to_u32().into()]);
        found.has_foreign_code |= is_users_function(function);
    }
    false
}

unsafe extern "C-unwind" fn walk(node: *mut Node, context: *mut c_void) -> bool {
    // SAFETY: each tag names the struct, and the context is that of `Fingerprint::of`. No reference to it is used again
    // after the context has been passed on.
    unsafe {
        let Some(tag) = node.as_ref().map(|node| node.type_) else { return false };
        let found = &mut *context.cast::<Fingerprint>();
        let mut add = |values: &[u64]| found.add(values);
        match tag {
            NodeTag::T_Const => return false,
            NodeTag::T_Param => {
                found.has_parameters |=
                    (*node.cast::<pg_sys::Param>()).paramkind == pg_sys::ParamKind::PARAM_EXTERN;
                return false;
            }
            NodeTag::T_Var => {
                let var = &*node.cast::<pg_sys::Var>();
                add(&[var.varno as u64, var.varattno as u64, var.varlevelsup.into()]);
                return false;
            }
            // The planner will serve the interrupt, or fail on the stack. What is left unseen may hold any code.
            _ if stack_is_too_deep() || (&raw const pg_sys::QueryCancelPending).read_volatile() != 0 => {
                found.has_foreign_code = true;
                return true;
            }
            // Lists and casts leave no trace, so that a list of constants may have any length.
            NodeTag::T_List | NodeTag::T_RelabelType => {}
            NodeTag::T_FuncExpr
                if (*node.cast::<pg_sys::FuncExpr>()).funcformat
                    != pg_sys::CoercionForm::COERCE_EXPLICIT_CALL
                    && (*node.cast::<pg_sys::FuncExpr>()).funcid.to_u32() < pg_sys::FirstNormalObjectId => {}
            NodeTag::T_Query => {
                let query = &*node.cast::<pg_sys::Query>();
                let clauses =
                    [query.limitCount.is_null(), query.distinctClause.is_null(), query.rowMarks.is_null()];
                add(&[query.commandType.into()]);
                add(&clauses.map(u64::from));
                let flags = pg_sys::QTW_EXAMINE_RTES_BEFORE | pg_sys::QTW_EXAMINE_SORTGROUP;
                return query_tree_walker(node, walk, context, flags as c_int);
            }
            NodeTag::T_RangeTblEntry => {
                let entry = &*node.cast::<pg_sys::RangeTblEntry>();
                if entry.rtekind == pg_sys::RTEKind::RTE_RELATION {
                    look_up(SysCacheIdentifier::RELOID, entry.relid, |row: &pg_sys::FormData_pg_class| {
                        // Each connection has a schema of its own for temporary tables.
                        let is_temporary = row.relpersistence as u8 == pg_sys::RELPERSISTENCE_TEMP;
                        let schema = if is_temporary { 0 } else { row.relnamespace.to_u32() };
                        add(&[
                            schema.into(),
                            hash_bytes(CStr::from_ptr(row.relname.data.as_ptr()).to_bytes()),
                        ]);
                    });
                    found.has_foreign_code |= entry.relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE;
                }
                return false;
            }
            NodeTag::T_SortGroupClause => {
                let key = &*node.cast::<pg_sys::SortGroupClause>();
                add(&[key.tleSortGroupRef.into(), key.sortop.to_u32().into()]);
            }
            NodeTag::T_TargetEntry => add(&[(*node.cast::<pg_sys::TargetEntry>()).ressortgroupref.into()]),
            NodeTag::T_JoinExpr => add(&[tag as u64, (*node.cast::<pg_sys::JoinExpr>()).jointype.into()]),
            NodeTag::T_BoolExpr => add(&[tag as u64, (*node.cast::<pg_sys::BoolExpr>()).boolop.into()]),
            NodeTag::T_SubLink => add(&[tag as u64, (*node.cast::<pg_sys::SubLink>()).subLinkType.into()]),
            NodeTag::T_NullTest => add(&[tag as u64, (*node.cast::<pg_sys::NullTest>()).nulltesttype.into()]),
            _ => {
                add(&[tag as u64]);
                check_functions_in_node(node, note_function, context);
            }
        }
        expression_tree_walker(node, walk, context)
    }
}
