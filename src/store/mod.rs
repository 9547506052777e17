//! Synopses in the extension's tables, and the caches in front of them.
//!
//! Each module uses only those before it: `descriptor`, `freshness`, `rows`, `catalog`, `exclusions`,
//! `frame_files`, `columns`, `host`, `synopsis`, `cache`, `cleanup`, `writer`, `repair`.

pub mod adoption;
pub mod cache;
pub mod catalog;
pub mod cleanup;
mod columns;
pub mod descriptor;
pub mod exclusions;
pub mod family;
pub mod frame_files;
pub mod freshness;
mod host;
mod join;
pub mod joins;
pub mod models;
pub mod names;
pub mod observed;
pub mod options;
pub mod preparation;
pub mod repair;
mod rows;
pub mod synopsis;
pub mod writer;
