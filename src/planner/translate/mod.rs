//! Translate: from a query level's relations and clauses to filtered samples and a join graph.

mod blocks;
mod comparison;
mod computed;
mod context;
pub mod evaluation;
pub mod fragment;
pub mod graph;
pub mod indexed;
pub mod known;
mod lists;
pub mod made;
mod merged;
mod needles;
pub mod numbering;
mod ordering;
pub mod outline;
pub mod relations;
pub mod restriction;
mod table;
pub mod visible;

pub use context::{Context, IndexCounts, Subqueries};
