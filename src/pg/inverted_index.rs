//! Counts the entries of a GIN index while planning. As with B-trees, it takes no lock and no predicate lock.

use super::expr::Operator;
use super::index::Index;
use super::trust::is_built_in;
use pgrx::PgRelation;
use pgrx::pg_sys::{self, Oid};

impl Index {
    /// The rows, dead ones included, that the index lists for `column operator constant`. `None` unless it is a
    /// GIN index with an operator class of the server's that has the operator. It belongs under a guard.
    pub fn listed_rows(self, operator: Operator) -> Option<f64> {
        /// The bitmap is only counted, so it may turn lossy early.
        const BITMAP_BYTES: i32 = 1 << 20;
        let is_usable = self.relam == pg_sys::GIN_AM_OID && !self.hypothetical && self.indpred.is_null();
        let place =
            (0..self.key_columns()).find(|&place| is_usable && self.has_expression(place, operator.left))?;
        let (mut strategy, mut left_type, mut right_type) = (0, Oid::INVALID, Oid::INVALID);
        // SAFETY: the index's own arrays, and the key that ExecIndexBuildScanKeys makes of such a clause. The
        // planner has locked the index.
        unsafe {
            let family = *self.opfamily.add(place);
            if !is_built_in(family) || !pg_sys::op_in_opfamily(operator.oid, family) {
                return None;
            }
            pg_sys::get_op_opfamily_properties(
                operator.oid,
                family,
                false,
                &mut strategy,
                &mut left_type,
                &mut right_type,
            );
            let (mut key, value) = (pg_sys::ScanKeyData::default(), operator.right.as_constant()?.datum?);
            let (column, function) = (place as i16 + 1, operator.function().into());
            pg_sys::ScanKeyEntryInitialize(
                &mut key,
                0,
                column,
                strategy as u16,
                right_type,
                operator.collation,
                function,
                value,
            );
            let index = PgRelation::from_pg_owned(pg_sys::index_open(self.indexoid, pg_sys::NoLock as i32));
            let (any, none) = (&raw mut pg_sys::SnapshotAnyData, std::ptr::null_mut());
            #[cfg(not(feature = "pg18"))]
            let scan = pg_sys::index_beginscan_bitmap(index.as_ptr(), any, 1);
            #[cfg(feature = "pg18")]
            let scan = pg_sys::index_beginscan_bitmap(index.as_ptr(), any, std::ptr::null_mut(), 1);
            pg_sys::index_rescan(scan, &mut key, 1, std::ptr::null_mut(), 0);
            let bitmap = pg_sys::tbm_create(BITMAP_BYTES as _, none);
            let rows = pg_sys::index_getbitmap(scan, bitmap);
            pg_sys::tbm_free(bitmap);
            pg_sys::index_endscan(scan);
            Some(rows as f64)
        }
    }
}
