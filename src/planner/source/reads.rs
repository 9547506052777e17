//! An open table. Each method does one read, as the core asks for it.

use super::Catalog;
use super::access::{Access, usable_indexes};
use super::lookups::LiveTable;
use crate::pg::calls::{self, Evaluator};
use crate::pg::catalog::access::ReadAccess;
use crate::pg::catalog::relation::{self, Relation};
use crate::pg::errors::guard::sandboxed;
use crate::pg::nodes::expr::{self, Shape};
use crate::pg::planner::{Clause, Rel, Root, Source};
use crate::pg::process::usage;
use crate::pg::storage::heap::{Snapshot, scan_blocks};
use crate::pg::storage::index::{Index, read_row};
use crate::pg::values::numeric;
use crate::planner::translate::data_type::value_type;
use crate::planner::translate::indexed;
use crate::planner::translate::scalar::Scalar;
use crate::store::cache::{self, Found};
use crate::store::descriptor::PartitionMark;
use crate::store::freshness::are_statistics_outdated;
use crate::store::{exclusions, synopsis};
use cardest_core::build::ColumnBuffer;
use cardest_core::derive::{Rows, Values};
use cardest_core::heuristics::changes::{
    LARGE_BLOCKS, MIN_JOINED_CATALOGS, RARE_PREFIX_SELECTIVITY, WIDE_ROWS_PER_BLOCK,
};
use cardest_core::heuristics::sizes::MAX_OPENED_PARTITIONS;
use cardest_core::methods::walk::IndexLookups;
use cardest_core::tree::{Column, DataSource, Drift, Entries, Expr, Partition, Search, Synopsis, Var};
use cardest_core::util::cache::{Keyed, cached, key_of};
use cardest_core::value::{MAX_VALUE_BYTES, Row, Value};
use pgrx::pg_sys::Oid;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

pub(super) struct OpenTable {
    pub root: Root,
    pub oid: Oid,
    pub rel: Result<Rel, Var>,
    pub access: ReadAccess,
    pub conditions: Vec<Expr>,
    pub catalog: Catalog,
    pub synopsis: OnceCell<Option<Rc<synopsis::Synopsis>>>,
    pub drift: OnceCell<Drift>,
    pub tester: OnceCell<Option<RefCell<LiveTable>>>,
}

impl OpenTable {
    fn stored(&self) -> Option<&Rc<synopsis::Synopsis>> {
        let open = || {
            let found = cache::synopsis(self.oid)?;
            found.begin_planning();
            self.catalog.opened.borrow_mut().push(found.clone());
            Some(found)
        };
        self.synopsis.get_or_init(open).as_ref()
    }

    fn drift(&self) -> Option<Drift> {
        let synopsis = self.stored()?;
        let blocks = self
            .rel
            .ok()
            .filter(|&rel| matches!(self.root.source(rel), Source::Table { has_children: false, .. }));
        Some(*self.drift.get_or_init(|| synopsis.drift(blocks.map(|rel| rel.pages))))
    }

    fn heap(&self) -> Option<(Rel, Relation)> {
        let rel = self.rel.ok().filter(|&rel| self.root.is_plain_table(rel))?;
        Some((rel, Relation::open(self.oid).filter(|table| table.is_heap() && !table.is_private_catalog())?))
    }

    /// The conditions, cheapest first, so that each is run only on the rows that the cheaper ones pass.
    fn restrictions(&self) -> Vec<(Clause, expr::Expr)> {
        let fold = |condition: &Scalar| {
            Some((condition.restriction()?, condition.folded().unwrap_or(condition.expr())))
        };
        let mut restrictions: Vec<_> = self.conditions.iter().map(Scalar::of).filter_map(fold).collect();
        restrictions.sort_by(|a, b| a.0.eval_cost.per_tuple.total_cmp(&b.0.eval_cost.per_tuple));
        restrictions
    }

    fn live(&self, joined: &[Column]) -> Option<LiveTable> {
        let (rel, table) = self.heap()?;
        let joined = joined.iter().all(|column| column.holds.is_none()).then(|| stored(joined))?;
        Some(LiveTable::new(self.root, rel, &table, self.restrictions(), joined, self.catalog.effort))
    }

    fn inverted(&self, rel: Rel, limit: usize) -> Option<Entries> {
        let search = |(clause, expr): (Clause, expr::Expr)| {
            let Shape::Operator(operator) = expr.shape() else { return None };
            let is_rare = self.root.stock_selectivity(&[clause]) <= RARE_PREFIX_SELECTIVITY;
            Index::all(rel).find_map(|index| index.candidates(operator, limit, is_rare))
        };
        let found =
            self.restrictions().into_iter().filter_map(search).min_by_key(|found| found.addresses.len())?;
        Some(Entries {
            pages: 1 + found.addresses.len() / 64,
            addresses: found.addresses,
            needs_recheck: found.needs_recheck,
            stock_entries: 0.0,
        })
    }
}

fn stored(columns: &[Column]) -> Vec<relation::Column> {
    columns
        .iter()
        .map(|column| relation::Column { number: column.id, value_type: value_type(&column.data_type) })
        .collect()
}

/// `read` fills a buffer for each column, and tells how many rows it has added.
fn gather(columns: &[relation::Column], read: impl FnOnce(&mut [ColumnBuffer]) -> usize) -> Rows {
    let mut buffers: Vec<_> =
        columns.iter().map(|column| ColumnBuffer::new(column.value_type.kind)).collect();
    let rows = read(&mut buffers);
    Rows::exact(
        columns
            .iter()
            .zip(&buffers)
            .map(|(column, buffer)| Values::new(column.value_type.kind, buffer, numeric::position))
            .collect(),
        rows,
    )
}

impl DataSource for OpenTable {
    fn synopsis(&self) -> Option<Synopsis> {
        let (drift, synopsis) = (self.drift()?, self.stored()?);
        Some(Synopsis {
            table: synopsis.table.clone(),
            drift,
            analyzed_blocks: synopsis.descriptor.storage.blocks,
            blocks: synopsis.blocks(),
        })
    }

    fn columns(&self, is_present: bool) -> Option<Vec<Column>> {
        let (relation, mut used) = self
            .rel
            .map_or_else(|var| (var.relation, vec![var.column]), |rel| (rel.index(), rel.used_columns()));
        used.sort_unstable();
        used.dedup();
        used.retain(|&number| self.access.allows(number));
        let column = |column, value_type| Column::new(Var { relation, column }, Rc::new(value_type));
        if is_present {
            let excluded = exclusions::try_of(self.oid).ok().filter(|excluded| !excluded.is_whole)?;
            let is_read = |stored: &relation::Column| {
                used.contains(&stored.number)
                    && !excluded.has(stored.number)
                    && calls::allows_type(&stored.value_type)
            };
            return Some(
                self.heap()?
                    .1
                    .columns()
                    .into_iter()
                    .filter(is_read)
                    .map(|stored| column(stored.number, stored.value_type))
                    .collect(),
            );
        }
        let synopsis = self.stored()?;
        let plain =
            used.iter().filter_map(|&number| Some(column(number, synopsis.columns.get(number)?.value_type)));
        let computed = synopsis
            .expressions()
            .iter()
            .filter(|stored| stored.inputs.iter().all(|input| used.contains(input)))
            .map(|stored| Column {
                holds: Some(Scalar::plain(self.root, stored.expr().of_relation(relation))),
                ..column(stored.column.id, stored.column.value_type)
            });
        Some(plain.chain(computed).collect())
    }

    fn partitions(&self) -> Vec<Option<Partition>> {
        let Some((synopsis, parent)) = self.stored().zip(self.rel.ok()) else { return Vec::new() };
        let leaves = self.root.leaves(parent);
        let describe = |&leaf: &Rel| {
            let Source::Table { oid, .. } = self.root.source(leaf) else { return None };
            let (mark, relation) = (synopsis.descriptor.partition(oid.to_u32())?, Relation::open(oid)?);
            let drift = (leaves.len() <= MAX_OPENED_PARTITIONS).then(|| mark.drift(&relation));
            let is_valid = drift
                .map_or(relation.file_node() == mark.storage.file_node, |drift| drift.staleness().is_none());
            is_valid.then(|| Partition {
                id: mark.oid.into(),
                rows: mark.rows as f64,
                growth: growth(leaf, mark),
                drift,
                stock_rows: leaf.rows,
            })
        };
        let has_selectivities =
            leaves.first().is_some_and(|&leaf| copy_selectivities(leaf, parent).is_some());
        if has_selectivities { leaves.iter().map(describe).collect() } else { Vec::new() }
    }

    fn are_statistics_outdated(&self) -> bool {
        // Its blocks stand in for the synopsis that is to come, since no statistics know how its columns go together.
        let is_awaited = || {
            self.rel.is_ok_and(|rel| rel.pages >= LARGE_BLOCKS)
                && matches!(cache::find(self.oid), Found::Awaited)
        };
        // Any DDL changes the catalogs, so they never have one.
        let is_joined_catalog = || {
            self.root.base_rels().nth(MIN_JOINED_CATALOGS - 1).is_some()
                && self.heap().is_some_and(|(_, table)| table.is_system())
        };
        self.stored().is_none() && (is_awaited() || is_joined_catalog())
            || are_statistics_outdated(self.oid, self.drift())
    }

    fn note_contradiction(&self) {
        self.stored().into_iter().for_each(|synopsis| synopsis.note_contradiction());
    }

    fn take_disk_pages(&self) -> usize {
        usage::take_disk_pages()
    }

    fn entries(&self, search: Search, limit: usize) -> Option<Entries> {
        let ((rel, table), restrictions) = (self.heap()?, self.restrictions());
        let (key, values) = if let Search::Key(column, values) = search {
            (stored(std::slice::from_ref(column)), values)
        } else {
            (Vec::new(), &[Value::Null][..])
        };
        let access = |index| Access::new(self.root, index, &restrictions, &key);
        let narrowest = |is_fit: &dyn Fn(&Access) -> bool| {
            let fit = usable_indexes(rel).map(access).filter(is_fit);
            Some((
                fit.min_by(|a, b| a.expected_entries(rel, 1.0).total_cmp(&b.expected_entries(rel, 1.0)))?,
                false,
            ))
        };
        let (access, is_backward) = match search {
            Search::Inverted => return self.inverted(rel, limit),
            Search::Narrowest => {
                narrowest(&|access| access.is_narrowed() || !access.index.indpred.is_null())?
            }
            Search::Exact => narrowest(&|access| {
                access.is_narrowed()
                    && access.index.indpred.is_null()
                    && access.keys.len() == restrictions.len()
            })?,
            Search::Key(..) => narrowest(&|access| access.joined_columns().len() == 1)?,
            Search::In(position) => {
                let index = Index::all(rel)
                    .nth(position)
                    .filter(|&index| usable_indexes(rel).any(|usable| usable == index))?;
                (Some(access(index)).filter(Access::is_narrowed)?, false)
            }
            Search::Ordered => {
                let ordered = |(index, position, is_backward)| {
                    Some((Some(access(index)).filter(|access| access.is_ordered_by(position))?, is_backward))
                };
                let usable = indexed::in_order(self.root, rel)
                    .into_iter()
                    .filter(|found| found.0.has_all_passing_rows());
                usable.filter_map(ordered).max_by_key(|found| found.0.keys.len())?
            }
        };
        let mut addresses = Vec::new();
        for &value in values.iter().filter(|_| limit > 0) {
            addresses.extend(access.entries(
                &table,
                |_| Some(value),
                limit - addresses.len(),
                is_backward,
            )?);
        }
        let pages = values.len() * access.descents() * access.index.levels()
            + addresses.len() / access.entries_per_page();
        Some(Entries {
            addresses,
            needs_recheck: access.keys.len() < restrictions.len(),
            stock_entries: access.expected_entries(rel, 1.0),
            pages,
        })
    }

    fn test(&self, address: u64) -> Option<f64> {
        self.tester
            .get_or_init(|| self.live(&[]).map(RefCell::new))
            .as_ref()?
            .borrow_mut()
            .chance_of_passing(address)
    }

    fn fetch(&self, addresses: &[u64], columns: &[Column]) -> Option<Rows> {
        let ((_, table), columns) = (self.heap()?, stored(columns));
        let read = |buffers: &mut [ColumnBuffer], address| {
            let mut buffers = buffers.iter_mut();
            read_row(&table, address, &columns, |value| {
                buffers.next().into_iter().for_each(|buffer| buffer.push(value))
            })
        };
        sandboxed(|| {
            gather(&columns, |buffers| addresses.iter().filter(|&&address| read(buffers, address)).count())
        })
    }

    fn blocks(&self) -> Option<u32> {
        Some(self.heap()?.1.blocks())
    }

    fn read_blocks(&self, blocks: &[u32], columns: &[Column]) -> Option<Rc<Rows>> {
        let (_, table) = self.heap()?;
        sandboxed(|| {
            // Earlier rows serve only if they are the very ones that another connection would read now.
            let (snapshot, mut versions) =
                (Snapshot::active()?, key_of(&(table.oid().to_u32(), table.file_node())));
            scan_blocks(&table, &snapshot, &[], blocks.iter().copied(), |_, row| {
                versions = key_of(&(versions, row.address.0, row.version, row.command))
            });
            cached(
                (Keyed(versions, (&table, &snapshot)), blocks, columns),
                |(Keyed(_, (table, snapshot)), blocks, columns)| {
                    let (_toast, columns, mut count) = (table.try_lock_toast()?, stored(columns), 0);
                    let rows = gather(&columns, |buffers| {
                        scan_blocks(table, snapshot, &columns, blocks.iter().copied(), |_, row| {
                            buffers
                                .iter_mut()
                                .enumerate()
                                .for_each(|(column, buffer)| buffer.push(row.value(column)));
                            count += 1;
                        });
                        count
                    });
                    let bytes = rows.bytes();
                    Some((rows, bytes))
                },
            )
        })?
    }

    fn test_wide_rows(&self, condition: &Expr, blocks: &[u32], bytes: usize) -> Option<(f64, f64)> {
        let ((_, table), expr) = (self.heap()?, Scalar::of(condition).folded()?);
        let (vars, all) = (expr.inputs()?, table.columns());
        let columns: Vec<_> = vars
            .iter()
            .map(|var| all.iter().find(|column| column.number == var.column).copied())
            .collect::<Option<_>>()?;
        let inputs: Vec<_> = vars.into_iter().zip(columns.iter().map(|column| column.value_type)).collect();
        let (mut evaluator, is_fetched) = (Evaluator::new(expr, &inputs)?, !expr.reads_only_sizes());
        let (mut tested, mut passed, mut bytes_left) = (0.0, 0.0, Some(bytes));
        sandboxed(|| {
            let (snapshot, _toast) = (Snapshot::active()?, table.try_lock_toast()?);
            blocks.iter().try_for_each(|&block| {
                let mut rows_left = WIDE_ROWS_PER_BLOCK;
                scan_blocks(&table, &snapshot, &columns, [block].into_iter(), |_, row| {
                    let bytes: usize = row.raw_sizes().filter(|&bytes| bytes > MAX_VALUE_BYTES).sum();
                    if bytes == 0 || is_fetched && rows_left == 0 {
                        return;
                    }
                    if is_fetched {
                        (bytes_left, rows_left) =
                            (bytes_left.and_then(|left| left.checked_sub(bytes)), rows_left - 1);
                    }
                    if let Some(passes) = bytes_left.and_then(|_| evaluator.test_row(row)) {
                        (tested, passed) = (tested + 1.0, passed + f64::from(passes));
                    }
                });
                bytes_left.map(drop)
            })
        })?;
        Some((tested, passed))
    }

    fn lookups(&self, joined: &[Column]) -> Option<Box<dyn IndexLookups>> {
        usable_indexes(self.rel.ok()?).next()?;
        Some(Box::new(self.live(joined)?))
    }
}

/// PostgreSQL never estimates a parent's restrictions, and their estimators may call a user's code. So those that
/// could get the selectivities of their copies.
fn copy_selectivities(leaf: Rel, parent: Rel) -> Option<()> {
    let copies: Vec<_> = leaf.restrictions().collect();
    for (position, clause) in
        parent.restrictions().enumerate().filter(|clause| !calls::allows_folding(clause.1.expr()))
    {
        clause.copy_selectivity(
            *copies
                .get(position)
                .filter(|copy| copy.norm_selec >= 0.0 && copies.len() == parent.restrictions().count())?,
        );
    }
    Some(())
}

fn growth(leaf: Rel, mark: &PartitionMark) -> f64 {
    /// The size that the planner assumes of a table that was never vacuumed or analyzed.
    const ASSUMED_BLOCKS: u32 = 10;
    let is_assumed = leaf.pages == ASSUMED_BLOCKS && mark.storage.blocks < ASSUMED_BLOCKS;
    if mark.storage.file_node == 0 || is_assumed {
        1.0
    } else {
        f64::from(leaf.pages.max(1)) / f64::from(mark.storage.blocks.max(1))
    }
}
