//! Containers and hashing that know nothing about tables.

pub mod bitmap;
pub mod byte_sort;
pub mod cache;
pub mod frame;
pub mod hash;
pub mod packed;
pub mod patterns;
pub mod relation_set;
