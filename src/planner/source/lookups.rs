//! A table as it is now: index entries by key, and rows by address, each read once and paid for in steps.

use super::access::{Access, Operands, usable_indexes};
use crate::pg::calls::Evaluator;
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::errors::guard::sandboxed;
use crate::pg::nodes::expr::Expr;
use crate::pg::planner::{Clause, Rel, Root};
use crate::pg::process::usage::take_disk_pages;
use crate::pg::storage::index::{Address, Index, read_row};
use cardest_core::estimate::Effort;
use cardest_core::heuristics::costs::{DISK_PAGE_STEPS, PAGE_STEPS};
use cardest_core::methods::walk::{
    Fetched, Found, IndexLookups, KeptValue, Key, KeyValues, SampledRows, Spent, Steps,
};
use cardest_core::tree::DataType;
use cardest_core::util::hash::Map;
use cardest_core::value::{ColumnId, KeyColumns, Value};
use pgrx::pg_sys::Oid;
use smallvec::SmallVec;
use std::rc::Rc;

/// The most entries, and the most leaf pages, that one lookup reads at the default effort.
const MAX_ENTRIES: usize = 4096;
const MAX_LEAF_PAGES: usize = 24;
/// Evaluating this many simple operators is one step.
const OPERATORS_PER_STEP: f64 = 4.0;

struct Test {
    /// `None` if the restriction cannot be run.
    evaluator: Option<Evaluator>,
    /// Positions in `LiveTable::columns`.
    inputs: Vec<usize>,
    stock_selectivity: f64,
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
    lookups: Map<(Oid, SmallVec<[u64; 2]>), Found>,
    entries: Vec<Address>,
    /// By address: the row, unless it is invisible or fails a test.
    fetched: Map<u64, Option<Fetched>>,
    /// The hash and the position of each row's joined columns.
    cells: Vec<(Option<u64>, f64)>,
    rows: u64,
}

impl LiveTable {
    /// `table` is a heap, whose `joined` columns walks read.
    pub fn new(
        root: Root,
        rel: Rel,
        table: &Relation,
        restrictions: Vec<(Clause, Expr)>,
        mut columns: Vec<Column>,
        effort: Effort,
    ) -> Self {
        let (oid, indexes, all, joined) =
            (table.oid(), usable_indexes(rel).collect(), table.columns(), columns.len());
        let mut cost = 0.0;
        let test = |&(clause, expr): &(Clause, Expr)| {
            let mut inputs = Vec::new();
            let mut prepare = || {
                let (vars, mut types) = (expr.inputs()?, Vec::new());
                for var in &vars {
                    let input = *all.iter().find(|column| column.number == var.column)?;
                    let known = columns.iter().position(|other| other.number == input.number);
                    inputs.push(known.unwrap_or(columns.len()));
                    columns.extend(known.is_none().then_some(input));
                    types.push((*var, input.value_type));
                }
                Evaluator::new(expr, &types).inspect(|_| cost += root.relative_cost(expr))
            };
            Test { evaluator: prepare(), inputs, stock_selectivity: root.stock_selectivity(&[clause]) }
        };
        let tests = restrictions.iter().map(test).collect();
        Self {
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
        }
    }

    /// The most entries that one lookup reads.
    fn entry_limit(&self, access: &Access) -> usize {
        self.effort.scale(MAX_ENTRIES.min(MAX_LEAF_PAGES * access.entries_per_page()))
    }

    fn entries_of(&self, access: &Access, sampled: &SampledRows) -> f64 {
        access.expected_entries(self.rel, sampled.keys(&access.joined_columns()))
    }

    /// The narrowest way to the rows with given values of `known`, if a lookup is likely to read all of it.
    fn access(&mut self, known: &[ColumnId], sampled: &SampledRows) -> Option<Rc<Access>> {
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
        let sized = accesses.map(|access| (self.entries_of(&access, sampled), access));
        let best = sized
            .filter(|(entries, access)| *entries <= self.entry_limit(access) as f64)
            .min_by(|a, b| a.0.total_cmp(&b.0));
        let best = best.map(|best| Rc::new(best.1));
        self.accesses.push((known.into(), best.clone()));
        best
    }

    pub fn chance_of_passing(&mut self, address: Address) -> Option<f64> {
        Some(self.fetch_at(address, &mut KeyValues::default())?.map_or(0.0, |row| row.weight))
    }

    fn fetch_at(&mut self, address: Address, values: &mut KeyValues) -> Option<Option<Fetched>> {
        if let Some(&known) = self.fetched.get(&address) {
            return Some(known);
        }
        let mut row: SmallVec<[KeptValue; 6]> = SmallVec::new();
        let read = || {
            Some(read_row(&Relation::open(self.oid)?, address, &self.columns, |value| row.push(value.into())))
        };
        let is_visible = sandboxed(read).flatten()?;
        let fetched =
            is_visible.then(|| self.weigh(&row)).flatten().map(|weight| Fetched { row: self.rows, weight });
        if fetched.is_some() && self.joined > 0 {
            let describe = |(Column { value_type, .. }, kept): (&Column, &KeptValue)| {
                let (hash, position) = (value_type.hash(kept.value()), value_type.position(kept.value()));
                hash.inspect(|&hash| values.remember(hash, DataType::family(value_type), || kept.clone()));
                (hash, position.unwrap_or(f64::NAN))
            };
            let cells: Vec<_> =
                sandboxed(|| self.columns[..self.joined].iter().zip(&row).map(describe).collect())?;
            self.cells.extend(cells);
        }
        self.rows += u64::from(fetched.is_some());
        self.fetched.insert(address, fetched);
        Some(fetched)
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
}

impl IndexLookups for LiveTable {
    fn expected_entries(&mut self, known: &[ColumnId], sampled: &SampledRows) -> Option<f64> {
        self.access(known, sampled).map(|access| self.entries_of(&access, sampled))
    }

    fn look_up(
        &mut self,
        key: &Key,
        sampled: &SampledRows,
        values: &KeyValues,
        steps: &mut Steps,
    ) -> Result<Option<Found>, Spent> {
        let known: KeyColumns = key.iter().map(|part| part.0).collect();
        let is_light = |access: &Rc<Access>, limit: usize| {
            sampled.degree(key).is_none_or(|degree| degree * access.selectivity < limit as f64)
        };
        let Some(access) =
            self.access(&known, sampled).filter(|access| is_light(access, self.entry_limit(access)))
        else {
            return Ok(None);
        };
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
        let limit = self.entry_limit(&access);
        steps.spend(access.descents() * access.index.levels() * PAGE_STEPS)?;
        let joined = |column: &Column| values.get(hash(column.number)?, DataType::family(&column.value_type));
        let table = Relation::open(self.oid).ok_or(Spent)?;
        let Some(mut found) = access.entries(&table, joined, limit, false) else { return Ok(None) };
        let leaf_steps = found.len() / access.entries_per_page() * PAGE_STEPS;
        steps.0 = steps.0.saturating_sub(leaf_steps + take_disk_pages() * DISK_PAGE_STEPS);
        let is_cut_short = found.len() >= limit;
        // A list may name a value twice.
        found.sort_unstable();
        found.dedup();
        let runs_every_test = self.tests.iter().all(|test| test.evaluator.is_some());
        let entries = Found {
            runs_every_test,
            entries: self.entries.len()..self.entries.len() + found.len(),
            is_cut_short,
        };
        self.entries.extend(found);
        self.lookups.insert(name, entries.clone());
        Ok(Some(entries))
    }

    fn fetch(
        &mut self,
        entry: usize,
        values: &mut KeyValues,
        steps: &mut Steps,
    ) -> Result<Option<Fetched>, Spent> {
        steps.spend(if self.fetched.contains_key(&self.entries[entry]) { 0 } else { self.row_steps })?;
        let fetched = self.fetch_at(self.entries[entry], values);
        steps.0 = steps.0.saturating_sub(take_disk_pages() * DISK_PAGE_STEPS);
        fetched.ok_or(Spent)
    }

    fn cell(&self, row: u64, column: ColumnId) -> (Option<u64>, f64) {
        let position = self.columns[..self.joined].iter().position(|known| known.number == column);
        position.map_or((None, f64::NAN), |position| self.cells[row as usize * self.joined + position])
    }
}
