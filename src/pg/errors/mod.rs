//! Raising errors, catching them, and keeping ours from a user's query.

pub mod guard;
pub mod out_of_memory;
pub mod relay;
pub mod report;
mod reserve;
