//! What the counts say of paths beyond their rows. These functions read paths and ask for counts, and change nothing.

pub mod fetches;
pub mod generic;
pub mod joins;
mod memoize;
pub mod scans;
pub mod search;
