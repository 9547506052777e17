//! The tables that are made while planning: of lists, of subqueries, and of the rows that a role may see.

/// A subquery's sample has as many tuples as its groups are counted in, and at most these. They tell a filter
/// that one in a hundred passes to within 10%, and copying a column of them takes half a millisecond.
pub const MOST_TUPLES: usize = 8192;
/// Bounds their memory at any effort.
pub const MAX_TUPLES: usize = 1 << 17;
/// A count or a sum of this many tuples is good to a quarter. With fewer, HAVING would see only the weights.
pub const TUPLES_PER_AGGREGATE: f64 = 16.0;
/// The rows kept of a group that is read through its key. They tell its sum to an eighth.
pub const ROWS_PER_GROUP: usize = 64;
/// A table with more rows is not indexed just to complete its groups: that takes 2 ms at this size.
pub const MAX_INDEXED_ROWS: usize = 1 << 16;
/// A sample that stands for fewer rows keeps this many, so that no single one decides its joins. Arbitrary.
pub const LEAST_ROWS: usize = 32;
/// The first ranks of a sampled partition are told apart in steps of this factor, which bounds a filter's error.
pub const RANK_GROWTH: f64 = 1.6;
/// A longer list keeps PostgreSQL's estimate. Parsing one of this length takes longer than sampling it.
pub const MAX_LIST_ROWS: usize = 1 << 14;
/// The most values of a subquery that stand in for it, as a list. Each is looked up in a dictionary.
pub const MAX_KNOWN_VALUES: usize = 1024;
/// The most rows of one table that are read through an index, in place of its sample: a tenth of a millisecond.
pub const LIVE_ROWS: usize = 128;
/// A recursion is followed for so many steps of so many tuples. Few hierarchies are deeper, and the strides of a
/// steady one double, so these reach a depth of thousands.
pub const RECURSION_STEPS: usize = 32;
pub const RECURSION_TUPLES: usize = 256;
/// The most rows copied of those that a role may see. They are filtered already, so this is ample for joins.
pub const VISIBLE_ROWS: usize = 8192;
/// The most of them that are fetched through an index on the policy. They take about half a millisecond, and tell a
/// filter that a tenth of them pass to within 15%.
pub const FETCHED_VISIBLE_ROWS: usize = 512;
/// A join that is computed from distinct counts is as good as PostgreSQL's would be with the right ones, whose
/// median error is 4 to 8.
pub const DISTINCT_JOIN_ERROR: f64 = 8.0;
/// The values that PostgreSQL gives a column of which it knows nothing.
pub const DEFAULT_VALUES: f64 = 200.0;
/// Hashing a row takes about a sixteenth of what drawing and copying a tuple does.
pub const TRACED_ROWS_PER_TUPLE: usize = 16;
