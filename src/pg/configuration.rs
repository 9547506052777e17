//! The kinds of settings that pgrx does not offer, and the server's own.

use pgrx::pg_sys;
use std::cell::Cell;
use std::ffi::{CStr, CString, c_char, c_void};
use std::ptr::{null, null_mut};
use std::sync::OnceLock;

/// Defines a setting whose value is the index of one of `choices`, the first by default.
pub fn define_choice<'a>(
    name: &'static CStr,
    description: &'static CStr,
    choices: impl Iterator<Item = &'a str>,
    value: &'static Cell<i32>,
) {
    let entry = |(val, choice)| pg_sys::config_enum_entry {
        name: CString::new(choice).unwrap_or_default().into_raw(),
        val,
        hidden: false,
    };
    let entries: Vec<_> =
        (0..).zip(choices).map(entry).chain([pg_sys::config_enum_entry::default()]).collect();
    let (entries, context) = (entries.leak().as_ptr(), pg_sys::GucContext::PGC_USERSET);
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
            None,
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
    // SAFETY: the caller's promise.
    let text = if text.is_null() { "" } else { unsafe { CStr::from_ptr(text) }.to_str().ok()? };
    let place =
        |word: &str| SUBSET_CHOICES.get()?.iter().position(|choice| choice.eq_ignore_ascii_case(word));
    text.split(',')
        .map(str::trim)
        .filter(|word| !word.is_empty())
        .try_fold(0, |bits, word| Some(bits | 1 << place(word)?))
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
