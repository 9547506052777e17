//! What `cardest_sample` needs: queries cut from a parse tree, spooled rows, and memory that spills.
//!
//! Every node and executor state here lives in the memory context of the one call of `cardest_sample`
//! that made it, and none outlives that call.

#![expect(
    clippy::disallowed_methods,
    reason = "this is not planning, and runs with the rights of the caller"
)]

mod evaluator;
mod expression;
mod select;
mod spill;
mod spool;

pub use evaluator::{Evaluator, ResultSet};
pub use expression::{Expression, HashedKey};
pub use select::{FromItem, Select};
pub use spill::Spill;
pub use spool::Spool;

use pgrx::pg_sys;
use std::ffi::c_void;

/// The number of a relation in a query's range table.
pub type RangeIndex = usize;

/// The next number of the generator that `setseed` sets.
pub fn random_seed() -> u64 {
    const RANDOM: pg_sys::Oid = pg_sys::Oid::from_u32(1598);
    // SAFETY: `random()` takes no argument, and a float8 is passed by value.
    unsafe { pg_sys::OidFunctionCall0Coll(RANDOM, pg_sys::InvalidOid).value() as u64 }
}

/// # Safety
/// `node` is null or a node.
unsafe fn copy<T>(node: *mut T) -> *mut T {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::copyObjectImpl(node.cast::<c_void>()).cast() }
}
