//! Hashes of definitions that can change while their OID stays. None of this locks anything or can fail.

use super::syscache::CachedRow;
use cardest_core::util::hash::{Set, hash_bytes, mix};
use pgrx::pg_sys::SysCacheIdentifier::{ATTNUM, PROCOID, TYPEOID};
use pgrx::pg_sys::{self, Oid};
use std::sync::OnceLock;

/// The attributes of every composite type within a type, however deep in arrays, domains and ranges.
/// `None` if it has none, so that its values always mean the same.
pub fn of_type(type_oid: Oid) -> Option<u64> {
    let (mut pending, mut seen, mut hash) = (vec![type_oid], Set::default(), None);
    while let Some(next) = pending.pop() {
        if next.to_u32() < pg_sys::FirstNormalObjectId || !seen.insert(next) {
            continue;
        }
        // SAFETY: each cache with its own keys and form. The lookups of ranges tolerate any OID.
        unsafe {
            let Some(row) = CachedRow::find(TYPEOID, &[next.into()]) else { continue };
            let form = row.form::<pg_sys::FormData_pg_type>();
            pending.extend([form.typelem, form.typbasetype]);
            match form.typtype as u8 {
                pg_sys::TYPTYPE_RANGE => pending.push(pg_sys::get_range_subtype(next)),
                pg_sys::TYPTYPE_MULTIRANGE => pending.push(pg_sys::get_multirange_range(next)),
                pg_sys::TYPTYPE_COMPOSITE => {
                    let attribute =
                        |number: i16| CachedRow::find(ATTNUM, &[form.typrelid.into(), number.into()]);
                    let hash = hash.get_or_insert(0);
                    for row in (1..).map_while(attribute) {
                        let form = row.form::<pg_sys::FormData_pg_attribute>();
                        let facts =
                            [form.atttypid.to_u32(), form.atttypmod as u32, form.attcollation.to_u32()];
                        *hash = facts.into_iter().fold(*hash, |hash, fact| mix(hash ^ u64::from(fact)));
                        pending.push(form.atttypid);
                    }
                }
                _ => {}
            }
        }
    }
    hash
}

/// Changes when one of the functions is replaced, altered or dropped.
pub fn of_functions(functions: &[u32]) -> u64 {
    functions.iter().fold(0, |hash, &function| {
        // SAFETY: the cache's own key.
        let row = unsafe { CachedRow::find(PROCOID, &[Oid::from(function).into()]) };
        mix(hash ^ row.map_or(0, |row| hash_bytes(row.contents())))
    })
}

/// Has `on_change` called whenever a function changes. It must not touch the catalogs. The first call counts.
pub fn watch_functions(on_change: fn()) {
    static ON_CHANGE: OnceLock<fn()> = OnceLock::new();
    #[pgrx::pg_guard]
    unsafe extern "C-unwind" fn changed(_argument: pg_sys::Datum, _cache: i32, _hash: u32) {
        ON_CHANGE.get().inspect(|on_change| on_change());
    }
    if ON_CHANGE.set(on_change).is_ok() {
        // SAFETY: registers a static function, once.
        unsafe { pg_sys::CacheRegisterSyscacheCallback(PROCOID as i32, Some(changed), pg_sys::Datum::null()) }
    }
}
