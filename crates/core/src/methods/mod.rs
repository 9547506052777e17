//! The estimators. Each is one module with a type that implements `Estimator`.

pub mod bound;
pub mod bucket_sketch;
pub mod ceg;
pub mod cse;
pub mod drs;
pub(crate) mod hidden_error;
pub mod learned;
pub mod sample;
pub mod translation_grid;
pub mod walk;
