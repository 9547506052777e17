//! Builds the sketches during the second pass.

use crate::build::{Layout, Limits, Profile};
use crate::synopsis::PartId;
use crate::value::Row;

pub struct SketchBuilder;

impl SketchBuilder {
    /// `is_whole` tells whether the sample will hold every row.
    pub fn new(_layout: &Layout, _profile: &Profile, _limits: Limits, _is_whole: bool) -> Self {
        Self
    }

    /// `key_hashes` has the row's hash for each key of the layout.
    pub fn add(&mut self, _row: &mut impl Row, _key_hashes: &[Option<u64>]) {}

    pub fn write(self, _store: impl FnMut(PartId, Vec<u8>)) {}
}
