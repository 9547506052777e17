//! Reads a heap's visible rows block by block, without the executor and without predicate locks.

use super::relation::{Column, Relation};
use super::tuple::TupleReader;
use pgrx::pg_sys;

const CACHE_LINE_BYTES: usize = 64;

/// A registered snapshot. The resource owner releases it after an error.
pub struct Snapshot(pg_sys::Snapshot);

impl Snapshot {
    /// Sees all that is committed now. Take it after the table's lock, or a rewrite could hide every row.
    pub fn latest() -> Self {
        // SAFETY: called inside a transaction, outside parallel mode.
        Self(unsafe { pg_sys::RegisterSnapshot(pg_sys::GetLatestSnapshot()) })
    }

    /// The snapshot of the running statement.
    pub fn active() -> Option<Self> {
        // SAFETY: checked to exist first.
        unsafe {
            pg_sys::ActiveSnapshotSet().then(|| Self(pg_sys::RegisterSnapshot(pg_sys::GetActiveSnapshot())))
        }
    }

    /// Runs `work` with this as the snapshot of its queries and parallel workers.
    pub fn as_active<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: a registered snapshot. After an error, the rollback pops it.
        unsafe {
            pg_sys::PushActiveSnapshot(self.0);
            let result = work();
            pg_sys::PopActiveSnapshot();
            result
        }
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: registered by this value, once.
            unsafe { pg_sys::UnregisterSnapshot(self.0) }
        }
    }
}

/// Calls `visit` on each visible row of `blocks`, which lie within the heap `relation`.
pub fn scan_blocks(
    relation: &Relation,
    snapshot: &Snapshot,
    columns: &[Column],
    blocks: impl Iterator<Item = u32>,
    mut visit: impl FnMut(u32, &mut TupleReader),
) {
    assert!(relation.is_heap());
    let mut reader = TupleReader::for_relation(relation, columns);
    let mut visible = Vec::new();
    // Hash functions of user types may leak.
    // SAFETY: a child of the current context, which frees it after an error.
    let scratch = unsafe { super::node::child_context(c"cardest block") };
    // SAFETY: a ring of buffers keeps a large scan from flooding the cache.
    let ring = unsafe { pg_sys::GetAccessStrategy(pg_sys::BufferAccessStrategyType::BAS_BULKREAD) };
    for block in blocks {
        pgrx::check_for_interrupts!();
        // SAFETY: as in heapgetpage: visibility is decided under the content lock, and the pin alone then
        // keeps the tuples in place. After an error, the rollback releases both.
        unsafe {
            let (fork, mode) = (pg_sys::ForkNumber::MAIN_FORKNUM, pg_sys::ReadBufferMode::RBM_NORMAL);
            let buffer = pg_sys::ReadBufferExtended(relation.as_ptr(), fork, block, mode, ring);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            list_visible(relation, snapshot, block, buffer, &mut visible);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            let outer = pg_sys::MemoryContextSwitchTo(scratch);
            for &header in &visible {
                reader.point_at(header);
                visit(block, &mut reader);
            }
            pg_sys::MemoryContextSwitchTo(outer);
            pg_sys::MemoryContextReset(scratch);
            pg_sys::ReleaseBuffer(buffer);
        }
    }
    // SAFETY: allocated above.
    unsafe {
        pg_sys::FreeAccessStrategy(ring);
        pg_sys::MemoryContextDelete(scratch);
    }
}

/// # Safety
/// `buffer` holds `block` of `relation`, and is locked.
unsafe fn list_visible(
    relation: &Relation,
    snapshot: &Snapshot,
    block: u32,
    buffer: pg_sys::Buffer,
    visible: &mut Vec<pg_sys::HeapTupleHeader>,
) {
    visible.clear();
    // SAFETY: the caller's promise. On a standby the page's flag cannot be trusted.
    unsafe {
        let page = pg_sys::BufferGetPage(buffer);
        let header = page.cast::<pg_sys::PageHeaderData>();
        let is_all_visible =
            u32::from((*header).pd_flags) & pg_sys::PD_ALL_VISIBLE != 0 && !(*snapshot.0).takenDuringRecovery;
        let items = usize::from((*header).pd_lower).saturating_sub(pg_sys::SizeOfPageHeaderData())
            / size_of::<pg_sys::ItemIdData>();
        // These loads overlap, where parsing the tuples would wait for one cache miss after another.
        for line in (usize::from((*header).pd_upper)..pg_sys::BLCKSZ as usize).step_by(CACHE_LINE_BYTES) {
            page.add(line).read_volatile();
        }
        for (offset, item) in (1..).zip((*header).pd_linp.as_slice(items)) {
            if item.lp_flags() != pg_sys::LP_NORMAL {
                continue;
            }
            let t_data = page.add(item.lp_off() as usize).cast();
            let is_visible = is_all_visible || {
                let mut tuple = pg_sys::HeapTupleData {
                    t_len: item.lp_len(),
                    t_tableOid: relation.oid(),
                    t_data,
                    ..Default::default()
                };
                pgrx::itemptr::item_pointer_set_all(&mut tuple.t_self, block, offset);
                pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, snapshot.0, buffer)
            };
            if is_visible {
                visible.push(t_data);
            }
        }
    }
}
