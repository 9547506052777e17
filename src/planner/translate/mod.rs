//! Translate: from a query level's relations and clauses to filtered samples and a join graph.

mod blocks;
mod comparison;
mod computed;
mod context;
pub mod evaluation;
pub mod fragment;
pub mod graph;
pub mod indexed;
mod merged;
mod needles;
pub mod numbering;
mod ordering;
pub mod outline;
pub mod relations;
pub mod restriction;
mod table;

pub use context::{Context, Subqueries};
