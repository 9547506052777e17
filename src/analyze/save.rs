//! Stores what an analysis has built.

use super::Summary;
use super::expressions::{self, Positions};
use super::progress::Progress;
use crate::pg::catalog::definitions;
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::values::numeric;
use crate::store::descriptor::{
    Addendum, ColumnMark, Descriptor, PartitionMark, Request, StorageMark, Trace,
};
use crate::store::writer::Writer;
use cardest_core::build::{Layout, Limits, Sample};
use cardest_core::synopsis::{Degrees, Manifest, PartId};
use pgrx::pg_sys::Oid;

pub struct Built<'a> {
    pub layout: Layout,
    pub positions: Option<Positions<'a>>,
    pub limits: Limits,
    pub sample: Sample,
    pub degrees: Vec<Degrees>,
    pub sketches: Vec<(PartId, Vec<u8>)>,
    pub is_extrapolated: bool,
    pub request: Request,
    pub row_bytes: f64,
    pub storage: StorageMark,
    pub partitions: Vec<PartitionMark>,
    pub trace: Option<Trace>,
    pub last_full: Option<(i64, u64)>,
}

impl Built<'_> {
    /// Replaces the synopsis of the locked `table`.
    pub fn save(mut self, table: Oid, progress: &mut Progress) -> Summary {
        let relation = Relation::open(table).expect("a locked table");
        let is_kept = |number: &i16| self.layout.columns.iter().any(|column| column.id == *number);
        let excluded =
            relation.columns().iter().map(|column| column.number).filter(|number| !is_kept(number)).collect();
        let mut addendum = expressions::add_to(
            &mut self.sample,
            &mut self.layout,
            &relation,
            self.positions.as_ref(),
            self.limits,
            progress,
        );
        drop(self.positions);
        (addendum.trace, addendum.last_full, addendum.excluded) = (self.trace, self.last_full, excluded);
        let definition =
            |column: &Column| Some((column.number, definitions::of_type(column.value_type.base)?));
        addendum.type_definitions.extend(relation.columns().iter().filter_map(definition));
        progress.lock_for_writing(table);
        let mut sources = self.partitions.iter().map(|partition| partition.oid.into()).chain([table]);
        let mut writer = Writer::begin(&relation, sources.any(Relation::is_unlogged));
        let mut store = |part, blob| writer.add(part, blob, source_columns(&self.layout, &addendum, part));
        self.sketches.into_iter().for_each(|(part, blob)| store(part, blob));
        let position = |_, bytes: &[u8]| numeric::position(bytes);
        let manifest = self.sample.write(&self.layout, &self.degrees, self.limits, position, store);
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
            addendum,
        };
        Summary::of(&descriptor.manifest, Some(writer.finish(&descriptor)))
    }
}

/// The columns whose values go into a part.
fn source_columns(layout: &Layout, addendum: &Addendum, part: PartId) -> Vec<i16> {
    match part {
        PartId::Rows | PartId::Addendum => Vec::new(),
        PartId::Column(column) => {
            let expression = addendum.expressions.iter().find(|expression| expression.id == column);
            expression.map_or_else(|| vec![column], |expression| expression.inputs.clone())
        }
        PartId::Degrees(key) | PartId::KeySummary(key) => layout.key_columns(key.into()).to_vec(),
        PartId::Sketch(column) => {
            (0..layout.keys.len()).flat_map(|key| layout.key_columns(key)).chain([column]).collect()
        }
    }
}
