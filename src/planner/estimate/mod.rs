//! Estimate: hands each query level's translation to the core's pipeline, and keeps what it says.

mod cheap;
mod coverage;
mod derived;
pub mod generic;
pub mod groups;
mod level;
mod models;
pub mod planning;
mod recursion;
pub mod scans;
pub mod search;
mod set_operation;
pub mod size;
mod subquery;
mod values;

pub use level::Level;
