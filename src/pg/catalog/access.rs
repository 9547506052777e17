//! Who may read and analyze what, and acting as another role.

use super::syscache::CachedRow;
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

const GRANTED: pg_sys::AclResult::Type = pg_sys::AclResult::ACLCHECK_OK;

pub fn current_role() -> Oid {
    // SAFETY: reads a global.
    unsafe { pg_sys::GetUserId() }
}

pub fn is_superuser() -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::superuser() }
}

/// The columns of a table that the current role may read in every row.
#[derive(Clone, Copy)]
pub enum ReadAccess {
    All,
    SomeColumnsOf(Oid),
}

impl ReadAccess {
    /// `None` if row-level security hides rows from the role. The rights of a view's owner do not count,
    /// since an estimate would tell of rows that the view hides.
    pub fn of(table: Oid) -> Option<Self> {
        // SAFETY: a catalog lookup of a locked table.
        let security = unsafe { pg_sys::check_enable_rls(table, Oid::INVALID, true) };
        (security != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32).then(|| Self::in_visible_rows(table))
    }

    /// The columns that the role may read in the rows that its policies show it.
    pub fn in_visible_rows(table: Oid) -> Self {
        // SAFETY: a catalog lookup of a locked table.
        let rights = unsafe { pg_sys::pg_class_aclcheck(table, current_role(), pg_sys::ACL_SELECT as _) };
        if rights == GRANTED { Self::All } else { Self::SomeColumnsOf(table) }
    }

    pub fn allows(self, column: i16) -> bool {
        match self {
            Self::All => true,
            Self::SomeColumnsOf(table) => {
                let (select, mut is_missing) = (pg_sys::ACL_SELECT as _, false);
                // SAFETY: a catalog lookup that tolerates dropped and unknown columns.
                unsafe {
                    pg_sys::pg_attribute_aclcheck_ext(table, column, current_role(), select, &mut is_missing)
                        == GRANTED
                }
            }
        }
    }
}

/// Whether the current role owns the table or the database, as ANALYZE requires. False for a table that
/// has just been dropped.
pub fn may_analyze(table: Oid) -> bool {
    // SAFETY: the cache's own key and form.
    let owner = unsafe {
        CachedRow::find(pg_sys::SysCacheIdentifier::RELOID, &[table.into()])
            .map(|row| row.form::<pg_sys::FormData_pg_class>().relowner)
    };
    owner.is_some_and(|owner| owns_database() || has_rights_of(owner))
}

pub fn owns_database() -> bool {
    has_rights_of(pg_sys::ROLE_PG_DATABASE_OWNER.into())
}

pub fn has_rights_of(role: Oid) -> bool {
    // SAFETY: catalog lookups that tolerate any OID.
    unsafe { pg_sys::has_privs_of_role(current_role(), role) }
}

/// Runs `work` as `role`, with restricted operations and a safe search path, as maintenance commands do.
/// After an error, the rollback restores the role and the settings.
pub fn as_role<T>(role: Oid, work: impl FnOnce() -> T) -> T {
    let caller = become_role(role);
    let result = work();
    return_to(caller);
    result
}

/// Returns the caller's role, security context and level of settings.
fn become_role(role: Oid) -> (Oid, i32, i32) {
    // A policy is to fail a query and not hide rows from it, and none of ours is worth compiling or estimating.
    const SETTINGS: [(&CStr, &CStr); 4] = [
        (c"search_path", c"pg_catalog, pg_temp"),
        (c"row_security", c"off"),
        (c"jit", c"off"),
        (c"cardest.enabled", c"off"),
    ];
    let (mut caller, mut context) = (Oid::INVALID, 0);
    // SAFETY: the sequence of do_analyze_rel.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut caller, &mut context);
        pg_sys::SetUserIdAndSecContext(role, context | pg_sys::SECURITY_RESTRICTED_OPERATION as i32);
        let level = pg_sys::NewGUCNestLevel();
        let (who, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
        for (name, value) in SETTINGS {
            let action = pg_sys::GucAction::GUC_ACTION_SAVE;
            pg_sys::set_config_option(name.as_ptr(), value.as_ptr(), who, source, action, true, 0, false);
        }
        (caller, context, level)
    }
}

fn return_to((caller, context, level): (Oid, i32, i32)) {
    // SAFETY: what `become_role` has returned.
    unsafe {
        pg_sys::AtEOXact_GUC(false, level);
        pg_sys::SetUserIdAndSecContext(caller, context);
    }
}

/// Raises the usual error in a read-only transaction, on a standby and in a parallel operation.
pub fn require_writable(command: &CStr) {
    // SAFETY: both only check state.
    unsafe {
        pg_sys::PreventCommandIfReadOnly(command.as_ptr());
        pg_sys::PreventCommandIfParallelMode(command.as_ptr());
    }
}
