//! Pins and content locks of shared buffers, held by guards.
//!
//! The guards also release while an error unwinds, since no rollback may follow it in the planner.

use crate::pg::catalog::relation::Relation;
use crate::pg::process::usage;
use pgrx::pg_sys;

/// A ring of buffers, which keeps a large scan from flooding the cache.
pub struct Ring(pg_sys::BufferAccessStrategy);

impl Ring {
    pub fn for_bulk_read() -> Self {
        // SAFETY: allocates in the current memory context.
        Self(unsafe { pg_sys::GetAccessStrategy(pg_sys::BufferAccessStrategyType::BAS_BULKREAD) })
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: allocated by this value. After an error it goes with its memory context.
            unsafe { pg_sys::FreeAccessStrategy(self.0) }
        }
    }
}

/// How many of these blocks are neither in the shared buffers nor in the kernel's cache. It asks for them, but does not wait.
pub fn uncached_blocks(relation: &Relation, blocks: impl Iterator<Item = u32>) -> usize {
    assert!(relation.has_storage());
    let before = usage::kernel_reads();
    // SAFETY: an open relation with storage. A block that it lacks is ignored.
    let prefetch =
        |block| unsafe { pg_sys::PrefetchBuffer(relation.as_ptr(), pg_sys::ForkNumber::MAIN_FORKNUM, block) };
    let missed: Vec<_> =
        blocks.map(prefetch).filter(|result| result.recent_buffer == pg_sys::InvalidBuffer as i32).collect();
    // Under direct I/O nothing is prefetched, and the kernel has no cache.
    let direct = missed.iter().filter(|result| !result.initiated_io).count();
    missed.len().min(direct + (usage::kernel_reads() - before) as usize)
}

/// While it lives, the block stays in its buffer and its tuples stay in place.
pub struct PinnedBuffer {
    buffer: pg_sys::Buffer,
    owner: pg_sys::ResourceOwner,
}

impl PinnedBuffer {
    /// Raises an error if the relation has no such block.
    pub fn read(relation: &Relation, block: u32, ring: Option<&Ring>) -> Self {
        // The invalid number would extend the relation.
        assert!(relation.has_storage() && block != pg_sys::InvalidBlockNumber);
        let (fork, mode) = (pg_sys::ForkNumber::MAIN_FORKNUM, pg_sys::ReadBufferMode::RBM_NORMAL);
        let ring = ring.map_or(std::ptr::null_mut(), |ring| ring.0);
        // SAFETY: an open relation with storage.
        unsafe {
            let buffer = pg_sys::ReadBufferExtended(relation.as_ptr(), fork, block, mode, ring);
            Self { buffer, owner: pg_sys::CurrentResourceOwner }
        }
    }

    pub fn lock_shared(&mut self) -> LockedBuffer<'_> {
        // SAFETY: the buffer is pinned, and the borrow keeps this pin from locking it twice.
        unsafe { pg_sys::LockBuffer(self.buffer, pg_sys::BUFFER_LOCK_SHARE as i32) };
        LockedBuffer(self)
    }
}

impl Drop for PinnedBuffer {
    fn drop(&mut self) {
        // SAFETY: pinned once by this value, under `owner`, which an error may have left not current.
        unsafe {
            let current = (&raw mut pg_sys::CurrentResourceOwner).replace(self.owner);
            pg_sys::ReleaseBuffer(self.buffer);
            pg_sys::CurrentResourceOwner = current;
        }
    }
}

/// A shared content lock, under which a page's line pointers and tuple headers may be read.
pub struct LockedBuffer<'a>(&'a PinnedBuffer);

impl LockedBuffer<'_> {
    pub(in crate::pg) fn buffer(&self) -> pg_sys::Buffer {
        self.0.buffer
    }

    pub(in crate::pg) fn page(&self) -> pg_sys::Page {
        // SAFETY: a pinned buffer.
        unsafe { pg_sys::BufferGetPage(self.0.buffer) }
    }
}

impl Drop for LockedBuffer<'_> {
    fn drop(&mut self) {
        // SAFETY: locked once by this value. Unlocking resumes interrupts, but an error has reset the count
        // of their holders, which must not fall below zero. A local buffer has no lock.
        unsafe {
            if self.0.buffer > 0 && pg_sys::InterruptHoldoffCount == 0 {
                pg_sys::InterruptHoldoffCount = 1;
            }
            pg_sys::LockBuffer(self.0.buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32)
        }
    }
}
