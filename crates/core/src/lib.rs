//! Synopses of tables and the estimators that read them, with no knowledge of PostgreSQL.
//!
//! Rows go through [`build`] into the stored parts of a [`synopsis`]. A query arrives as a [`tree`], whose
//! [`operators`] are estimated one by one. A join becomes a [`graph::JoinGraph`], and [`auto`] picks among the
//! [`methods`] to count its sub-plans.

#![forbid(unsafe_code)]

pub mod akmv;
pub mod auto;
pub mod build;
pub mod codec;
pub mod derive;
pub mod discovery;
pub mod estimate;
pub mod filter;
pub mod graph;
pub mod heuristics;
pub mod methods;
pub mod operators;
pub mod sketch;
pub mod synopsis;
pub mod tree;
pub mod util;
pub mod value;
pub mod watch;
