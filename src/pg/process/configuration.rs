//! The kinds of settings that pgrx does not offer, and the server's own.

use pgrx::pg_sys;
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, CString, c_char, c_void};
use std::ptr::{null, null_mut};
use std::sync::OnceLock;

/// Defines a setting whose value is the index of one of `choices`, the first by default. A change of one that
/// `is_administrative` takes a superuser, and drops cached plans.
pub fn define_choice<'a>(
    name: &'static CStr,
    description: &'static CStr,
    choices: impl Iterator<Item = &'a str>,
    value: &'static Cell<i32>,
    is_administrative: bool,
) {
    #[pgrx::pg_guard]
    unsafe extern "C-unwind" fn assign(_new: i32, _extra: *mut c_void) {
        plan_anew(false);
    }
    let entry = |(val, choice)| pg_sys::config_enum_entry {
        name: CString::new(choice).unwrap_or_default().into_raw(),
        val,
        hidden: false,
    };
    let entries: Vec<_> =
        (0..).zip(choices).map(entry).chain([pg_sys::config_enum_entry::default()]).collect();
    let entries = entries.leak().as_ptr();
    let context =
        if is_administrative { pg_sys::GucContext::PGC_SUSET } else { pg_sys::GucContext::PGC_USERSET };
    // SAFETY: all pointers are static, and the entries end with an empty one.
    unsafe {
        pg_sys::DefineCustomEnumVariable(
            name.as_ptr(),
            description.as_ptr(),
            null(),
            value.as_ptr(),
            0,
            entries,
            context,
            0,
            None,
            is_administrative.then_some(assign),
            None,
        )
    }
}

static SUBSET_CHOICES: OnceLock<Vec<&'static str>> = OnceLock::new();
static mut SUBSET_TEXT: *mut c_char = null_mut();

/// Defines the one setting whose value is a comma-separated list of some of `choices`.
pub fn define_subset(name: &'static CStr, description: &'static CStr, choices: Vec<&'static str>) {
    SUBSET_CHOICES.get_or_init(|| choices);
    let (text, context, flags) =
        (&raw mut SUBSET_TEXT, pg_sys::GucContext::PGC_USERSET, pg_sys::GUC_LIST_INPUT as i32);
    // SAFETY: all pointers are static.
    unsafe {
        pg_sys::DefineCustomStringVariable(
            name.as_ptr(),
            description.as_ptr(),
            null(),
            text,
            c"".as_ptr(),
            context,
            flags,
            Some(check_subset),
            None,
            None,
        )
    }
}

/// One bit for each choice that is listed.
pub fn subset() -> u32 {
    // SAFETY: the server keeps the variable null or pointing to a string.
    unsafe { parse_subset(SUBSET_TEXT) }.unwrap_or(0)
}

/// # Safety
/// `text` is null or a string.
unsafe fn parse_subset(text: *const c_char) -> Option<u32> {
    let position =
        |word: &str| SUBSET_CHOICES.get()?.iter().position(|choice| choice.eq_ignore_ascii_case(word));
    // SAFETY: the caller's promise.
    unsafe { words(text) }?.try_fold(0, |bits, word| Some(bits | 1 << position(word)?))
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn check_subset(
    text: *mut *mut c_char,
    _extra: *mut *mut c_void,
    _source: pg_sys::GucSource::Type,
) -> bool {
    // SAFETY: the server passes the proposed value, and takes over the hint, which is in its own memory.
    unsafe {
        let is_valid = parse_subset(*text).is_some();
        if !is_valid {
            let hint = format!(
                "Available values: {}.",
                SUBSET_CHOICES.get().map(|choices| choices.join(", ")).unwrap_or_default()
            );
            pg_sys::GUC_check_errhint_string =
                pg_sys::pstrdup(CString::new(hint).unwrap_or_default().as_ptr());
        }
        is_valid
    }
}

thread_local! {
    static QUERY_IDS: RefCell<Vec<i64>> = const { RefCell::new(Vec::new()) };
}
static mut QUERY_IDS_TEXT: *mut c_char = null_mut();

/// Defines the one setting whose value is a comma-separated list of query identifiers.
pub fn define_query_ids(name: &'static CStr, description: &'static CStr) {
    let (text, context, flags) =
        (&raw mut QUERY_IDS_TEXT, pg_sys::GucContext::PGC_USERSET, pg_sys::GUC_LIST_INPUT as i32);
    let (check, assign) = (Some(check_query_ids as _), Some(assign_query_ids as _));
    // SAFETY: all pointers are static.
    unsafe {
        pg_sys::DefineCustomStringVariable(
            name.as_ptr(),
            description.as_ptr(),
            null(),
            text,
            c"".as_ptr(),
            context,
            flags,
            check,
            assign,
            None,
        )
    }
}

pub fn has_listed_queries() -> bool {
    QUERY_IDS.with_borrow(|ids| !ids.is_empty())
}

pub fn is_listed_query(id: i64) -> bool {
    id != 0 && QUERY_IDS.with_borrow(|ids| ids.contains(&id))
}

/// # Safety
/// `text` is null or a string.
unsafe fn words<'a>(text: *const c_char) -> Option<impl Iterator<Item = &'a str>> {
    // SAFETY: the caller's promise.
    let text = if text.is_null() { "" } else { unsafe { CStr::from_ptr(text) }.to_str().ok()? };
    Some(text.split(',').map(str::trim).filter(|word| !word.is_empty()))
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn check_query_ids(
    text: *mut *mut c_char,
    _extra: *mut *mut c_void,
    _source: pg_sys::GucSource::Type,
) -> bool {
    // SAFETY: the server passes the proposed value, and takes over the hint, which is in its own memory.
    unsafe {
        let is_valid = words(*text).is_some_and(|mut ids| ids.all(|id| id.parse::<i64>().is_ok()));
        if !is_valid {
            pg_sys::GUC_check_errhint_string =
                pg_sys::pstrdup(c"List query identifiers, separated by commas.".as_ptr());
        }
        is_valid
    }
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn assign_query_ids(text: *const c_char, _extra: *mut c_void) {
    // SAFETY: the server passes the new value.
    let ids: Vec<i64> =
        unsafe { words(text) }.into_iter().flatten().filter_map(|id| id.parse().ok()).collect();
    let needs_ids = !ids.is_empty();
    if QUERY_IDS.replace(ids.clone()) != ids {
        plan_anew(needs_ids);
    }
}

static mut FRACTION: f64 = 1.0;

/// Defines the one setting whose value is a fraction of the statements, all by default. Only a superuser sets it.
pub fn define_share(name: &'static CStr, description: &'static CStr) {
    #[pgrx::pg_guard]
    unsafe extern "C-unwind" fn assign(new: f64, _extra: *mut c_void) {
        if new != share() {
            plan_anew(new < 1.0);
        }
    }
    let (value, context) = (&raw mut FRACTION, pg_sys::GucContext::PGC_SUSET);
    // SAFETY: all pointers are static.
    unsafe {
        pg_sys::DefineCustomRealVariable(
            name.as_ptr(),
            description.as_ptr(),
            null(),
            value,
            1.0,
            0.0,
            1.0,
            context,
            0,
            None,
            Some(assign),
            None,
        )
    }
}

pub fn share() -> f64 {
    // SAFETY: reads a setting.
    unsafe { FRACTION }
}

/// Makes a change reach prepared statements. They are parsed again too, and so get an identifier.
fn plan_anew(needs_query_ids: bool) {
    // SAFETY: both only set flags.
    unsafe {
        if needs_query_ids {
            pg_sys::EnableQueryId();
        }
        pg_sys::ResetPlanCache();
    }
}

/// Makes a misspelt setting of ours an error.
pub fn reserve_prefix(prefix: &'static CStr) {
    // SAFETY: copies the string.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) }
}

pub fn maintenance_kilobytes() -> usize {
    // SAFETY: reads a setting.
    unsafe { pg_sys::maintenance_work_mem as usize }
}

pub fn max_maintenance_workers() -> usize {
    // SAFETY: reads a setting, and whether there is a postmaster to start workers.
    unsafe { if pg_sys::IsUnderPostmaster { pg_sys::max_parallel_maintenance_workers as usize } else { 0 } }
}

pub fn min_parallel_blocks() -> u32 {
    // SAFETY: reads a setting.
    unsafe { pg_sys::min_parallel_table_scan_size as u32 }
}

/// Whether the cumulative statistics count inserted, updated and deleted rows.
pub fn counts_changes() -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::pgstat_track_counts }
}
