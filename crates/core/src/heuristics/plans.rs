//! When the cost model's assumptions are corrected.

/// The matches of a LIMIT cluster if the first come this many times later than an even spread would have them.
/// By chance, the third of them comes that late less than once in a hundred.
pub const CLUSTERED_FACTOR: f64 = 3.0;
pub const TELLING_MATCHES: usize = 3;
/// The tuples that place them along the scan, to within a two-thousandth of it.
pub const ORDERING_TUPLES: usize = 2048;
/// The sampled rows that place each value of a key along it. A pass over them takes about a millisecond.
pub const ORDERED_ROWS: usize = 1 << 18;

/// The best plan depends on a parameter if one value has this fraction of the rows, about where a bitmap scan reads
/// every page, and another is this much rarer. Arbitrary.
pub const COMMON_VALUE_FRACTION: f64 = 0.02;
pub const SKEWED_FACTOR: f64 = 100.0;
/// A smaller table is scanned in about a millisecond, which planning each time would not win back.
pub const MIN_SKEWED_ROWS: f64 = 20_000.0;

/// The rows that probes fetch are counted for outer sides of up to so many relations. Larger ones are too many to
/// count. Without these counts, a loop over heavy keys looks as cheap as one over average keys.
pub const MAX_PROBING_RELATIONS: usize = 3;
/// What reading a cached page at random costs, in tuples processed. Plans hardly differ between 8 and 16, and the
/// higher of the two risks less on tables with wide rows.
pub const CACHED_PAGE_TUPLES: f64 = 16.0;
/// So many blocks tell whether a table is cached, in some 10 microseconds. One with a fifth of its pages on the disk is
/// then taken for cold once in a hundred times.
pub const TESTED_BLOCKS: usize = 8;
/// With fewer rows than this fraction of the table's pages, a bitmap spares under 5% of the visits to pages, while
/// making it adds some 40% to each.
pub const SPARSE_BITMAP_FRACTION: f64 = 0.1;
/// A smaller error in an index's rows seldom changes a plan, and making the paths again takes time. Arbitrary.
pub const TOLERATED_INDEX_ERROR: f64 = 2.0;
/// Nor is a smaller rise in a join's cost worth offering its rivals again. Arbitrary.
pub const TOLERATED_COST_ERROR: f64 = 1.25;
/// A rise is charged all the same, unless it is so small that costs cannot be trusted to tell it.
pub const NEGLIGIBLE_COST_ERROR: f64 = 1.05;
/// The filters of a probe may favour the heavier keys, so only one this much cheaper is believed. Arbitrary.
pub const LIGHTER_FACTOR: f64 = 2.0;
/// Beyond so many fetched rows for one that passes, those that join are seldom as rare among their key's as among
/// the table's. Arbitrary.
pub const MAX_FETCHED_PER_ROW: f64 = 100.0;

/// The searches for a join order, of which each but the last is followed by a check that refutes its counts. Few plans
/// change after the second.
pub const MAX_SEARCHES: usize = 3;
/// One more search may take this fraction of the error in the plan's time. It is paid for certain, and most such
/// searches find the same plan.
pub const REPAID_SEARCH_FRACTION: f64 = 0.02;
/// A search of six relations in a star joins about so many pairs for each join that a check counts. In a larger one, the
/// next plan is that much likelier to stray to counts that are no better, and to call for yet another search.
pub const PAIRS_PER_CHECKED_JOIN: usize = 24;
/// `REPAID_SEARCH_FRACTION` for a search of all orders, after one that kept to the order of the query's text, which is often many times worse.
pub const WIDER_SEARCH_FRACTION: f64 = 0.5;
/// A count that has met no row is still half of what one tuple stands for, so up to this many may well be none.
pub const PROBABLY_EMPTY_ROWS: f64 = 4.0;
/// A guessed outer side of a nested loop is taken to have this many rows at least. Two scans of the inner side then cost
/// more than hashing the outer one, whose single scan survives any error.
pub const GUESSED_OUTER_ROWS: f64 = 10.0;
