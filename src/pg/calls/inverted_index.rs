//! Lists a GIN index's candidates while planning. As with B-trees, it takes no lock and no predicate lock.
//!
//! A GIN scan returns only once it has read all that matches. But it calls its operator class for each candidate, so
//! it is given functions that count their calls, and that end it with an error when the budget is spent.

use super::IndexOperator;
use super::code::is_built_in;
use crate::pg::errors::guard::sandboxed;
use crate::pg::errors::report::Message;
use crate::pg::nodes::expr::Operator;
use crate::pg::storage::index::{Address, Index};
use pgrx::pg_sys::{self, Datum, FmgrInfo, Oid};
use pgrx::{PgRelation, PgSqlErrorCode, pg_guard};
use std::cell::Cell;

/// The numbers of the support functions in `gin.h`.
const EXTRACT_QUERY: u16 = 3;
/// Those that are called for each candidate, for each key with a prefix, and for each row of the pending list.
const COUNTED_FUNCTIONS: [u16; 3] = [4, 5, 6];
/// Each key of a query is a descent of its own, as each value of a list is in a B-tree.
const MAX_KEYS: i32 = 32;
/// Holds the addresses of 20,000 pages. A bitmap that outgrows it forgets its rows, and is of no use.
const BITMAP_BYTES: i32 = 1 << 20;

thread_local! {
    static CALLS_LEFT: Cell<usize> = const { Cell::new(0) };
    static ORIGINALS: Cell<[(Oid, pg_sys::PGFunction); 3]> = const { Cell::new([(Oid::INVALID, None); 3]) };
}

/// The rows, dead ones included, that may pass a condition.
pub struct Candidates {
    pub addresses: Vec<Address>,
    /// Whether the index cannot tell that they do.
    pub needs_recheck: bool,
}

impl Index {
    /// For an operator between a column and a constant, in a GIN index with an operator class of the server's. `None`
    /// if finding them means looking at more than about `limit` rows. All rows with a prefix are read before the first
    /// is looked at, so the caller tells whether a lone prefix `is_rare`.
    pub fn candidates(self, operator: Operator, limit: usize, is_rare: bool) -> Option<Candidates> {
        let is_usable = self.relam == pg_sys::GIN_AM_OID && !self.hypothetical && self.indpred.is_null();
        let mut columns = (0..self.key_columns()).filter(|_| is_usable);
        let (position, operator) =
            columns.find_map(|column| Some((column, self.with_column_first(column, operator)?)))?;
        // SAFETY: the index's own array.
        let family = Some(unsafe { *self.opfamily.add(position) }).filter(|&family| is_built_in(family))?;
        let constant = operator.right.as_constant()?;
        let value_type = constant.with_value(operator.collation, |value_type, _| Some(value_type))?;
        let mut key = IndexOperator::new(operator.oid, family, operator.collation, |_, _| [])?.scan_key(
            position,
            constant.datum?,
            &value_type,
        )?;
        // SAFETY: the sequence of a bitmap index scan, on an index that the planner has locked.
        sandboxed(|| unsafe {
            let index = PgRelation::from_pg_owned(pg_sys::index_open(self.indexoid, pg_sys::NoLock as i32));
            is_read_in_steps(&index, &key, is_rare).then_some(())?;
            let scan = begin_counted_scan(&index, key.sk_attno, limit);
            pg_sys::index_rescan(scan, &mut key, 1, std::ptr::null_mut(), 0);
            let bitmap = pg_sys::tbm_create(BITMAP_BYTES as _, std::ptr::null_mut());
            pg_sys::index_getbitmap(scan, bitmap);
            pg_sys::index_endscan(scan);
            let candidates = read_bitmap(bitmap);
            pg_sys::tbm_free(bitmap);
            candidates
        })?
    }
}

/// False for a search that first collects rows without a call: all that have some prefix, or all of the index.
///
/// # Safety
/// `key` is one for this GIN index.
unsafe fn is_read_in_steps(index: &PgRelation, key: &pg_sys::ScanKeyData, is_rare: bool) -> bool {
    let (mut keys, mut search_mode) = (0i32, 0i32);
    let [mut is_prefix, mut extra, mut nulls] = [std::ptr::null_mut::<bool>(); 3];
    // SAFETY: as ginNewScanKey calls it. If it gives flags, it gives one for each key.
    unsafe {
        pg_sys::FunctionCall7Coll(
            pg_sys::index_getprocinfo(index.as_ptr(), key.sk_attno, EXTRACT_QUERY),
            pg_sys::DEFAULT_COLLATION_OID,
            key.sk_argument,
            (&raw mut keys).into(),
            key.sk_strategy.into(),
            (&raw mut is_prefix).into(),
            (&raw mut extra).into(),
            (&raw mut nulls).into(),
            (&raw mut search_mode).into(),
        );
        let has_prefix = !is_prefix.is_null() && (0..keys as usize).any(|key| *is_prefix.add(key));
        search_mode == 0 && keys <= MAX_KEYS && (!has_prefix || keys == 1 && is_rare)
    }
}

/// The index's own functions, which are replaced while this lives.
struct Replaced([Option<*mut FmgrInfo>; 3]);

impl Drop for Replaced {
    fn drop(&mut self) {
        for (function, (_, original)) in self.0.into_iter().zip(ORIGINALS.get()) {
            // SAFETY: the index is still open.
            function.inspect(|&function| unsafe { (*function).fn_addr = original });
        }
    }
}

/// A scan copies the index's functions when it begins, so they are replaced only for that moment.
///
/// # Safety
/// `column` is one of this GIN index.
unsafe fn begin_counted_scan(index: &PgRelation, column: i16, limit: usize) -> pg_sys::IndexScanDesc {
    // SAFETY: the caller's promise. The functions' entries live as long as the index is open.
    unsafe {
        let functions = COUNTED_FUNCTIONS.map(|number| {
            (pg_sys::index_getprocid(index.as_ptr(), column, number) != Oid::INVALID)
                .then(|| pg_sys::index_getprocinfo(index.as_ptr(), column, number))
        });
        let replace = |function: *mut FmgrInfo| ((*function).fn_oid, (*function).fn_addr.replace(counted));
        ORIGINALS.set(functions.map(|function| function.map_or((Oid::INVALID, None), replace)));
        CALLS_LEFT.set(limit);
        let (_replaced, any) = (Replaced(functions), &raw mut pg_sys::SnapshotAnyData);
        #[cfg(not(feature = "pg18"))]
        return pg_sys::index_beginscan_bitmap(index.as_ptr(), any, 1);
        #[cfg(feature = "pg18")]
        return pg_sys::index_beginscan_bitmap(index.as_ptr(), any, std::ptr::null_mut(), 1);
    }
}

/// An error may jump over this frame, which therefore holds nothing with a destructor.
unsafe extern "C-unwind" fn counted(call: pg_sys::FunctionCallInfo) -> Datum {
    #[pg_guard]
    extern "C-unwind" fn give_up() -> Datum {
        Message::new(PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED, "too many candidates").raise()
    }
    // SAFETY: the scan's own call, passed on unchanged.
    unsafe {
        let original = ORIGINALS.get().into_iter().find(|original| original.0 == (*(*call).flinfo).fn_oid);
        match (original, CALLS_LEFT.get().checked_sub(1)) {
            (Some((_, Some(original))), Some(left)) => {
                CALLS_LEFT.set(left);
                original(call)
            }
            _ => give_up(),
        }
    }
}

/// `None` if it has forgotten the rows of a page.
///
/// # Safety
/// `bitmap` is a private one that is not being read.
unsafe fn read_bitmap(bitmap: *mut pg_sys::TIDBitmap) -> Option<Candidates> {
    let (mut candidates, mut is_lossy) = (Candidates { addresses: Vec::new(), needs_recheck: false }, false);
    let mut add = |block: u32, offsets: &[u16], needs_recheck| {
        is_lossy |= offsets.is_empty();
        candidates.needs_recheck |= needs_recheck;
        candidates.addresses.extend(offsets.iter().map(|&offset| u64::from(block) << 32 | u64::from(offset)));
    };
    // SAFETY: the caller's promise. A page's result has as many offsets as it says.
    #[cfg(not(feature = "pg18"))]
    unsafe {
        let pages = pg_sys::tbm_begin_iterate(bitmap);
        while let Some(page) = pg_sys::tbm_iterate(pages).as_ref() {
            add(page.blockno, page.offsets.as_slice(page.ntuples.max(0) as usize), page.recheck);
        }
        pg_sys::tbm_end_iterate(pages);
    }
    // SAFETY: the caller's promise. No page has more rows than it has room for item pointers.
    #[cfg(feature = "pg18")]
    unsafe {
        let (pages, mut page) =
            (pg_sys::tbm_begin_private_iterate(bitmap), pg_sys::TBMIterateResult::default());
        let mut offsets = [0; pg_sys::BLCKSZ as usize / size_of::<pg_sys::ItemIdData>()];
        while pg_sys::tbm_private_iterate(pages, &mut page) {
            let room = offsets.len() as u32;
            let count = if page.lossy {
                0
            } else {
                pg_sys::tbm_extract_page_tuple(&mut page, offsets.as_mut_ptr(), room)
            };
            add(page.blockno, &offsets[..count as usize], page.recheck);
        }
        pg_sys::tbm_end_private_iterate(pages);
    }
    (!is_lossy).then_some(candidates)
}
