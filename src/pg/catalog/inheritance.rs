//! What a table inherits from, and which of its columns the owner keeps out of statistics.

use super::syscache::CachedRow;
use crate::pg::storage::catalog_scan::Key;
use pgrx::pg_sys::{self, Oid};

/// The tables that `table` is a partition or an heir of, directly. It locks none of them.
pub fn parents_of(table: Oid) -> Vec<Oid> {
    /// `pg_inherits` and its index on the child, which the bindings lack.
    const CATALOG: u32 = 2611;
    const INDEX: u32 = 2680;
    let (lock, mut key, mut parents) =
        (pg_sys::AccessShareLock as i32, Key::Oid(table).to_scan_key(1), Vec::new());
    // SAFETY: a scan of a catalog whose rows start with the child and the parent.
    unsafe {
        let catalog = pg_sys::table_open(CATALOG.into(), lock);
        let scan = pg_sys::systable_beginscan(catalog, INDEX.into(), true, std::ptr::null_mut(), 1, &mut key);
        while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
            parents.push((*pg_sys::heap_tuple_get_struct::<[Oid; 2]>(tuple))[1]);
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(catalog, lock);
    }
    parents
}

pub fn namespace_of(table: Oid) -> Oid {
    // SAFETY: a catalog lookup that tolerates any OID.
    unsafe { pg_sys::get_rel_namespace(table) }
}

/// The columns with `SET STATISTICS 0`.
pub fn columns_without_statistics(table: Oid) -> Vec<i16> {
    // SAFETY: the cache's own keys and form. The target is an integer of some width, or NULL.
    let has_none = |number: i16| unsafe {
        let row = CachedRow::find(pg_sys::SysCacheIdentifier::ATTNUM, &[table.into(), number.into()])?;
        let target = row.datum(pg_sys::Anum_pg_attribute_attstattarget as i16);
        let is_zero = target.is_some_and(|target| target.value() as i16 == 0);
        Some((is_zero && !row.form::<pg_sys::FormData_pg_attribute>().attisdropped).then_some(number))
    };
    (1..).map_while(has_none).flatten().collect()
}
