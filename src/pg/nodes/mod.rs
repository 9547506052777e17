//! Expressions and queries.

pub mod clauses;
pub mod expr;
pub(super) mod handles;
pub mod query;
pub mod rewrite;
