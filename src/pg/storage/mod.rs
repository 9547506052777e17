//! Reading and writing heaps, indexes and files, without the executor.

pub mod buffer;
pub mod catalog_scan;
pub mod catalog_write;
pub mod heap;
pub mod index;
pub mod mapping;
pub mod salvage;
pub mod temp_file;
pub mod tuple;
