//! An open synopsis of one table.

pub use super::columns::{Columns, SampledColumn, StoredExpression};
pub use super::host::Blobs;

use super::columns::{declarations, valid_columns, valid_expressions};
use super::descriptor::{Descriptor, ExpressionMark, StorageMark};
use super::frame_files::{self, Note};
use super::freshness::drift_between;
use super::host::{PassingHost, Room, TableHost};
use crate::pg::catalog::relation::Relation;
use cardest_core::codec::Damage;
use cardest_core::synopsis::Table;
use cardest_core::tree::Drift;
use pgrx::pg_sys::Oid;
use std::cell::Cell;
use std::rc::Rc;

pub struct Synopsis {
    pub oid: Oid,
    pub descriptor: Descriptor,
    pub table: Rc<Table>,
    /// The columns that still have the type they were sampled with.
    pub columns: Columns,
    expressions: Vec<StoredExpression>,
    host: Rc<TableHost>,
    has_noted_contradiction: Cell<bool>,
    /// The table's storage when it was last looked at.
    storage: Cell<StorageMark>,
}

impl Synopsis {
    pub fn open(relation: &Relation, descriptor: Descriptor, generation: u64, blobs: Blobs) -> Self {
        let columns = valid_columns(relation, &descriptor);
        let expressions = valid_expressions(relation, &descriptor, &columns);
        let computed = expressions.iter().map(|expression| expression.column).collect();
        let host = TableHost::new(
            relation.oid(),
            generation,
            blobs,
            descriptor.manifest.sampled_rows,
            columns.clone(),
            computed,
        );
        Self {
            oid: relation.oid(),
            table: host.table(&descriptor.manifest, host.held_rows, host.clone()).into(),
            descriptor,
            columns,
            expressions,
            host,
            has_noted_contradiction: false.into(),
            storage: Cell::new(StorageMark::of(relation)),
        }
    }

    /// Whether the table, whose catalog entry changed, still has the columns that this was opened with.
    pub fn still_fits(&self, relation: &Relation, generation: u64) -> bool {
        let describe = |columns: &Columns| {
            columns.iter().map(|(n, c)| (n, c.value_type.base, c.value_type.collation)).collect::<Vec<_>>()
        };
        self.storage.set(StorageMark::of(relation));
        let ids =
            |all: &[StoredExpression]| all.iter().map(|expression| expression.column.id).collect::<Vec<_>>();
        generation == self.host.generation
            && !self.host.holds_other_rows()
            && self.has_sound_files()
            && describe(&self.columns) == describe(&valid_columns(relation, &self.descriptor))
            && ids(self.expressions()) == ids(&valid_expressions(relation, &self.descriptor, &self.columns))
    }

    /// Those that are still declared, with the functions and types that they were computed with.
    pub fn expressions(&self) -> &[StoredExpression] {
        &self.expressions
    }

    /// Whether an analysis would store a column or an expression that this cannot give.
    pub fn lacks_columns_of(&self, relation: &Relation) -> bool {
        let (declared, stored) = (declarations(relation), &self.descriptor.addendum);
        let is_declared =
            |mark: &&ExpressionMark| mark.declarations.iter().any(|known| declared.contains(known));
        let is_lacking =
            |number: i16| self.columns.get(number).is_none() && !stored.excluded.contains(&number);
        relation.columns().iter().any(|column| is_lacking(column.number))
            || declared.iter().any(|declaration| !stored.declarations.contains(declaration))
            || self.expressions.len() < stored.expressions.iter().filter(is_declared).count()
    }

    /// With all stored rows, of which `table` may hold only the first.
    pub fn stored_table(&self) -> Rc<Table> {
        let is_cut = self.table.sampled_rows() < self.descriptor.manifest.sampled_rows;
        is_cut.then(|| self.private_table()).flatten().map_or_else(|| self.table.clone(), Rc::new)
    }

    /// A copy whose decoded parts go when it does, for reading the synopsis once.
    pub fn private_table(&self) -> Option<Table> {
        Table::open(
            self.host.generation,
            self.descriptor.manifest.clone(),
            Rc::new(PassingHost::new(self.host.clone(), None)),
        )
    }

    /// A copy that writes what it decodes to shared files, as long as there is `room`, and keeps none mapped.
    pub(super) fn sharing_table(&self, room: &Rc<Room>) -> Table {
        let rows = frame_files::held_rows(self.oid, self.generation()).unwrap_or(self.host.held_rows);
        let host = PassingHost::new(self.host.clone(), Some((room.clone(), rows)));
        self.host.table(&self.descriptor.manifest, rows, Rc::new(host))
    }

    pub(super) fn generation(&self) -> u64 {
        self.host.generation
    }

    pub fn damage(&self) -> Option<Damage> {
        self.host.damage()
    }

    /// False once a file that it has mapped is damaged. Opening the synopsis again mends that.
    pub(super) fn has_sound_files(&self) -> bool {
        self.host.has_sound_files()
    }

    /// The worker may have built what an earlier planning did without.
    pub fn begin_planning(&self) {
        self.host.forget_missing_frames();
    }

    /// Whether any connection has found a part damaged.
    pub fn is_known_damaged(&self) -> bool {
        Note::Damaged.exists(self.oid, self.host.generation)
    }

    /// Makes a refresh due. It writes to no table, and costs nothing after the first call.
    pub fn note_contradiction(&self) {
        if !self.has_noted_contradiction.replace(true) {
            Note::Contradicted.leave(self.oid, self.host.generation);
        }
    }

    pub fn is_contradicted(&self) -> bool {
        Note::Contradicted.exists(self.oid, self.host.generation)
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
        drift_between(self.oid, &self.descriptor.storage, self.descriptor.manifest.rows, &now)
    }

    pub fn blocks(&self) -> u32 {
        self.storage.get().blocks
    }
}
