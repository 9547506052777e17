//! Safe wrappers over PostgreSQL's C interface, and every difference between its versions.
//!
//! Handles to planner structures are plain pointers. They are valid until the planner's memory context
//! is reset, which is when `hooks` drops everything that holds one.

pub mod access;
pub mod background;
pub mod buffer;
pub mod calls;
pub mod catalog_scan;
pub mod catalog_write;
pub mod clauses;
pub mod configuration;
pub mod costs;
pub mod counters;
pub mod cursor;
pub mod definitions;
pub mod error;
#[cfg(feature = "pg18")]
pub mod explain_option;
pub mod expr;
pub mod grouping_paths;
pub mod guard;
pub mod heap;
pub mod hooks;
pub mod index;
pub mod index_paths;
pub mod inheritance;
pub mod join_paths;
pub mod join_search;
pub mod join_tree;
pub mod mapping;
pub mod memory;
mod merge_ranges;
mod node;
pub mod numeric;
pub mod out_of_memory;
pub mod parallel;
pub mod path_list;
pub mod paths;
pub mod planner;
pub mod query;
pub mod relation;
pub mod relay;
pub mod rewrite;
pub mod salvage;
pub mod sampling;
pub mod shared;
pub mod spi;
pub mod statement;
pub mod statement_hooks;
mod syscache;
pub mod table_expression;
pub mod temp_file;
pub mod text;
pub mod time_limit;
pub mod tuple;
pub mod types;
pub mod waiters;
