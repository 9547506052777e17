//! The kinds of settings that pgrx does not offer, and the server's own.

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};
use std::ffi::{CStr, CString, c_char, c_void};
use std::ptr::null;

/// Defines a setting whose value is the index of one of `choices`, the first by default. A change of one that
/// `is_administrative` takes a superuser, and drops cached plans.
pub fn define_choice<'a>(
    name: &'static CStr,
    description: &'static CStr,
    choices: impl Iterator<Item = &'a str>,
    value: &'static GucSetting<i32>,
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

/// An element of the one setting that is a comma-separated list of such.
pub trait Listed: Sized {
    fn parse(word: &str) -> Option<Self>;
    /// For a list that does not parse.
    fn hint() -> String;
    fn assign(list: Vec<Self>);
}

/// It is empty by default, and anyone may set it.
pub fn define_list<T: Listed>(name: &'static CStr, description: &'static CStr) {
    let text = Box::leak(Box::new(GucSetting::<Option<CString>>::new(Some(c""))));
    let (context, flags) = (GucContext::Userset, GucFlags::from_bits_retain(pg_sys::GUC_LIST_INPUT as i32));
    let (check, assign) = (Some(check_list::<T> as _), Some(assign_list::<T> as _));
    // SAFETY: both hooks are guarded.
    unsafe {
        GucRegistry::define_string_guc_with_hooks(
            name,
            description,
            c"",
            text,
            context,
            flags,
            check,
            assign,
            None,
        )
    }
}

/// # Safety
/// `text` is null or a string.
unsafe fn parse_list<T: Listed>(text: *const c_char) -> Option<Vec<T>> {
    // SAFETY: the caller's promise.
    let text = if text.is_null() { "" } else { unsafe { CStr::from_ptr(text) }.to_str().ok()? };
    text.split(',').map(str::trim).filter(|word| !word.is_empty()).map(T::parse).collect()
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn check_list<T: Listed>(
    text: *mut *mut c_char,
    _extra: *mut *mut c_void,
    _source: pg_sys::GucSource::Type,
) -> bool {
    // SAFETY: the server passes the proposed value, and takes over the hint, which is in its own memory.
    unsafe {
        let is_valid = parse_list::<T>(*text).is_some();
        if !is_valid {
            pg_sys::GUC_check_errhint_string =
                pg_sys::pstrdup(CString::new(T::hint()).unwrap_or_default().as_ptr());
        }
        is_valid
    }
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn assign_list<T: Listed>(text: *const c_char, _extra: *mut c_void) {
    // SAFETY: the server passes the new value.
    T::assign(unsafe { parse_list::<T>(text) }.unwrap_or_default());
}

pub static SHARE: GucSetting<f64> = GucSetting::<f64>::new(1.0);

/// Defines the one setting whose value is a fraction of the statements, all by default. Only a superuser sets it.
pub fn define_share(name: &'static CStr, description: &'static CStr) {
    #[pgrx::pg_guard]
    unsafe extern "C-unwind" fn assign(new: f64, _extra: *mut c_void) {
        if new != SHARE.get() {
            plan_anew(new < 1.0);
        }
    }
    let (context, flags, assign) = (GucContext::Suset, GucFlags::default(), Some(assign as _));
    GucRegistry::define_float_guc_with_hooks(
        name,
        description,
        c"",
        &SHARE,
        0.0,
        1.0,
        context,
        flags,
        None,
        assign,
        None,
    );
}

/// Makes a change reach prepared statements. They are parsed again too, and so get an identifier.
pub fn plan_anew(needs_query_ids: bool) {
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
