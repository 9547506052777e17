//! Samples a table's blocks while planning, where no synopsis has their rows.

use super::context::Context;
use super::fragment::Fragment;
use super::{made, restriction};
use crate::pg::calls;
use crate::pg::catalog::access::ReadAccess;
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::errors::guard::sandboxed;
use crate::pg::planner::{Rel, Source};
use crate::pg::storage::heap::{Snapshot, scan_blocks};
use crate::store::exclusions;
use cardest_core::auto::changes::{blocks_to_read, could_be_costly};
use cardest_core::auto::{Assumed, Paths};
use cardest_core::build::ColumnBuffer;
use cardest_core::derive::Rows;
use cardest_core::heuristics::changes::SAMPLES_PER_LEVEL;
use cardest_core::synopsis::Table;
use cardest_core::util::memo::name_of;
use cardest_core::util::recent::recent;
use cardest_core::value::Row;
use pgrx::pg_sys::Oid;
use std::rc::Rc;

/// Reads blocks for one query level, within its allowance.
pub struct BlockReader<'a> {
    context: Context<'a>,
    samples_left: usize,
}

/// A relation that is one table, with the user's rights to it.
#[derive(Clone, Copy)]
pub struct Scanned {
    pub rel: Rel,
    pub oid: Oid,
    pub access: ReadAccess,
}

impl Scanned {
    /// Those that the query uses, and that may be read.
    pub fn columns(&self, relation: &Relation) -> Option<Vec<Column>> {
        let (used, excluded) =
            (self.rel.used_columns(), exclusions::try_of(self.oid).ok().filter(|own| !own.is_whole)?);
        let mut columns = relation.columns();
        columns.retain(|column| {
            used.contains(&column.number)
                && !excluded.has(column.number)
                && self.access.allows(column.number)
                && calls::allows_type(&column.value_type)
        });
        Some(columns)
    }
}

impl<'a> BlockReader<'a> {
    pub fn new(context: Context<'a>) -> Self {
        Self { context, samples_left: SAMPLES_PER_LEVEL }
    }

    fn tables(&self) -> Vec<Paths> {
        let paths =
            |rel: Rel| Paths { pages: rel.pages.into(), rows: rel.tuples.max(rel.rows), ..Paths::default() };
        // From PostgreSQL 18 on, a parent has the sum of its children's rows.
        let root = self.context.root;
        let is_parent = |rel: &Rel| {
            matches!(root.source(*rel), Source::Table { has_children: true, .. } | Source::Branches)
        };
        root.rels().filter(|rel| !is_parent(rel)).map(paths).collect()
    }

    /// The most blocks that a sample has.
    pub fn blocks_each(&self) -> u32 {
        blocks_to_read(&self.tables(), self.context.policy) as u32
    }

    /// The filtered rows of some blocks from all over the table, unless the query is cheap.
    pub fn whole_table(&mut self, table: Scanned) -> Option<Fragment> {
        let Context { root, policy, .. } = self.context;
        // A subquery does not know yet what it will be joined to.
        let is_worth_it = root.parent().is_some() || could_be_costly(&self.tables(), policy);
        if is_worth_it && policy.may_probe() { self.starting_at(table, 0, f64::INFINITY) } else { None }
    }

    /// The same of the blocks from `first` on. Updates fill blocks too, so they may stand for only `most_rows`.
    pub fn starting_at(&mut self, table: Scanned, first: u32, most_rows: f64) -> Option<Fragment> {
        Some(restriction::apply(self.context, table.rel, &self.unfiltered(table, first, most_rows)?))
    }

    /// The same before any restriction.
    pub fn unfiltered(&mut self, table: Scanned, first: u32, most_rows: f64) -> Option<Fragment> {
        self.samples_left = self.samples_left.checked_sub(1)?;
        let relation = Relation::open(table.oid).filter(|own| own.is_heap() && !own.is_system())?;
        let all = relation.blocks().saturating_sub(first);
        let read = all.min(self.blocks_each());
        // The middle block of each equal stretch.
        let middle =
            |stretch| first + ((2 * u64::from(stretch) + 1) * u64::from(all) / (2 * u64::from(read))) as u32;
        let blocks: Vec<u32> = (0..read).map(middle).collect();
        let columns = table.columns(&relation)?;
        let table_rows = |rows: usize| (rows as f64 * f64::from(all) / f64::from(read)).min(most_rows);
        let sample = sandboxed(|| sample(&relation, &columns, &blocks, table_rows))??;
        // Like rows lie together, so a whole stretch may differ from the block that stands for it.
        let changed_rows = if read < all { sample.rows() / f64::from(read) } else { 0.0 };
        let assumed = Assumed {
            is_new: true,
            is_provable: false,
            changed_rows,
            lost_rows: changed_rows,
            ..Assumed::NOTHING
        };
        Some(made::of_table(sample, &columns, assumed))
    }
}

/// `None` if the blocks have no visible row. A table that is empty now is about to be filled, and a plan for no
/// rows could outlive that.
fn sample(
    relation: &Relation,
    columns: &[Column],
    blocks: &[u32],
    table_rows: impl Fn(usize) -> f64,
) -> Option<Rc<Table>> {
    let snapshot = Snapshot::active()?;
    let name = [made::name_of_columns(columns), relation.oid().to_u32().into(), relation.file_node().into()];
    let (mut id, mut rows) = (name_of(name), 0);
    // An earlier sample serves only if it is the very one that another connection would take now.
    scan_blocks(relation, &snapshot, &[], blocks.iter().copied(), |_, row| {
        (id, rows) = (
            name_of([id ^ row.place.0 as u64, u64::from(row.version) << 32 | u64::from(row.command)]),
            rows + 1,
        );
    });
    if rows == 0 {
        return None;
    }
    let table_rows = (table_rows(rows).round() as u64).max(rows as u64);
    let id = name_of([id, table_rows]);
    recent(id, || {
        let _toast = relation.try_lock_toast()?;
        let mut buffers: Vec<_> =
            columns.iter().map(|column| ColumnBuffer::new(column.value_type.kind)).collect();
        scan_blocks(relation, &snapshot, columns, blocks.iter().copied(), |_, row| {
            buffers.iter_mut().enumerate().for_each(|(column, buffer)| buffer.push(row.value(column)));
        });
        let values = columns.iter().zip(&buffers).map(|(column, buffer)| made::values(column, buffer));
        let mut read = Rows::exact(values.collect(), rows);
        if table_rows > rows as u64 {
            read.fit(table_rows as f64);
        }
        made::table(id, columns, &read, Vec::new())
    })
}
