//! An open synopsis of one table, and its link to the stored parts.

use super::catalog::Catalog;
use super::descriptor::{ColumnMark, Descriptor, StorageMark};
use super::frame_files;
use super::freshness::Drift;
use crate::pg::error::Message;
use crate::pg::relation::{Relation, display_name};
use crate::pg::types::ValueType;
use cardest_core::codec::Damage;
use cardest_core::synopsis::{Host, PartId, Table};
use cardest_core::util::frame::Buffer;
use cardest_core::util::hash::Map;
use cardest_core::value::{ColumnId, Value};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use std::cell::Cell;
use std::rc::Rc;

/// A column of a synopsis, with the type that its values have.
#[derive(Clone, Copy)]
pub struct SampledColumn {
    pub id: ColumnId,
    pub value_type: ValueType,
}

/// The sampled column behind each attribute number of a relation.
#[derive(Clone, Default)]
pub struct Columns(Rc<[Option<SampledColumn>]>);

impl Columns {
    pub fn get(&self, number: i16) -> Option<SampledColumn> {
        *self.0.get(usize::try_from(number).ok()?)?
    }

    pub fn iter(&self) -> impl Iterator<Item = (i16, SampledColumn)> {
        (0..).zip(self.0.iter()).filter_map(|(number, column)| Some((number, (*column)?)))
    }
}

impl FromIterator<(i16, SampledColumn)> for Columns {
    fn from_iter<I: IntoIterator<Item = (i16, SampledColumn)>>(columns: I) -> Self {
        let mut by_number = Vec::new();
        for (number, column) in columns {
            by_number.resize(by_number.len().max(number as usize + 1), None);
            by_number[number as usize] = Some(column);
        }
        Self(by_number.into())
    }
}

#[derive(Clone)]
pub enum Blobs {
    /// In the catalog, in rows of these versions.
    Stored(Catalog, Vec<u32>),
    InMemory(Rc<Map<PartId, Vec<u8>>>),
}

pub struct TableHost {
    table: Oid,
    generation: u64,
    blobs: Blobs,
    columns: Columns,
    damage: Cell<Option<Damage>>,
    bytes: Cell<usize>,
}

impl TableHost {
    pub fn new(table: Oid, generation: u64, blobs: Blobs, columns: Columns) -> Rc<Self> {
        Rc::new(Self { table, generation, blobs, columns, damage: Cell::new(None), bytes: Cell::new(0) })
    }

    pub fn damage(&self) -> Option<Damage> {
        self.damage.get()
    }
}

impl Host for TableHost {
    fn read(&self, part: PartId) -> Option<Vec<u8>> {
        let (catalog, versions) = match &self.blobs {
            Blobs::Stored(catalog, versions) => (catalog, versions),
            Blobs::InMemory(parts) => return parts.get(&part).cloned(),
        };
        match catalog.part(self.table, part).ok()? {
            // A newer analysis has committed, and its invalidation is on the way.
            Some((version, _)) if !versions.contains(&version) => None,
            Some((_, blob)) => Some(blob),
            None => {
                let is_needed = part == PartId::Rows
                    || matches!(part, PartId::Column(id) if self.columns.get(id).is_some());
                let is_current = || {
                    catalog
                        .header(self.table)
                        .ok()
                        .flatten()
                        .is_some_and(|header| header.versions == *versions)
                };
                if is_needed && is_current() {
                    self.report(Damage::Missing);
                }
                None
            }
        }
    }

    fn report(&self, damage: Damage) {
        if self.damage.replace(Some(damage)).is_none() {
            frame_files::mark_damaged(self.table, self.generation);
            warn_of_damage(self.table, damage);
        }
    }

    fn share(&self, name: u64, build: &mut dyn FnMut() -> Option<Buffer>) -> Option<Buffer> {
        let frame = match self.blobs {
            Blobs::Stored(..) => frame_files::share(self.table, self.generation, name, build)?,
            Blobs::InMemory(_) => build()?,
        };
        self.bytes.set(self.bytes.get() + (*frame).as_ref().len());
        Some(frame)
    }

    fn hash(&self, column: ColumnId, bytes: &[u8]) -> Option<u64> {
        let value_type = self.columns.get(column)?.value_type;
        let hash = || value_type.hash(Value::Bytes(bytes));
        if value_type.kind.is_ordered() {
            return hash();
        }
        crate::allow_list::allows_type(&value_type).then(|| crate::pg::guard::sandboxed(hash))??
    }

    fn position(&self, _: ColumnId, bytes: &[u8]) -> f64 {
        crate::pg::numeric::position(bytes)
    }
}

/// A host that shares no frames.
struct PrivateHost(Rc<TableHost>);

impl Host for PrivateHost {
    fn read(&self, part: PartId) -> Option<Vec<u8>> {
        self.0.read(part)
    }

    fn report(&self, damage: Damage) {
        self.0.report(damage);
    }

    fn share(&self, _: u64, build: &mut dyn FnMut() -> Option<Buffer>) -> Option<Buffer> {
        build()
    }

    fn hash(&self, column: ColumnId, bytes: &[u8]) -> Option<u64> {
        self.0.columns.get(column)?.value_type.hash(Value::Bytes(bytes))
    }

    fn position(&self, column: ColumnId, bytes: &[u8]) -> f64 {
        self.0.position(column, bytes)
    }
}

pub fn warn_of_damage(table: Oid, damage: Damage) {
    Message::new(
        PgSqlErrorCode::ERRCODE_DATA_CORRUPTED,
        format!("cardest is ignoring the synopsis of {}", display_name(table)),
    )
    .detail(format!("It cannot be read, because {damage}."))
    .hint("Run cardest_analyze on the table.")
    .warn();
}

pub struct Synopsis {
    pub oid: Oid,
    pub descriptor: Descriptor,
    pub table: Rc<Table>,
    /// The columns that still have the type they were sampled with.
    pub columns: Columns,
    host: Rc<TableHost>,
    /// The table's storage when it was last looked at closely, and how often that has been relied on.
    storage: Cell<(StorageMark, u32)>,
}

/// The columns of `relation` whose stored values are still valid.
pub fn valid_columns(relation: &Relation, descriptor: &Descriptor) -> Columns {
    let columns =
        relation.columns().into_iter().filter(|column| descriptor.columns.contains(&ColumnMark::of(column)));
    columns
        .map(|column| (column.number, SampledColumn { id: column.number, value_type: column.value_type }))
        .collect()
}

impl Synopsis {
    pub fn open(relation: &Relation, descriptor: Descriptor, host: Rc<TableHost>) -> Self {
        Self {
            oid: relation.oid(),
            table: Table::new(host.generation, descriptor.manifest.clone(), host.clone()).into(),
            descriptor,
            columns: host.columns.clone(),
            host,
            storage: Cell::new((StorageMark::of(relation), 0)),
        }
    }

    /// Whether the table, whose catalog entry changed, still has the columns that this was opened with.
    pub fn still_fits(&self, relation: &Relation, generation: u64) -> bool {
        let describe = |columns: &Columns| {
            columns.iter().map(|(n, c)| (n, c.value_type.base, c.value_type.collation)).collect::<Vec<_>>()
        };
        self.storage.set((StorageMark::of(relation), 0));
        generation == self.host.generation
            && describe(&self.columns) == describe(&valid_columns(relation, &self.descriptor))
    }

    /// A copy whose decoded parts go when it does, for reading the synopsis once.
    pub fn private_table(&self) -> Option<Table> {
        Table::open(self.table.id, self.table.manifest.clone(), Rc::new(PrivateHost(self.host.clone())))
    }

    pub fn damage(&self) -> Option<Damage> {
        self.host.damage()
    }

    /// Whether any connection has found a part damaged.
    pub fn is_known_damaged(&self) -> bool {
        frame_files::is_marked_damaged(self.oid, self.host.generation)
    }

    /// The memory that its decoded parts take, shared or not.
    pub fn loaded_bytes(&self) -> usize {
        self.host.bytes.get()
    }

    /// `blocks` is the table's size if the caller knows it. The cumulative statistics are dearer to read,
    /// so they are read again only when the size changes, and now and then.
    pub fn drift(&self, blocks: Option<u32>) -> Drift {
        const USES_BETWEEN_LOOKS: u32 = 64;
        let (mut storage, mut uses) = self.storage.get();
        if (blocks != Some(storage.blocks) || uses >= USES_BETWEEN_LOOKS)
            && let Some(relation) = Relation::open(self.oid)
        {
            (storage, uses) = (StorageMark::of(&relation), 0);
        }
        self.storage.set((storage, uses + 1));
        Drift::between(&self.descriptor.storage, self.descriptor.manifest.rows, &storage)
    }

    pub fn blocks(&self) -> u32 {
        self.storage.get().0.blocks
    }
}
