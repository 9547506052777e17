//! Safe wrappers over PostgreSQL's C interface, and every difference between its versions.
//!
//! Handles to planner structures are plain pointers. They are valid until the planner's memory context
//! is reset, which is when `hooks` drops everything that holds one.

pub mod access;
pub mod background;
pub mod buffer;
pub mod catalog_scan;
pub mod configuration;
pub mod costs;
pub mod counters;
pub mod cursor;
pub mod definitions;
pub mod error;
pub mod evaluator;
pub mod expr;
pub mod grouping_paths;
pub mod guard;
pub mod heap;
pub mod hooks;
pub mod index;
pub mod index_paths;
pub mod join_paths;
pub mod join_search;
pub mod mapping;
pub mod memory;
mod merge_ranges;
mod node;
pub mod numeric;
pub mod parallel;
pub mod paths;
pub mod plan_cost;
pub mod planner;
pub mod query;
pub mod relation;
pub mod sampling;
pub mod spi;
pub mod statement;
mod syscache;
pub mod table_expression;
pub mod temp_file;
pub mod text;
pub mod trust;
pub mod tuple;
pub mod types;
