//! A table as it is now: index entries by key, and rows by address, each read once and paid for in steps.

use super::access::{Access, Operands, folded_restrictions, usable_indexes};
use super::values::{KeptValue, Values};
use crate::pg::calls::Evaluator;
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::errors::guard::sandboxed;
use crate::pg::nodes::expr::Expr;
use crate::pg::planner::{Clause, Rel, Root, Source};
use crate::pg::storage::index::{Address, Index, read_row};
use crate::planner::translate::evaluation::evaluator;
use crate::store::synopsis::Columns;
use cardest_core::estimate::Effort;
use cardest_core::heuristics::costs::PAGE_STEPS;
use cardest_core::methods::walk::{Fetched, Key, SampledRows, Spent, Steps};
use cardest_core::util::hash::Map;
use cardest_core::value::{ColumnId, KeyColumns, Value};
use pgrx::pg_sys::Oid;
use smallvec::SmallVec;
use std::ops::Range;
use std::rc::Rc;

/// The most entries, and the most leaf pages, that one lookup reads at the default effort.
const MAX_ENTRIES: usize = 4096;
const MAX_LEAF_PAGES: usize = 24;
/// Evaluating this many simple operators is one step.
const OPERATORS_PER_STEP: f64 = 4.0;

struct Test {
    /// `None` if the restriction cannot be run.
    evaluator: Option<Evaluator>,
    /// Places in `LiveTable::columns`.
    inputs: Vec<usize>,
    stock_selectivity: f64,
}

/// Some of `LiveTable::entries`.
#[derive(Clone)]
pub struct Entries {
    pub range: Range<usize>,
    pub is_cut_short: bool,
}

pub struct LiveTable {
    root: Root,
    rel: Rel,
    oid: Oid,
    effort: Effort,
    indexes: Vec<Index>,
    restrictions: Vec<(Clause, Expr)>,
    tests: Vec<Test>,
    row_steps: usize,
    /// The first `joined` are those that walks read, and the others only the tests.
    columns: Vec<Column>,
    joined: usize,
    accesses: Vec<(KeyColumns, Option<Rc<Access>>)>,
    lookups: Map<(Oid, SmallVec<[u64; 2]>), Entries>,
    entries: Vec<Address>,
    /// By address: the row, unless it is invisible or fails a test.
    fetched: Map<u64, Option<Fetched>>,
    /// The hash and the position of each row's joined columns.
    cells: Vec<(Option<u64>, f64)>,
    rows: u64,
}

impl LiveTable {
    /// `None` unless the relation is one heap, whose `joined` columns are plain ones. Only
    /// `readable` columns are ever read.
    pub fn new(
        root: Root,
        rel: Rel,
        readable: &Columns,
        joined: impl Iterator<Item = ColumnId>,
        effort: Effort,
    ) -> Option<Self> {
        let Source::Table { oid, has_children: false } = root.source(rel) else { return None };
        let indexes: Vec<Index> = usable_indexes(rel).collect();
        Relation::open(oid).filter(Relation::is_heap)?;
        let column = |number| {
            Some(Column { number, value_type: readable.get(number).filter(|c| c.id == number)?.value_type })
        };
        let mut columns: Vec<Column> = joined.map(column).collect::<Option<_>>()?;
        let joined = columns.len();
        let restrictions = folded_restrictions(root, rel);
        let mut cost = 0.0;
        let test = |&(clause, expr): &(Clause, Expr)| {
            let mut inputs = Vec::new();
            let mut prepare = || {
                let (vars, mut sampled) = (expr.inputs()?, Vec::new());
                for var in &vars {
                    let input = column(var.column)?;
                    let known = columns.iter().position(|other| other.number == input.number);
                    inputs.push(known.unwrap_or(columns.len()));
                    columns.extend(known.is_none().then_some(input));
                    sampled.push(readable.get(var.column)?);
                }
                evaluator(expr, &vars, &sampled).inspect(|_| cost += root.relative_cost(expr))
            };
            Test { evaluator: prepare(), inputs, stock_selectivity: root.stock_selectivity(&[clause]) }
        };
        let tests = restrictions.iter().map(test).collect();
        Some(Self {
            root,
            rel,
            oid,
            effort,
            indexes,
            restrictions,
            tests,
            row_steps: PAGE_STEPS.saturating_add((cost / OPERATORS_PER_STEP) as usize),
            columns,
            joined,
            accesses: Vec::new(),
            lookups: Map::default(),
            entries: Vec::new(),
            fetched: Map::default(),
            cells: Vec::new(),
            rows: 0,
        })
    }

    pub fn runs_every_test(&self) -> bool {
        self.tests.iter().all(|test| test.evaluator.is_some())
    }

    fn entries_per_page(index: Index) -> usize {
        ((index.tuples / f64::from(index.pages.max(1))) as usize).max(1)
    }

    /// The most entries that one lookup reads.
    pub fn entry_limit(&self, access: &Access) -> usize {
        self.effort.scale(MAX_ENTRIES.min(MAX_LEAF_PAGES * Self::entries_per_page(access.index)))
    }

    pub fn expected_entries(&self, access: &Access, sampled: &SampledRows) -> f64 {
        access.expected_entries(self.rel, sampled.keys(&access.joined_columns()))
    }

    /// The narrowest way to the rows with given values of `known`, if a lookup is likely to read all of it.
    pub fn access(&mut self, known: &[ColumnId], sampled: &SampledRows) -> Option<Rc<Access>> {
        if let Some(found) = self.accesses.iter().find(|access| access.0.as_slice() == known) {
            return found.1.clone();
        }
        let columns: Vec<Column> =
            self.columns.iter().copied().filter(|column| known.contains(&column.number)).collect();
        let accesses = self
            .indexes
            .iter()
            .map(|&index| Access::new(self.root, index, &self.restrictions, &columns))
            .filter(Access::is_narrowed);
        let sized = accesses.map(|access| (self.expected_entries(&access, sampled), access));
        let best = sized
            .filter(|(entries, access)| *entries <= self.entry_limit(access) as f64)
            .min_by(|a, b| a.0.total_cmp(&b.0));
        let best = best.map(|best| Rc::new(best.1));
        self.accesses.push((known.into(), best.clone()));
        best
    }

    /// `None` if a value of the key is not at hand.
    pub fn look_up(
        &mut self,
        access: &Access,
        key: &Key,
        values: &Values,
        steps: &mut Steps,
    ) -> Result<Option<Entries>, Spent> {
        let hash = |number: ColumnId| key.iter().find(|pair| pair.0 == number).map(|pair| pair.1);
        // Whichever access uses the index, it has the same constants where it has no joined column.
        let joined = access
            .keys
            .iter()
            .map(|key| if let Operands::Joined(column) = &key.1 { hash(column.number) } else { None });
        let name = (access.index.indexoid, joined.map(|hash| hash.unwrap_or(u64::MAX)).collect());
        if let Some(entries) = self.lookups.get(&name) {
            return Ok(Some(entries.clone()));
        }
        let limit = self.entry_limit(access);
        steps.spend(access.descents() * access.index.levels() * PAGE_STEPS)?;
        let joined = |column: &Column| values.get(hash(column.number)?, &column.value_type);
        let table = Relation::open(self.oid).ok_or(Spent)?;
        let Some(mut found) = access.entries(&table, joined, limit, false) else { return Ok(None) };
        steps.0 = steps.0.saturating_sub(found.len() / Self::entries_per_page(access.index) * PAGE_STEPS);
        let is_cut_short = found.len() >= limit;
        // A list may name a value twice.
        found.sort_unstable_by_key(|&address| pgrx::itemptr::item_pointer_to_u64(address));
        found.dedup_by_key(|address| pgrx::itemptr::item_pointer_to_u64(*address));
        let entries = Entries { range: self.entries.len()..self.entries.len() + found.len(), is_cut_short };
        self.entries.extend(found);
        self.lookups.insert(name, entries.clone());
        Ok(Some(entries))
    }

    /// The row of an entry. A test that cannot be decided lowers its weight by the stock selectivity.
    pub fn fetch(
        &mut self,
        entry: usize,
        values: &mut Values,
        steps: &mut Steps,
    ) -> Result<Option<Fetched>, Spent> {
        self.fetch_at(self.entries[entry], values, steps)
    }

    pub fn fetch_at(
        &mut self,
        address: Address,
        values: &mut Values,
        steps: &mut Steps,
    ) -> Result<Option<Fetched>, Spent> {
        let name = pgrx::itemptr::item_pointer_to_u64(address);
        if let Some(&known) = self.fetched.get(&name) {
            return Ok(known);
        }
        steps.spend(self.row_steps)?;
        let mut row: SmallVec<[KeptValue; 6]> = SmallVec::new();
        let read = || {
            Some(read_row(&Relation::open(self.oid)?, address, &self.columns, |value| row.push(value.into())))
        };
        let is_visible = sandboxed(read).flatten().ok_or(Spent)?;
        let fetched =
            is_visible.then(|| self.weigh(&row)).flatten().map(|weight| Fetched { row: self.rows, weight });
        if fetched.is_some() && self.joined > 0 {
            let describe = |(Column { value_type, .. }, kept): (&Column, &KeptValue)| {
                let (hash, position) = (value_type.hash(kept.value()), value_type.position(kept.value()));
                hash.inspect(|&hash| values.remember(hash, value_type.family(), || kept.clone()));
                (hash, position.unwrap_or(f64::NAN))
            };
            let cells: Vec<_> =
                sandboxed(|| self.columns[..self.joined].iter().zip(&row).map(describe).collect())
                    .ok_or(Spent)?;
            self.cells.extend(cells);
        }
        self.rows += u64::from(fetched.is_some());
        self.fetched.insert(name, fetched);
        Ok(fetched)
    }

    fn weigh(&mut self, row: &[KeptValue]) -> Option<f64> {
        self.tests.iter_mut().try_fold(1.0, |weight, test| {
            let inputs: SmallVec<[Value; 4]> = test.inputs.iter().map(|&input| row[input].value()).collect();
            let evaluator = if inputs.contains(&Value::Omitted) { None } else { test.evaluator.as_mut() };
            match evaluator.and_then(|evaluator| evaluator.test(&inputs)) {
                Some(passes) => passes.then_some(weight),
                None => Some(weight * test.stock_selectivity),
            }
        })
    }

    /// The hash and the position of a joined column in a fetched row.
    pub fn cell(&self, row: u64, column: ColumnId) -> (Option<u64>, f64) {
        let place = self.columns[..self.joined].iter().position(|known| known.number == column);
        place.map_or((None, f64::NAN), |place| self.cells[row as usize * self.joined + place])
    }
}
