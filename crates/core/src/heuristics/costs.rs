//! What work takes, in microseconds. These only size budgets, so a factor of two does no harm.

/// A sequential scan's page, and its row with a simple filter: 6.5 million rows take about 0.35 s.
pub const PAGE_MICROS: f64 = 1.0;
pub const SCANNED_ROW_MICROS: f64 = 0.05;
/// A row that goes into or comes out of a hash join, and a pair that a nested loop compares. Each is taken to be
/// about as much as a scanned row.
pub const JOINED_ROW_MICROS: f64 = 0.06;
pub const COMPARED_PAIR_MICROS: f64 = 0.05;
/// A descent of an index, and a row fetched through it: 222,000 probes of 4 rows each take 0.55 s.
pub const PROBE_MICROS: f64 = 1.0;
pub const FETCH_MICROS: f64 = 0.4;
/// A unit of PostgreSQL's cost. By default it charges 0.0125 for a scanned row.
pub const COST_UNIT_MICROS: f64 = SCANNED_ROW_MICROS / 0.0125;
/// The same at the least, as for rows fetched from cached pages that are priced at `random_page_cost`.
pub const LEAST_COST_UNIT_MICROS: f64 = FETCH_MICROS / 4.0;
/// The join search, for each join that it makes and each relation of the query: 11 relations in a star take 25 ms.
pub const JOIN_PAIR_MICROS: f64 = 2.0;

/// A genetic search takes about as long as an exhaustive one of 12 relations in a star, which makes this many.
pub const GENETIC_JOINS: usize = 2048;

/// A step of our own. One of a walk measures 0.09 once its pages are cached, and this allows for some that are not.
pub const STEP_MICROS: f64 = 0.2;
/// A page that a probe reads counts as this many steps, which makes it about a descent.
pub const PAGE_STEPS: usize = 8;
/// One that comes from a solid-state disk takes 0.1 ms more.
pub const DISK_PAGE_STEPS: usize = (100.0 / STEP_MICROS) as usize;
/// So many of a statement are not charged, or a few pages that the kernel has dropped would change plans. They take
/// about as long as the statement's whole budget of reads.
pub const TOLERATED_DISK_PAGES: usize = 200;
/// A step through whole tables imputes no rows, which makes it about this much quicker.
pub const WHOLE_TABLE_SPEEDUP: f64 = 5.0;
/// Parsing and encoding the 150 rows of a typical block, at a few columns of 50 ns each.
pub const BLOCK_MICROS: f64 = 25.0;
