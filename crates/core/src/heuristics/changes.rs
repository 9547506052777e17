//! When changed rows are looked at, and what is made of them.

/// Fewer changed rows cannot turn "one row" into a count for which another plan is ten times better.
pub const MIN_DOUBTING_ROWS: f64 = 8.0;
/// Two counts contradict each other if their intervals are this far apart. Less seldom changes a plan. Arbitrary.
pub const REFUTING_FACTOR: f64 = 1.5;
/// ANALYZE reads 30,000 rows by default, so it has seen 30 of a value with this fraction.
pub const RESOLVED_FRACTION: f64 = 0.001;
/// Statistics are outdated at twice the fraction of changes at which autovacuum renews them.
pub const OUTDATED_FRACTION: f64 = 0.2;
/// Where changes go uncounted, this fraction of the rows may have: the default threshold for a refresh.
pub const UNKNOWN_CHANGED_FRACTION: f64 = 0.1;
/// A column is a status if its values have this many sampled rows on average, so that none was missed by chance.
pub const ROWS_PER_STATUS: f64 = 100.0;
/// So many passing rows tell a count to within a factor of two.
pub const TELLING_HITS: f64 = 8.0;

/// The entries and the rows that a count in an index reads. They take about 0.15 ms each, so together less than a
/// tenth of the cheapest query that gets here.
pub const COUNTED_ENTRIES: usize = 8192;
pub const COUNTED_ROWS: usize = 128;

/// The least and the most blocks in a sample. The least have some 2,400 rows, and so tell a fraction of 0.3%.
pub const MIN_BLOCKS: usize = 16;
pub const MOST_BLOCKS: usize = 64;
/// Bounds a sample's memory at any effort, to 8 MB of rows.
pub const MAX_BLOCKS: usize = 1024;
/// The steps of all reads of one statement, which take some 20 ms: a dozen samples of blocks, or the probes of four joins.
pub const READ_STEPS: usize = 100_000;
/// Appended rows are sampled if they could add this fraction to a filter's count. Arbitrary.
pub const NOTICED_APPENDED_FRACTION: f64 = 0.25;
/// They are joined apart from the old rows once they are this much of a filter's. Arbitrary.
pub const APPENDED_MAJORITY: f64 = 0.8;

/// Values that were too wide to keep are read from the table if they are this fraction of a filter's candidates. Fewer
/// cannot change its count by as much as would change a plan, unless hardly any other row passes.
pub const NOTICED_WIDE_FRACTION: f64 = 0.01;
/// So many bytes of them are fetched: some 80 values of three kilobytes, in about a millisecond.
pub const WIDE_BYTES: usize = 256 << 10;
/// The rows of one block are alike, so only so many of each are fetched.
pub const WIDE_ROWS_PER_BLOCK: usize = 4;
/// A prefix that PostgreSQL expects in more rows than this, which is its default, begins a word that ANALYZE found common.
pub const RARE_PREFIX_SELECTIVITY: f64 = 0.02;
/// A table of fewer blocks, a megabyte, is read within a few milliseconds under any plan. `cardest_health` has it too.
pub const LARGE_BLOCKS: u32 = 128;
/// System catalogs are sampled in joins of at least so many relations. Smaller ones, which psql and drivers send all the
/// time, follow indexes on OIDs in any order, and take less than the samples would.
pub const MIN_JOINED_CATALOGS: usize = 4;
