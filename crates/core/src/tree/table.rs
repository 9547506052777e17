//! A table of the database: what its catalog says, its synopsis, and every read of its present rows.

use super::{Column, Drift, Expr, Statistics};
use crate::derive::Rows;
use crate::estimate::Reason;
use crate::methods::walk::IndexLookups;
use crate::synopsis::Table;
use crate::value::{ColumnId, Value};
use smallvec::SmallVec;
use std::rc::Rc;

pub trait BaseTable {
    /// Its indexes, with what they make of the scan's conditions.
    fn indexes(&self) -> &[IndexScan];

    /// Whether a unique index proves that the conditions leave one row at most.
    fn is_point_lookup(&self) -> bool;

    fn statistics(&self, column: ColumnId) -> Option<Statistics>;

    /// The one check of privileges. The source applies `conditions`, which are the scan's with their parameters bound.
    fn open(&self, rights: Rights, conditions: &[Expr]) -> Result<Box<dyn DataSource>, Reason>;
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Rights {
    /// The role must be allowed to read every row, and gets only the columns that it may read.
    Role,
    /// Under a barrier, the rows that a policy or a view hides are read too.
    Policy,
    View,
}

pub struct IndexScan {
    /// Each key column, or zero for an expression, and how many values the conditions make it equal.
    pub columns: SmallVec<[(ColumnId, Option<usize>); 2]>,
    /// Whether it applies no condition, so that only its own predicate narrows it.
    pub is_read_whole: bool,
    pub is_unique: bool,
    pub is_inverted: bool,
    /// Whether it has the order that the query wants.
    pub is_ordered: bool,
    /// The rows that it is expected to fetch, if the conditions narrow it down.
    pub stock_rows: Option<f64>,
    /// The rows that it would fetch by its first column alone, if that must equal constants.
    pub rows_of_first_column: Option<f64>,
    /// The descents that it takes for want of a condition on its first columns.
    pub skipped_values: f64,
    pub applies_all_conditions: bool,
    /// Its only condition, if that is an equality or a list, and whether all of its values are constants.
    pub only_equality: Option<(Expr, bool)>,
}

pub struct Synopsis {
    pub table: Rc<Table>,
    pub drift: Drift,
    /// The table's blocks when it was analyzed, and now.
    pub analyzed_blocks: u32,
    pub blocks: u32,
}

/// A partition that its parent's synopsis describes.
pub struct Partition {
    /// Its value in the synopsis's `PARTITION_COLUMN`.
    pub id: i64,
    pub rows: f64,
    pub growth: f64,
    /// Unless the partitions are too many to look at.
    pub drift: Option<Drift>,
    pub stock_rows: f64,
}

/// Which index entries to read.
#[derive(Clone, Copy)]
pub enum Search<'a> {
    /// Those of the B-tree that the conditions narrow down most.
    Narrowest,
    /// Of one of `BaseTable::indexes`.
    In(usize),
    /// Of a B-tree in the query's order.
    Ordered,
    /// Of a B-tree that applies all conditions, and so lists no row that fails one.
    Exact,
    /// Of an inverted index. It reads all or nothing.
    Inverted,
    /// Of the rows that have one of these values.
    Key(&'a Column, &'a [Value<'a>]),
}

/// The addresses of rows, dead ones included.
pub struct Entries {
    pub addresses: Vec<u64>,
    /// Whether their rows must be tested for the conditions that the search has used.
    pub needs_recheck: bool,
    /// Those that the database's statistics expect without a limit.
    pub stock_entries: f64,
    pub pages: usize,
}

/// An open table. It decides nothing, and is used only through `operators::Source`, which charges the budget.
pub trait DataSource {
    /// If it has one that can be read. It may be stale.
    fn synopsis(&self) -> Option<Synopsis>;

    /// Those of the synopsis that the query uses, or with `is_present` those of the table.
    fn columns(&self, is_present: bool) -> Option<Vec<Column>>;

    /// For each branch of a partitioned table, what its synopsis has of it.
    fn partitions(&self) -> Vec<Option<Partition>>;

    /// Whether the database's statistics too know little of the present rows.
    fn are_statistics_outdated(&self) -> bool;

    /// Makes a refresh of the synopsis due.
    fn note_contradiction(&self);

    /// The pages that reads of any table have had to fetch from the disk since the last call.
    fn take_disk_pages(&self) -> usize;

    fn entries(&self, search: Search, limit: usize) -> Option<Entries>;

    /// The chance that a row is visible and passes the conditions, which is 0 or 1 if all of them can be run.
    fn test(&self, address: u64) -> Option<f64>;

    /// The rows at these addresses that are visible.
    fn fetch(&self, addresses: &[u64], columns: &[Column]) -> Option<Rows>;

    fn blocks(&self) -> Option<u32>;

    /// The visible rows of some blocks.
    fn read_blocks(&self, blocks: &[u32], columns: &[Column]) -> Option<Rc<Rows>>;

    /// Runs a condition on rows of these blocks that are too wide for a synopsis, until it has fetched so many bytes.
    /// Returns the rows tested, and those that passed.
    fn test_wide_rows(&self, condition: &Expr, blocks: &[u32], bytes: usize) -> Option<(f64, f64)>;

    /// Serves random walks, which read the `joined` columns.
    fn lookups(&self, joined: &[Column]) -> Option<Box<dyn IndexLookups>>;
}
