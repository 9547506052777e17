//! The two passes over one table.

use super::domains::Domains;
use super::progress::Progress;
use super::spool::{Spool, Spooled};
use super::{Report, Summary};
use crate::api::settings;
use crate::pg::access::as_role;
use crate::pg::heap::{Snapshot, scan_blocks};
use crate::pg::numeric;
use crate::pg::relation::{Column, Relation};
use crate::store::catalog::Writer;
use crate::store::descriptor::{Descriptor, StorageMark};
use crate::store::joins;
use cardest_core::build::{DomainWeights, Layout, Limits, Pilot, Profile, Profiler, Sampler};
use cardest_core::discovery::{Key, TableSchema};
use cardest_core::sketch::SketchBuilder;
use cardest_core::synopsis::{Degrees, KeyInfo, KeySummary, PartId};
use cardest_core::value::{ColumnId, ColumnInfo, KeyColumns};
use std::time::Instant;

pub fn memory_bytes() -> usize {
    settings::maintenance_bytes()
}

/// A table after its first pass.
pub struct Profiled<'a> {
    pub schema: &'a TableSchema,
    pub keys: Vec<KeyInfo>,
    relation: Relation,
    columns: Vec<Column>,
    layout: Layout,
    limits: Limits,
    storage: StorageMark,
    rows: u64,
    /// Each key's degrees and summary.
    spooled_keys: Vec<(Spooled, Spooled)>,
    pilot: Spooled,
    seconds: f64,
}

impl<'a> Profiled<'a> {
    pub fn scan(
        schema: &'a TableSchema,
        keys: &[KeyColumns],
        snapshot: &Snapshot,
        spool: &mut Spool,
        progress: &mut Progress,
    ) -> Option<Self> {
        let start = Instant::now();
        let relation = Relation::open(schema.id.into())?;
        let (columns, storage) = (relation.columns(), StorageMark::of(&relation));
        let place = |id: &ColumnId| columns.iter().position(|column| column.number == *id);
        let layout = Layout {
            columns: columns
                .iter()
                .map(|column| ColumnInfo { id: column.number, kind: column.value_type.kind })
                .collect(),
            keys: keys.iter().filter_map(|key| key.iter().map(place).collect()).collect(),
        };
        let limits = Limits { sample_rows: settings::sample_rows(), memory_bytes: memory_bytes() };

        let mut profiler = Profiler::new(&layout, limits);
        let blocks = progress.blocks(relation.oid(), storage.blocks);
        as_role(relation.owner(), || {
            scan_blocks(&relation, snapshot, &columns, blocks, |_, row| profiler.add(row))
        });
        let Profile { rows, degrees, pilot } = profiler.finish();

        let (mut keys, mut spooled_keys) = (Vec::new(), Vec::new());
        for (key, mut degrees) in degrees.into_iter().enumerate() {
            let columns = layout.key_columns(key);
            if schema
                .indexes
                .iter()
                .any(|index| index.is_unique && index.columns.iter().all(|id| columns.contains(id)))
            {
                degrees.assume_unique();
            }
            keys.push(KeyInfo::new(columns, &degrees));
            let summary = KeySummary::new(&degrees, limits.summary_keys());
            spooled_keys.push((spool.put(degrees.encode()), spool.put(summary.encode())));
        }
        let (pilot, seconds) = (spool.put(pilot.encode()), start.elapsed().as_secs_f64());
        Some(Self {
            schema,
            keys,
            relation,
            columns,
            layout,
            limits,
            storage,
            rows,
            spooled_keys,
            pilot,
            seconds,
        })
    }

    pub fn key_summary(&self, columns: &[ColumnId], spool: &Spool) -> Option<KeySummary> {
        let key = self.keys.iter().position(|key| key.columns.as_slice() == columns)?;
        Some(spool.get(&self.spooled_keys[key].1, KeySummary::decode))
    }

    pub fn sample(
        &self,
        domains: &Domains,
        snapshot: &Snapshot,
        spool: &Spool,
        progress: &mut Progress,
    ) -> Report {
        let start = Instant::now();
        let (mut degrees, mut weights) = (Vec::new(), Vec::new());
        for (info, spooled) in self.keys.iter().zip(&self.spooled_keys) {
            let key = Key { table: self.schema.id, columns: info.columns.clone() };
            let mut counted = spool.get(&spooled.0, Degrees::decode);
            // An index on a key without a partner still serves self-joins.
            let is_joined = domains.has_partner(&key) || self.schema.has_lookup_index(&key.columns);
            if !is_joined {
                counted.shrink_if_unique(self.limits.summary_keys());
            }
            weights.push(if is_joined { domains.weights(&key) } else { DomainWeights::default() });
            degrees.push(counted);
        }
        let profile = Profile { rows: self.rows, degrees, pilot: spool.get(&self.pilot, Pilot::decode) };

        let mut sampler = Sampler::new(&self.layout, &profile, &weights, self.limits);
        let mut sketches = SketchBuilder::new(&self.layout, &profile, self.limits, sampler.keeps_all());
        let blocks = progress.blocks(self.relation.oid(), self.storage.blocks);
        as_role(self.relation.owner(), || {
            scan_blocks(&self.relation, snapshot, &self.columns, blocks, |_, row| {
                sampler.add(row);
                sketches.add(row, sampler.key_hashes());
            });
        });

        let mut writer = Writer::begin(&self.relation);
        let mut store = |part, blob| writer.add(part, blob, self.source_columns(part));
        sketches.write(&mut store);
        let manifest = sampler.finish().write(
            &self.layout,
            &profile.degrees,
            self.limits,
            |_, bytes| numeric::position(bytes),
            store,
        );
        let (total_rows, sampled_rows, join_keys) =
            (manifest.rows, manifest.sampled_rows, manifest.keys.len());
        let stored_bytes = writer.finish(&Descriptor::new(manifest, self.storage, &self.columns));
        if !self.relation.is_temporary() {
            joins::remember(self.relation.oid(), domains.joins.iter());
        }
        let outcome = Ok(Summary { total_rows, sampled_rows, join_keys, stored_bytes });
        Report { table: self.relation.oid(), outcome, seconds: self.seconds + start.elapsed().as_secs_f64() }
    }

    fn source_columns(&self, part: PartId) -> Vec<i16> {
        match part {
            PartId::Rows => Vec::new(),
            PartId::Column(column) => vec![column],
            PartId::Degrees(key) | PartId::KeySummary(key) => self.keys[usize::from(key)].columns.to_vec(),
            PartId::Sketch(column) => {
                self.keys.iter().flat_map(|key| key.columns.iter().copied()).chain([column]).collect()
            }
        }
    }
}
