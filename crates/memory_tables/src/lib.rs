//! Tables held in memory and analyzed as the extension would, for tests and experiments.

use cardest_core::build::{DomainWeights, Layout, Limits, Profile, Profiler, Sampler};
use cardest_core::codec::Damage;
use cardest_core::filter::{Filter, Predicate, ValueSet};
use cardest_core::graph::Relation;
use cardest_core::sketch::SketchBuilder;
use cardest_core::synopsis::{Frame, Host, KeySummary, Manifest, PartId, Table};
use cardest_core::util::frame::Buffer;
use cardest_core::util::hash::{Map, hash_bytes, mix};
use cardest_core::value::{ColumnId, ColumnInfo, Kind, Row, Value};
use std::cell::Cell;
use std::rc::Rc;

/// A column's id is its index.
#[derive(Clone, Debug, Default)]
pub struct MemoryTable {
    pub columns: Vec<MemoryColumn>,
    /// Each join key: the number of its domain, and its columns.
    pub keys: Vec<(usize, Vec<usize>)>,
}

#[derive(Clone, Debug)]
pub enum MemoryColumn {
    Integers(Vec<Option<i64>>),
    Text(Vec<Option<String>>),
}

impl MemoryColumn {
    pub fn integers(values: impl IntoIterator<Item = i64>) -> Self {
        Self::Integers(values.into_iter().map(Some).collect())
    }

    fn kind(&self) -> Kind {
        if matches!(self, Self::Integers(_)) { Kind::Integer } else { Kind::Text }
    }

    pub fn value(&self, row: usize) -> Value<'_> {
        match self {
            Self::Integers(values) => values[row].map_or(Value::Null, Value::Integer),
            Self::Text(values) => {
                values[row].as_ref().map_or(Value::Null, |text| Value::Bytes(text.as_bytes()))
            }
        }
    }

    pub fn position(&self, row: usize) -> Option<f64> {
        self.value(row).native_position(self.kind())
    }
}

impl MemoryTable {
    pub fn rows(&self) -> usize {
        self.columns.first().map_or(0, |column| match column {
            MemoryColumn::Integers(values) => values.len(),
            MemoryColumn::Text(values) => values.len(),
        })
    }

    pub fn row(&self, row: usize) -> MemoryRow<'_> {
        MemoryRow { table: self, row }
    }

    pub fn layout(&self) -> Layout {
        let columns = (0..).zip(&self.columns).map(|(id, column)| ColumnInfo { id, kind: column.kind() });
        Layout { columns: columns.collect(), keys: self.keys.iter().map(|key| key.1.clone()).collect() }
    }

    pub fn profile(&self, limits: Limits) -> Profile {
        let layout = self.layout();
        let mut profiler = Profiler::new(&layout, limits);
        (0..self.rows()).for_each(|row| profiler.add(&mut self.row(row)));
        profiler.finish()
    }

    fn summarize(&self, profile: &Profile, domains: &[DomainWeights], limits: Limits) -> MemorySynopsis {
        let layout = self.layout();
        let mut sampler = Sampler::new(&layout, profile, domains, limits);
        let mut sketches = SketchBuilder::new(&layout, profile, limits, sampler.keeps_all());
        for mut row in (0..self.rows()).map(|row| self.row(row)) {
            sampler.add(&mut row);
            sketches.add(&mut row, sampler.key_hashes());
        }
        let mut parts = Map::default();
        let mut store = |part, blob| drop(parts.insert(part, blob));
        sketches.write(&mut store);
        let manifest = sampler.finish().write(&layout, &profile.degrees, limits, |_, _| 0.0, store);
        MemorySynopsis { manifest, parts, damage: Cell::new(None) }
    }
}

pub struct MemoryRow<'a> {
    table: &'a MemoryTable,
    row: usize,
}

impl Row for MemoryRow<'_> {
    fn value(&mut self, column: usize) -> Value<'_> {
        self.table.columns[column].value(self.row)
    }

    fn hash(&mut self, column: usize) -> Option<u64> {
        self.value(column).native_hash()
    }

    fn position(&mut self, column: usize) -> Option<f64> {
        self.table.columns[column].position(self.row)
    }
}

/// The stored form of a synopsis, which is its own host.
#[derive(Clone)]
pub struct MemorySynopsis {
    pub manifest: Manifest,
    pub parts: Map<PartId, Vec<u8>>,
    /// The last damage that reading it met.
    pub damage: Cell<Option<Damage>>,
}

impl MemorySynopsis {
    pub fn open(self: &Rc<Self>) -> Option<Rc<Table>> {
        let id = self.parts.values().fold(0, |id, blob| id ^ mix(hash_bytes(blob)));
        Table::open(id, self.manifest.clone(), self.clone()).map(Rc::new)
    }
}

impl Host for MemorySynopsis {
    fn read(&self, part: PartId) -> Option<Vec<u8>> {
        self.parts.get(&part).cloned()
    }

    fn report(&self, damage: Damage) {
        self.damage.set(Some(damage));
    }

    fn share(&self, _: &Frame, build: &mut dyn FnMut() -> Option<Buffer>) -> Option<Buffer> {
        build()
    }

    fn hash(&self, _: ColumnId, bytes: &[u8]) -> Option<u64> {
        Some(hash_bytes(bytes))
    }

    fn position(&self, _: ColumnId, bytes: &[u8]) -> f64 {
        hash_bytes(bytes) as f64
    }
}

/// Builds the synopses of `tables` together, with the default `maintenance_work_mem`.
pub fn summarize(tables: &[MemoryTable], sample_rows: usize) -> Vec<Rc<MemorySynopsis>> {
    summarize_within(tables, Limits { sample_rows, memory_bytes: 64 << 20 })
}

pub fn summarize_within(tables: &[MemoryTable], limits: Limits) -> Vec<Rc<MemorySynopsis>> {
    let profiles: Vec<Profile> = tables.iter().map(|table| table.profile(limits)).collect();
    let mut domains: Map<usize, DomainWeights> = Map::default();
    for (table, profile) in tables.iter().zip(&profiles) {
        for (key, degrees) in table.keys.iter().zip(&profile.degrees) {
            domains.entry(key.0).or_default().add(&KeySummary::new(degrees, limits.summary_keys()));
        }
    }
    let summarize = |(table, profile): (&MemoryTable, &Profile)| {
        let domains: Vec<_> = table.keys.iter().map(|key| domains[&key.0].clone()).collect();
        Rc::new(table.summarize(profile, &domains, limits))
    };
    tables.iter().zip(&profiles).map(summarize).collect()
}

/// Builds and opens the synopses of `tables`.
pub fn analyze(tables: &[MemoryTable], sample_rows: usize) -> Vec<Rc<Table>> {
    summarize(tables, sample_rows)
        .iter()
        .map(|synopsis| synopsis.open().expect("a synopsis just built"))
        .collect()
}

/// A relation with one predicate for each pair. The sample's own selectivity serves as the stock one.
pub fn filtered(table: &Rc<Table>, predicates: &[(ColumnId, ValueSet)]) -> Relation {
    let predicate = |(column, values): &(ColumnId, ValueSet)| {
        let mut predicate =
            Predicate::of_values(table, *column, values.clone(), 0.0).expect("a column of the table");
        let alone = Filter::new(table.sampled_rows(), vec![predicate.clone()]);
        predicate.stock_selectivity = alone.passing_weight(table) / table.rows().max(1.0);
        predicate
    };
    let filter = Filter::new(table.sampled_rows(), predicates.iter().map(predicate).collect());
    Relation { table: table.clone(), filter: filter.into() }
}
