//! The planner's structures, and the hooks into it.

pub mod costs;
pub mod equalities;
#[cfg(feature = "pg18")]
pub mod explain_option;
pub mod finished_plan;
pub mod foreign_code;
pub mod hooks;
pub mod join_search;
pub mod plan_mark;
pub mod statement_hooks;
mod structures;

pub use structures::*;
