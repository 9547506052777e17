//! The `learned` method: gradient-boosted trees over featurized predicates, after chapter 9 of Müller,
//! "Selected Problems in Cardinality Estimation".
//!
//! A model covers one table or one join. It makes a first guess from the sample's estimate and from
//! histograms of columns and of pairs of columns, and its trees predict the factor by which that is off.

#![forbid(unsafe_code)]

mod boost;
mod encoder;
mod estimator;
mod featurize;
mod forest;
mod histogram;
mod label;
mod model;
mod pairs;
mod train;
mod workload;

pub use estimator::Models;
pub use model::{Errors, Evaluation, Model, ModelColumn, Subject};
pub use train::{Schedule, Stage, TrainingHost, train, trainable_columns};
