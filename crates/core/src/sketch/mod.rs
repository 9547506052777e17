//! Sketches of all of a table's rows.
//!
//! Each column has a [`Histogram`]. On its buckets stand a [`BucketSketch`] for each join key, and on
//! its cells, which are runs of buckets, a [`PairHistogram`] for each column that it depends on.

mod batch;
mod bucket_sketch;
mod builder;
mod column_sketch;
mod dependence;
mod edges;
mod histogram;
mod hyperloglog;
mod intersection;
mod join_tree;
mod merge;
mod pair_histogram;

pub use bucket_sketch::{BucketSketch, KeySelection};
pub use builder::SketchBuilder;
pub use column_sketch::ColumnSketch;
pub use histogram::{Bounds, Histogram};
pub use hyperloglog::HyperLogLog;
pub use intersection::{Intersection, binomial_mean_lookup, register_at_most};
pub use join_tree::{JoinTree, Junction, Member};

pub use merge::SketchMerger;
pub use pair_histogram::PairHistogram;
