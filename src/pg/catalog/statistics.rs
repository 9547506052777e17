//! What ANALYZE has stored of a column.

use super::syscache::CachedRow;
use pgrx::pg_sys::{self, Oid};

/// The number of its values, which is negative for a fraction of the rows, and the fraction of the rows that each common
/// value has. The values themselves are not read, so this takes no privilege.
pub fn distinct_values(table: Oid, column: i16) -> Option<(f64, Vec<f32>)> {
    let keys = [table.into(), column.into(), false.into()];
    let (kind, flags) = (pg_sys::STATISTIC_KIND_MCV as i32, pg_sys::ATTSTATSSLOT_NUMBERS as i32);
    let (mut slot, mut fractions) = (pg_sys::AttStatsSlot::default(), Vec::new());
    // SAFETY: the cache's own keys and form. A slot that was filled has that many numbers, until it is freed.
    unsafe {
        let row = CachedRow::find(pg_sys::SysCacheIdentifier::STATRELATTINH, &keys)?;
        if pg_sys::get_attstatsslot(&mut slot, row.tuple, kind, Oid::INVALID, flags) {
            fractions.extend(std::slice::from_raw_parts(slot.numbers, slot.nnumbers as usize));
            pg_sys::free_attstatsslot(&mut slot);
        }
        Some((row.form::<pg_sys::FormData_pg_statistic>().stadistinct.into(), fractions))
    }
}
