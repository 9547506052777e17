//! How much work a query gets. `cardest.effort` scales every amount.

/// From this effort on, nothing is limited by the query's cost. It is part of the setting's meaning.
pub const FULL_EFFORT: f64 = 10.0;

// Tier 1

/// A query that cannot take longer stops here, since tier 2 takes up to 3 ms on sampled tables that it meets anew.
pub const CHEAP_QUERY_MICROS: f64 = 4000.0;
/// A key that is not known to be heavy may have this many times the usual rows. Arbitrary.
pub const LIGHT_KEY_SPREAD: f64 = 3.0;
/// The planner may take an index that it believes to be up to this much wider than the best. Arbitrary.
pub const RIVAL_INDEX_FACTOR: f64 = 2.0;
/// The planner prices a fetched row at `random_page_cost`, and a walked one at about a hundredth of that.
pub const SCANNED_ROWS_PER_FETCH: f64 = 100.0;
/// It will not walk if it expects to pass this many times the rows that it really would. Arbitrary.
pub const SHUNNED_SCAN_FACTOR: f64 = 10.0;
/// A count may be off by so many rows, since fetching and joining them takes a twentieth of the limit.
pub const TOLERATED_ROWS: f64 = 100.0;
/// A larger table is sampled, so its synopsis knows no more of a light key than PostgreSQL's statistics do.
pub const LARGE_TABLE_ROWS: f64 = 400_000.0;
/// ANALYZE lists a value that it has met some five times in its 30,000 rows, unless most others are as common.
pub const LISTED_FRACTION: f64 = 5.0 / 30_000.0;
/// Tier 1 takes time cubic in the relations, and a larger join is planned for longer than tier 2 takes.
pub const MAX_CHEAP_RELATIONS: usize = 16;
/// Three leaf pages, or 20 microseconds. More rows than these are seldom cheap to join.
pub const FEW_ENTRIES: usize = 1024;
/// The same for an inverted index, whose scan cannot be stopped but by an error.
pub const FEW_ELEMENT_ROWS: usize = 128;
/// An ordered scan is tried for so many rows, of a microsecond each, or until so many match: enough for a factor of two.
pub const ORDERED_SCAN_ROWS: usize = 64;
pub const ORDERED_SCAN_MATCHES: f64 = 4.0;
/// If the conditions' selectivities multiply to more than 1 / e, some rows pass all of them, however they go together.
pub const MOSTLY_PASSING_FRACTION: f64 = 1.0 / std::f64::consts::E;
/// An ordered scan's first rows are tried one by one. These are enough for a filter that a quarter of the rows pass.
pub const FIRST_ORDERED_ROWS: usize = 16;

// Tier 2

/// The first batch of the whole join, and of a sub-plan. They give errors of about 10% and 18% where tuples are
/// alike, and larger batches follow where they are not.
pub const FIRST_WHOLE_TUPLES: usize = 96;
pub const FIRST_SUB_TUPLES: usize = 32;
/// With more sub-plans, they are composed from the small ones. This is about all those of six relations.
pub const DIRECT_SUB_PLANS: usize = 64;
/// The small ones then get more work, since their errors multiply: within the tiers, and without. Arbitrary.
pub const TIERED_COMPOSING_EFFORT: f64 = 2.0;
pub const COMPOSING_EFFORT: f64 = 8.0;

// Tier 3

/// The fraction of a query's cost that larger batches may take for the whole join.
pub const REPAID_FRACTION: f64 = 0.04;
/// All parts of its plan share this fraction of that. Twice as much changes few plans, and gains less than it takes.
pub const PART_FRACTION: f64 = 0.5;
/// Probes get this fraction of `REPAID_FRACTION`, since their first reads of a page take several times as long as a step.
pub const PROBE_FRACTION: f64 = 0.25;
/// The joins that a plan has avoided share this fraction of it. Four times as much finds no better plans.
pub const RIVALS_FRACTION: f64 = 0.125;
/// A plan that takes longer gets no more for them, which bounds that work at some 20 ms.
pub const RIVALLED_MICROS: f64 = 4e6;
/// A count is refuted if a closer one differs by this factor. Less seldom changes a plan by much. Arbitrary.
pub const TOLERATED_ERROR: f64 = 2.0;
/// A count is probed only if the plan's time differs by this factor between the ends of its interval. Arbitrary.
pub const NOTICED_COST_FACTOR: f64 = 1.25;
/// The most pages that the probes of one count read, however costly the query. They serve some hundred walks, past
/// which the error falls slowly.
pub const PROBE_PAGES: usize = 1000;
/// Some ten walks. Fewer cannot narrow an interval.
pub const MIN_PROBE_PAGES: usize = 32;
/// The sampled rows that walks start from. Listing all takes milliseconds, and no budget affords more walks.
pub const PROBE_START_ROWS: usize = 512;
/// The relative standard error above which a count gets larger batches. A sub-plan only has to be ranked among its
/// rivals. Arbitrary.
pub const WHOLE_JOIN_ERROR: f64 = 0.08;
pub const SUB_PLAN_ERROR: f64 = 0.2;
/// The ratio of an interval's ends above which it is probed. A sub-plan only has to be ranked among its rivals.
pub const LOOSE_WHOLE_JOIN: f64 = 2.0;
pub const LOOSE_SUB_PLAN: f64 = 8.0;
/// The largest batch. Its error of drawing is near 1%, and far below that of the samples.
pub const MOST_TUPLES: usize = 8192;
/// Sampled tables are counted from one more root for each so many tuples, up to a few. Arbitrary.
pub const ROOT_TUPLES: usize = 256;
pub const MAX_ROOTS: usize = 3;
/// The least and the most tuples for counting groups. Unseen groups are inferred from those seen twice, and among
/// n groups that takes about the square root of n tuples: the least serve a few million.
pub const MIN_GROUPING_TUPLES: usize = 2048;
pub const GROUPING_TUPLES: usize = 32_768;
