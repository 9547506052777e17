//! Every read of a live table or index. Each is charged to the statement's one budget, and refused once that is spent.

use super::{Estimation, Outcome, WeightedRows};
use crate::auto::Assumed;
use crate::auto::changes::IndexCount;
use crate::derive::Rows;
use crate::estimate::{Effort, Estimate, Method};
use crate::heuristics::changes::{COUNTED_ENTRIES, COUNTED_ROWS, MOST_BLOCKS, TELLING_HITS, WIDE_BYTES};
use crate::heuristics::costs::{BLOCK_MICROS, DISK_PAGE_STEPS, PAGE_STEPS, STEP_MICROS};
use crate::heuristics::derived::{FETCHED_VISIBLE_ROWS, LIVE_ROWS};
use crate::methods::walk::IndexLookups;
use crate::tree::{Column, DataSource, Entries, Expr, Partition, Rights, Scan, Search, Synopsis};
use crate::util::hash::evenly_spread;
use std::cell::Cell;
use std::rc::Rc;

const BLOCK_STEPS: usize = (BLOCK_MICROS / STEP_MICROS) as usize;

pub(super) struct Source {
    table: Box<dyn DataSource>,
    /// `None` if the settings allow no reads.
    budget: Option<Rc<Cell<usize>>>,
    effort: Effort,
}

impl Source {
    pub fn open(
        estimation: &Estimation,
        scan: &Scan,
        rights: Rights,
        conditions: &[Expr],
    ) -> Outcome<Rc<Self>> {
        let budget = estimation.policy.may_probe().then(|| estimation.budget.clone());
        let table = scan.table.open(rights, conditions)?;
        Ok(Rc::new(Self { table, budget, effort: estimation.policy.effort }))
    }

    pub fn synopsis(&self) -> Option<Synopsis> {
        self.table.synopsis()
    }

    pub fn sampled_columns(&self) -> Vec<Column> {
        self.table.columns(false).unwrap_or_default()
    }

    pub fn partitions(&self) -> Vec<Option<Partition>> {
        self.table.partitions()
    }

    pub fn are_statistics_outdated(&self) -> bool {
        self.table.are_statistics_outdated()
    }

    pub fn note_contradiction(&self) {
        self.table.note_contradiction();
    }

    /// The table, unless the budget is spent. The last read may overdraw it, and pays for the disk with the next.
    fn charged(&self, steps: usize) -> Option<&dyn DataSource> {
        let budget = self.budget.as_ref().filter(|budget| budget.get() > 0)?;
        budget.update(|left| left.saturating_sub(steps + self.table.take_disk_pages() * DISK_PAGE_STEPS));
        Some(&*self.table)
    }

    pub fn entries(&self, search: Search, limit: usize) -> Option<Entries> {
        let entries = self.charged(0)?.entries(search, limit)?;
        self.charged(entries.pages * PAGE_STEPS);
        Some(entries)
    }

    /// The rows tested, and those that passed, once `wanted` have or the addresses have run out. `counts_as` gets the
    /// chance that a row passes.
    pub fn test(
        &self,
        addresses: impl Iterator<Item = u64>,
        wanted: f64,
        counts_as: fn(f64) -> f64,
    ) -> Option<(f64, f64)> {
        let (mut tested, mut passing) = (0.0, 0.0);
        for address in addresses {
            (tested, passing) = (tested + 1.0, passing + counts_as(self.charged(PAGE_STEPS)?.test(address)?));
            if passing >= wanted {
                break;
            }
        }
        Some((tested, passing))
    }

    fn count_by_some(&self, addresses: &[u64], counts_as: fn(f64) -> f64) -> Option<IndexCount> {
        let drawn = shuffled(addresses).into_iter().take(self.effort.scale(COUNTED_ROWS));
        let (fetched, passing) = self.test(drawn, 4.0 * TELLING_HITS, counts_as)?;
        Some(IndexCount { entries: addresses.len() as f64, is_cut_short: false, fetched, passing })
    }

    /// Counts the conditions in the index that they narrow down most, and tests some of its rows.
    pub fn count_rows(&self) -> Option<IndexCount> {
        let limit = self.effort.scale(COUNTED_ENTRIES);
        let addresses = self.entries(Search::Narrowest, limit)?.addresses;
        Some(IndexCount {
            is_cut_short: addresses.len() >= limit,
            ..self.count_by_some(&addresses, |chance| chance)?
        })
    }

    /// The fewest rows that pass one of the conditions, by an inverted index.
    pub fn count_elements(&self) -> Option<Estimate> {
        let Entries { addresses, needs_recheck, .. } =
            self.entries(Search::Inverted, self.effort.scale(COUNTED_ENTRIES))?;
        let entries = addresses.len() as f64;
        // A row that cannot be tested, since its value is stored apart, is taken to pass.
        let rechecked = || Some(self.count_by_some(&addresses, f64::ceil)?.estimate(entries));
        if needs_recheck { rechecked() } else { Some(Estimate::exact(entries, Method::Walk)) }
    }

    /// All the rows that `search` finds and that pass, with the columns of `like`. `None` unless they are few.
    pub fn few_rows(self: &Rc<Self>, search: Search, like: &WeightedRows) -> Option<WeightedRows> {
        let found = self.entries(search, LIVE_ROWS + 1).filter(|found| found.addresses.len() <= LIVE_ROWS)?;
        let mut passing = Vec::new();
        for address in distinct(found.addresses) {
            match self.charged(PAGE_STEPS)?.test(address)? {
                0.0 => {}
                1.0 => passing.push(address),
                _ => return None,
            }
        }
        let columns: Vec<Column> =
            like.columns.iter().filter(|column| column.holds.is_none()).cloned().collect();
        let rows = self.table.fetch(&passing, &columns)?;
        WeightedRows::of_rows(columns, &rows, Vec::new())
    }

    /// A sample of the passing rows, from an index that lists no other. So neither it nor its weights depend on one.
    pub fn listed_rows(&self) -> Option<WeightedRows> {
        let limit = self.effort.scale(COUNTED_ENTRIES);
        let all = distinct(
            self.entries(Search::Exact, limit).filter(|found| found.addresses.len() < limit)?.addresses,
        );
        let drawn =
            distinct(shuffled(&all).into_iter().take(self.effort.scale(FETCHED_VISIBLE_ROWS)).collect());
        let columns = self.table.columns(true)?;
        let mut rows = self.charged(drawn.len() * PAGE_STEPS)?.fetch(&drawn, &columns)?;
        if drawn.len() < all.len() {
            rows.fit((rows.weights.first().map(|_| rows.len())? * all.len()) as f64 / drawn.len() as f64);
        }
        WeightedRows::of_rows(columns, &rows, Vec::new())
    }

    /// The rows of at most `most` of the blocks from `first` on. Updates fill blocks too, so they may stand for only
    /// `most_rows`. `None` if they have no visible row: a table that is empty now is about to be filled, and a plan for
    /// no rows could outlive that.
    pub fn sample_blocks(self: &Rc<Self>, first: u32, most: u32, most_rows: f64) -> Option<WeightedRows> {
        let all = self.table.blocks()?.saturating_sub(first);
        let read = all.min(most);
        // The middle block of each equal stretch.
        let middle =
            |stretch| first + ((2 * u64::from(stretch) + 1) * u64::from(all) / (2 * u64::from(read))) as u32;
        let (blocks, columns) = ((0..read).map(middle).collect::<Vec<_>>(), self.table.columns(true)?);
        // Appended rows are read even where probes are off, or the estimates would miss every new value.
        let table = if first > 0 && self.budget.is_none() {
            &*self.table
        } else {
            self.charged(blocks.len() * BLOCK_STEPS)?
        };
        let mut rows: Rows =
            Rc::unwrap_or_clone(table.read_blocks(&blocks, &columns).filter(|rows| !rows.is_empty())?);
        let table_rows = (rows.total() * f64::from(all) / f64::from(read)).min(most_rows).round();
        if table_rows > rows.total() {
            rows.fit(table_rows);
        }
        // Like rows lie together, so a whole stretch may differ from the block that stands for it.
        let changed_rows = if read < all { rows.total() / f64::from(read) } else { 0.0 };
        let mut sample = WeightedRows::of_rows(columns, &rows, Vec::new())?;
        sample.assumed = Assumed { is_new: true, changed_rows, lost_rows: changed_rows, ..sample.assumed };
        Some(WeightedRows { source: Some(self.clone()), ..sample })
    }

    /// The fraction that passes `condition` of the rows whose values were too wide to keep. If none of those tested
    /// does, it is `stock`, or as much less as the test shows. `None` if too few could be tested.
    pub fn wide_selectivity(&self, condition: &Expr, stock: f64) -> Option<f64> {
        let all = self.table.blocks()?;
        // Every prefix of these lies all over the table, so the bytes may run out at any point.
        let draws = 0..u64::from(all).min(self.effort.scale(MOST_BLOCKS) as u64);
        let blocks: Vec<u32> = draws.map(|draw| (evenly_spread(draw) * f64::from(all)) as u32).collect();
        let table = self.charged(blocks.len() * BLOCK_STEPS)?;
        let (tested, passed) = table.test_wide_rows(condition, &blocks, self.effort.scale(WIDE_BYTES))?;
        (tested >= TELLING_HITS).then(|| if passed > 0.0 { passed / tested } else { stock.min(0.5 / tested) })
    }

    /// Its walks are charged by whoever takes them.
    pub fn lookups(&self, joined: &[Column]) -> Option<Box<dyn IndexLookups>> {
        self.charged(0)?.lookups(joined)
    }
}

/// In an order of which every prefix is spread evenly. Even steps would resonate with data that repeats.
fn shuffled(addresses: &[u64]) -> Vec<u64> {
    let mut ranked: Vec<(u64, u64)> = (0..)
        .zip(addresses)
        .map(|(position, &address)| (evenly_spread(position).to_bits(), address))
        .collect();
    ranked.sort_unstable();
    ranked.into_iter().map(|entry| entry.1).collect()
}

/// A list may name a value twice.
fn distinct(mut addresses: Vec<u64>) -> Vec<u64> {
    addresses.sort_unstable();
    addresses.dedup();
    addresses
}
