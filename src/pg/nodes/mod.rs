//! Expressions and queries.

pub mod clauses;
pub mod expr;
pub mod fingerprint;
pub(super) mod handles;
pub mod query;
pub mod rewrite;
pub mod source_text;
