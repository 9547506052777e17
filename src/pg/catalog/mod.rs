//! What the catalogs and the cumulative statistics say of tables and roles.

pub mod access;
pub mod counters;
pub mod definitions;
pub mod inheritance;
pub mod relation;
pub mod statistics;
pub(super) mod syscache;
pub mod table_expression;
