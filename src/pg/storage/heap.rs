//! Reads a heap's visible rows block by block, without the executor and without predicate locks.

use super::buffer::{LockedBuffer, PinnedBuffer, Ring};
use super::tuple::{RowAddress, TupleReader};
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::process::memory::ScratchMemory;
use pgrx::pg_sys;

const CACHE_LINE_BYTES: usize = 64;

/// A registered snapshot. The resource owner releases it after an error.
pub struct Snapshot(Option<pg_sys::Snapshot>);

impl Snapshot {
    /// Sees all that is committed now. Take it after the table's lock, or a rewrite could hide every row.
    pub fn latest() -> Self {
        // SAFETY: called inside a transaction, outside parallel mode.
        Self(Some(unsafe { pg_sys::RegisterSnapshot(pg_sys::GetLatestSnapshot()) }))
    }

    /// Whichever is active when a block is read. It holds nothing back by itself.
    pub const MOVING: Self = Self(None);

    /// Replaces the only active snapshot of a worker's transaction, so that vacuum can move on.
    pub fn renew_active() {
        // SAFETY: the caller's transaction has pushed one. The oldest row that we may see advances only while
        // there is no snapshot at all.
        unsafe {
            pg_sys::PopActiveSnapshot();
            pg_sys::InvalidateCatalogSnapshot();
            pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        }
    }

    pub(in crate::pg) fn get(&self) -> pg_sys::Snapshot {
        // SAFETY: a moving snapshot is used within `background::transaction`.
        self.0.unwrap_or_else(|| unsafe { pg_sys::GetActiveSnapshot() })
    }

    /// The snapshot of the running statement.
    pub fn active() -> Option<Self> {
        // SAFETY: checked to exist first.
        unsafe {
            pg_sys::ActiveSnapshotSet()
                .then(|| Self(Some(pg_sys::RegisterSnapshot(pg_sys::GetActiveSnapshot()))))
        }
    }

    /// Runs `work` with this as the snapshot of its queries and parallel workers.
    pub fn as_active<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: a registered snapshot. After an error, the rollback pops it.
        unsafe {
            pg_sys::PushActiveSnapshot(self.get());
            let result = work();
            pg_sys::PopActiveSnapshot();
            result
        }
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if let Some(registered) = self.0.filter(|_| !std::thread::panicking()) {
            // SAFETY: registered by this value, once.
            unsafe { pg_sys::UnregisterSnapshot(registered) }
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
    let (mut scratch, ring) = (ScratchMemory::new(), Ring::for_bulk_read());
    for block in blocks {
        pgrx::check_for_interrupts!();
        let mut buffer = PinnedBuffer::read(relation, block, Some(&ring));
        list_visible(relation, snapshot, block, &buffer.lock_shared(), &mut visible);
        scratch.run(|| {
            for &(item, header) in &visible {
                reader.address = RowAddress::new(block, item);
                // SAFETY: as in heapgetpage, the pin alone keeps the relation's tuples in place.
                unsafe { reader.point_at(header) };
                visit(block, &mut reader);
            }
        });
    }
}

fn list_visible(
    relation: &Relation,
    snapshot: &Snapshot,
    block: u32,
    buffer: &LockedBuffer,
    visible: &mut Vec<(u16, pg_sys::HeapTupleHeader)>,
) {
    let snapshot = snapshot.get();
    visible.clear();
    // SAFETY: a locked page of a heap. On a standby the page's flag cannot be trusted.
    unsafe {
        let page = buffer.page();
        let header = page.cast::<pg_sys::PageHeaderData>();
        let is_all_visible =
            u32::from((*header).pd_flags) & pg_sys::PD_ALL_VISIBLE != 0 && !(*snapshot).takenDuringRecovery;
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
                pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, snapshot, buffer.buffer())
            };
            if is_visible {
                visible.push((offset, t_data));
            }
        }
    }
}
