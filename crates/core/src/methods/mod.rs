//! The estimators. Each is one module with a type that implements `Estimator`. `learned` and `drs`, which
//! default settings never run, are crates of their own.

pub mod bound;
pub mod ceg;
pub mod cse;
mod factor;
pub mod hidden_error;
pub mod remember;
pub mod sample;
pub mod sketches;
pub mod walk;
