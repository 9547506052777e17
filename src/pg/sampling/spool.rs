//! Runs a scan, and keeps its rows for access by number.

use super::select::Scan;
use super::spill::require_intact;
use super::{Expression, Spill};
use crate::pg::nodes::handles::cells;
use cardest_join_sample::Array;
use pgrx::{pg_guard, pg_sys};
use std::ptr::null_mut;

pub struct Spool<'a> {
    pub(super) columns: Vec<Expression<'a>>,
    /// The attributes that come before the columns.
    hashes: usize,
    /// Minimal tuples, each padded to whole words, which aligns them.
    tuples: Array<u64>,
    starts: Array<u64>,
    slot: *mut pg_sys::TupleTableSlot,
    /// A copy of the tuple in the slot, which no failure of a file can change.
    current: Vec<u64>,
}

impl<'a> Spool<'a> {
    /// Keeps the rows for whose hashes `keep` says so. NULL's hash is `None`.
    pub fn fill(scan: Scan<'a>, workspace: &Spill, mut keep: impl FnMut(&[Option<u32>]) -> bool) -> Self {
        // SAFETY: the target list describes the tuples that the scan returns.
        let slot = unsafe {
            let description = pg_sys::ExecTypeFromTL((*scan.query).targetList);
            pg_sys::MakeSingleTupleTableSlot(description, &raw const pg_sys::TTSOpsMinimalTuple)
        };
        let (mut tuples, mut starts) = (Array::new(workspace), Array::new(workspace));
        let (mut hashes, mut words) = (Vec::new(), Vec::new());
        // SAFETY: the executor passes a slot with a tuple of the target list, whose first attributes are
        // integers. `words` is made long enough for the tuple's `t_len` bytes.
        run(&scan, &mut |row| unsafe {
            let (values, nulls) = deform(row);
            hashes.clear();
            hashes.extend((0..scan.hashes).map(|key| (!nulls[key]).then(|| values[key].value() as u32)));
            if keep(&hashes) {
                let mut is_copy = false;
                let tuple = pg_sys::ExecFetchSlotMinimalTuple(row, &mut is_copy);
                let bytes = (*tuple).t_len as usize;
                words.resize(bytes.div_ceil(8), 0u64);
                std::ptr::copy_nonoverlapping(tuple.cast::<u8>(), words.as_mut_ptr().cast(), bytes);
                if is_copy {
                    pg_sys::pfree(tuple.cast());
                }
                starts.extend(workspace, &[tuples.len() as u64]);
                tuples.extend(workspace, &words);
            }
        });
        Self { columns: scan.columns, hashes: scan.hashes, tuples, starts, slot, current: Vec::new() }
    }

    /// The values of the columns, and which are NULL. Out-of-line values stay readable, since the
    /// scan's snapshot is still the active one.
    pub(super) fn row(&mut self, row: u32) -> (&[pg_sys::Datum], &[bool]) {
        let (starts, tuples) = (&self.starts[row as usize..], &self.tuples[..]);
        let (start, end) = (starts[0] as usize, starts.get(1).map_or(tuples.len(), |&end| end as usize));
        require_intact(starts);
        self.current.clear();
        self.current.extend(&tuples[start..end]);
        require_intact(tuples);
        let tuple = self.current.as_ptr();
        // SAFETY: a tuple of the slot's type starts there. The slot only reads it, and does not free it.
        let (values, nulls) =
            unsafe { deform(pg_sys::ExecStoreMinimalTuple(tuple.cast_mut().cast(), self.slot, false)) };
        (&values[self.hashes..], &nulls[self.hashes..])
    }
}

/// # Safety
/// `slot` holds a tuple, and keeps it for `'a`.
unsafe fn deform<'a>(slot: *mut pg_sys::TupleTableSlot) -> (&'a [pg_sys::Datum], &'a [bool]) {
    // SAFETY: a slot has a value and a flag for each attribute of its descriptor.
    unsafe {
        let attributes = (*(*slot).tts_tupleDescriptor).natts;
        if i32::from((*slot).tts_nvalid) < attributes {
            pg_sys::slot_getsomeattrs_int(slot, attributes);
        }
        match attributes as usize {
            0 => (&[], &[]),
            len => (
                std::slice::from_raw_parts((*slot).tts_values, len),
                std::slice::from_raw_parts((*slot).tts_isnull, len),
            ),
        }
    }
}

#[repr(C)]
struct Receiver<'a> {
    callbacks: pg_sys::DestReceiver,
    receive: &'a mut dyn FnMut(*mut pg_sys::TupleTableSlot),
}

#[pg_guard]
unsafe extern "C-unwind" fn receive_slot(
    slot: *mut pg_sys::TupleTableSlot,
    receiver: *mut pg_sys::DestReceiver,
) -> bool {
    // SAFETY: this callback is only ever installed in the first field of a `Receiver`.
    unsafe { ((*receiver.cast::<Receiver>()).receive)(slot) };
    true
}

/// The rewriter applies views and row-level security, and the executor checks privileges.
fn run(scan: &Scan, receive: &mut dyn FnMut(*mut pg_sys::TupleTableSlot)) {
    // SAFETY: this is the life cycle of any query, under the calling statement's snapshot. A SELECT is
    // rewritten to one query. `receiver` outlives the executor, and an error undoes the setting.
    unsafe {
        let callbacks = pg_sys::DestReceiver { receiveSlot: Some(receive_slot), ..*pg_sys::None_Receiver };
        let mut receiver = Receiver { callbacks, receive };
        // Rows must come in the same order each time for a seed to repeat a sample, so the scan neither
        // joins another one midway nor runs in parallel.
        let settings = pg_sys::NewGUCNestLevel();
        let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
        let (name, action) = (c"synchronize_seqscans".as_ptr(), pg_sys::GucAction::GUC_ACTION_SAVE);
        pg_sys::set_config_option(name, c"off".as_ptr(), context, source, action, true, 0, false);

        let (query, text) = (cells(pg_sys::QueryRewrite(scan.query))[0].ptr_value.cast(), scan.text.as_ptr());
        let plan = pg_sys::pg_plan_query(query, text, 0, null_mut());
        let (snapshot, destination) = (pg_sys::GetActiveSnapshot(), (&raw mut receiver).cast());
        let execution =
            pg_sys::CreateQueryDesc(plan, text, snapshot, null_mut(), destination, null_mut(), null_mut(), 0);
        pg_sys::ExecutorStart(execution, 0);
        #[cfg(not(feature = "pg18"))]
        pg_sys::ExecutorRun(execution, pg_sys::ScanDirection::ForwardScanDirection, 0, true);
        #[cfg(feature = "pg18")]
        pg_sys::ExecutorRun(execution, pg_sys::ScanDirection::ForwardScanDirection, 0);
        pg_sys::ExecutorFinish(execution);
        pg_sys::ExecutorEnd(execution);
        pg_sys::FreeQueryDesc(execution);
        pg_sys::AtEOXact_GUC(true, settings);
    }
}
