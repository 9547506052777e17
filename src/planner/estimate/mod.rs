//! Estimate: hands each query level's translation to the core's pipeline, and keeps what it says.

mod coverage;
pub mod groups;
mod level;
mod models;
pub mod planning;
mod subquery;

pub use level::Level;
