//! A table's synopsis: its stored parts, and the structures that estimators read.

mod codebook;
mod column;
mod degrees;
mod imputation;
mod join_sketch;
mod key_degrees;
mod key_index;
mod key_summary;
mod link;
mod manifest;
mod row_order;
mod table;
mod value_index;

pub use codebook::Codebook;
pub use column::{Codes, Column, Dictionary, NULL_CODE, StoredColumn, StoredValues};
pub use degrees::Degrees;
pub use imputation::{DEGREE_CLASSES, Imputation, KeyMass, stretched};
pub use join_sketch::JoinSketch;
pub use key_degrees::KeyDegrees;
pub use key_index::KeyIndex;
pub use key_summary::KeySummary;
pub use link::Link;
pub use manifest::{KeyInfo, MAX_SAMPLE_ROWS, Manifest, PARTITION_COLUMN, PartId, rows_that_fit};
pub use row_order::{RowOrder, StoredRows};
pub use table::{ComputedColumn, Frame, Host, Table};
pub use value_index::ValueIndex;
