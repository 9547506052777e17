//! Estimate: hands each query level's translation to the core's pipeline, and keeps what it says.

mod cheap;
mod coverage;
pub mod generic;
pub mod groups;
mod level;
mod models;
pub mod planning;
pub mod scans;
pub mod search;
mod subquery;

pub use level::Level;
