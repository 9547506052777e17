//! Safe wrappers over PostgreSQL's C interface, and every difference between its versions.
//!
//! Handles to planner structures are plain pointers. They are valid until the planner's memory context
//! is reset, which is when `hooks` drops everything that holds one.

pub mod calls;
pub mod catalog;
pub mod errors;
pub mod executor;
pub mod nodes;
pub mod paths;
pub mod planner;
pub mod process;
pub mod sampling;
pub mod storage;
pub mod values;
