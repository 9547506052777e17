//! What a plan carries from its planning to its executions, and how cached plans are dropped.
//!
//! A mark travels as the plan's dependencies on a catalog cache that does not exist, since those are copied with it.

use crate::pg::nodes::handles::pointers;
use bytemuck::Pod;
use pgrx::pg_sys::{self, PlanInvalItem, PlannedStmt};
use std::ffi::c_int;

const MARK: c_int = -0xca4d;
/// The plan cache listens to this one. To its other listeners a tag is a function that does not exist.
const TAGS: c_int = pg_sys::SysCacheIdentifier::PROCOID as c_int;

/// # Safety
/// `plan` is the planner's result, in the current memory context.
pub(super) unsafe fn attach<M: Pod>(plan: *mut PlannedStmt, mark: &M, tag: u32) {
    let words = bytemuck::cast_slice::<M, u32>(std::slice::from_ref(mark)).iter().map(|&word| (MARK, word));
    for (cache, word) in words.chain([(TAGS, nonzero(tag))]).rev() {
        // SAFETY: the caller's promise, and a new node of that size.
        unsafe {
            let item = pg_sys::palloc(size_of::<PlanInvalItem>()).cast::<PlanInvalItem>();
            item.write(PlanInvalItem {
                type_: pg_sys::NodeTag::T_PlanInvalItem,
                cacheId: cache,
                hashValue: word,
            });
            (*plan).invalItems = pg_sys::lcons(item.cast(), (*plan).invalItems);
        }
    }
}

/// Returns the plan's mark, and leaves what `next` makes of it for the next execution.
///
/// # Safety
/// `plan` is valid, and has no mark of another type.
pub(in crate::pg) unsafe fn take<M: Pod>(plan: *mut PlannedStmt, next: fn(M) -> M) -> Option<M> {
    // SAFETY: the caller's promise, and the type of that list's elements.
    unsafe {
        let items = pointers::<PlanInvalItem>((*plan).invalItems).take_while(|&item| (*item).cacheId == MARK);
        items.clone().next()?;
        let mut mark = [M::zeroed()];
        bytemuck::cast_slice_mut(&mut mark)
            .iter_mut()
            .zip(items.clone())
            .for_each(|(word, item)| *word = (*item).hashValue);
        bytemuck::cast_slice(&[next(mark[0])])
            .iter()
            .zip(items)
            .for_each(|(&word, item)| (*item).hashValue = word);
        Some(mark[0])
    }
}

/// Has every connection of this database drop the cached plans with this tag. Unlike a command's invalidations, this one
/// needs no commit, and works on a standby.
pub fn drop_cached_plans(tag: u32) {
    // SAFETY: a message of the catalog caches.
    unsafe {
        let cc = pg_sys::SharedInvalCatcacheMsg {
            id: TAGS as i8,
            dbId: pg_sys::MyDatabaseId,
            hashValue: nonzero(tag),
        };
        let mut message = pg_sys::SharedInvalidationMessage::default();
        message.cc = cc;
        pg_sys::SendSharedInvalidMessages(&message, 1);
    }
}

/// Zero would match every plan.
fn nonzero(tag: u32) -> u32 {
    tag.max(1)
}
