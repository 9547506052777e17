//! Sketches of all of a table's rows.

mod builder;

pub use builder::SketchBuilder;
