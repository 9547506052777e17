//! Stores what an analysis has built.

use super::Summary;
use crate::pg::numeric;
use crate::pg::relation::Relation;
use crate::store::descriptor::{ColumnMark, Descriptor, PartitionMark, Request, StorageMark};
use crate::store::writer::Writer;
use cardest_core::build::{Layout, Limits, Sample};
use cardest_core::synopsis::{Degrees, Manifest, PartId};
use pgrx::pg_sys::Oid;

pub struct Built<'a> {
    pub layout: &'a Layout,
    pub limits: Limits,
    pub sample: Sample,
    pub degrees: Vec<Degrees>,
    pub sketches: Vec<(PartId, Vec<u8>)>,
    pub is_extrapolated: bool,
    pub request: Request,
    pub row_bytes: f64,
    pub storage: StorageMark,
    pub partitions: Vec<PartitionMark>,
}

impl Built<'_> {
    /// Replaces the synopsis of the locked `table`.
    pub fn save(self, table: Oid) -> Summary {
        let relation = Relation::open(table).expect("a locked table");
        let mut writer = Writer::begin(&relation);
        let mut store = |part, blob| writer.add(part, blob, source_columns(self.layout, part));
        self.sketches.into_iter().for_each(|(part, blob)| store(part, blob));
        let position = |_, bytes: &[u8]| numeric::position(bytes);
        let manifest = self.sample.write(self.layout, &self.degrees, self.limits, position, store);
        let manifest = Manifest { extrapolated: self.is_extrapolated, ..manifest };
        let sampled =
            relation.columns().into_iter().filter(|column| manifest.column(column.number).is_some());
        let descriptor = Descriptor {
            id: Descriptor::new_id(),
            row_type: relation.row_type(),
            request: self.request,
            row_bytes: self.row_bytes,
            storage: self.storage,
            columns: sampled.map(|column| ColumnMark::of(&column)).collect(),
            partitions: self.partitions,
            manifest,
        };
        Summary::of(&descriptor.manifest, Some(writer.finish(&descriptor)))
    }
}

/// The columns whose values go into a part.
fn source_columns(layout: &Layout, part: PartId) -> Vec<i16> {
    match part {
        PartId::Rows => Vec::new(),
        PartId::Column(column) => vec![column],
        PartId::Degrees(key) | PartId::KeySummary(key) => layout.key_columns(key.into()).to_vec(),
        PartId::Sketch(column) => {
            (0..layout.keys.len()).flat_map(|key| layout.key_columns(key)).chain([column]).collect()
        }
    }
}
