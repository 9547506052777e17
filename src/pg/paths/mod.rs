//! The paths of scans, joins and groupings: reading them, and making them again.

pub mod grouping;
pub mod index_scans;
pub mod joins;
pub mod list;
pub mod rows;
mod tree;
