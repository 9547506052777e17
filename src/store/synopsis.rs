//! An open synopsis of one table.

pub use super::columns::{Columns, SampledColumn};
pub use super::host::{Blobs, TableHost};

use super::columns::valid_columns;
use super::descriptor::{Descriptor, StorageMark};
use super::frame_files;
use super::freshness::Drift;
use super::host::PrivateHost;
use crate::pg::relation::Relation;
use cardest_core::codec::Damage;
use cardest_core::synopsis::Table;
use pgrx::pg_sys::Oid;
use std::cell::Cell;
use std::rc::Rc;

pub struct Synopsis {
    pub oid: Oid,
    pub descriptor: Descriptor,
    pub table: Rc<Table>,
    /// The columns that still have the type they were sampled with.
    pub columns: Columns,
    host: Rc<TableHost>,
    /// The table's storage when it was last looked at.
    storage: Cell<StorageMark>,
}

impl Synopsis {
    pub fn open(relation: &Relation, descriptor: Descriptor, host: Rc<TableHost>) -> Self {
        Self {
            oid: relation.oid(),
            table: Table::new(host.generation, descriptor.manifest.clone(), host.clone()).into(),
            descriptor,
            columns: host.columns.clone(),
            host,
            storage: Cell::new(StorageMark::of(relation)),
        }
    }

    /// Whether the table, whose catalog entry changed, still has the columns that this was opened with.
    pub fn still_fits(&self, relation: &Relation, generation: u64) -> bool {
        let describe = |columns: &Columns| {
            columns.iter().map(|(n, c)| (n, c.value_type.base, c.value_type.collation)).collect::<Vec<_>>()
        };
        self.storage.set(StorageMark::of(relation));
        generation == self.host.generation
            && self.has_sound_files()
            && describe(&self.columns) == describe(&valid_columns(relation, &self.descriptor))
    }

    /// A copy whose decoded parts go when it does, for reading the synopsis once.
    pub fn private_table(&self) -> Option<Table> {
        Table::open(self.table.id, self.table.manifest.clone(), Rc::new(PrivateHost(self.host.clone())))
    }

    pub fn damage(&self) -> Option<Damage> {
        self.host.damage()
    }

    /// False once a file that it has mapped is damaged. Opening the synopsis again mends that.
    pub(super) fn has_sound_files(&self) -> bool {
        self.host.has_sound_files()
    }

    /// Whether any connection has found a part damaged.
    pub fn is_known_damaged(&self) -> bool {
        frame_files::is_marked_damaged(self.oid, self.host.generation)
    }

    /// The memory that its decoded parts take, shared or not.
    pub fn loaded_bytes(&self) -> usize {
        self.host.bytes.get()
    }

    /// `blocks` is the table's size if the caller knows it, which saves a system call.
    pub fn drift(&self, blocks: Option<u32>) -> Drift {
        let earlier = self.storage.get();
        let now = if blocks != Some(earlier.blocks)
            && let Some(relation) = Relation::open(self.oid)
        {
            StorageMark::of(&relation)
        } else {
            earlier.with_counters_of(self.oid)
        };
        self.storage.set(now);
        Drift::between(&self.descriptor.storage, self.descriptor.manifest.rows, &now)
    }

    pub fn blocks(&self) -> u32 {
        self.storage.get().blocks
    }
}
