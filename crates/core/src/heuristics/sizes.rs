//! The sizes of a query past which the planner steps aside. Each is about where a first planning of that shape comes
//! to three times PostgreSQL's time plus 20 ms.

/// The restrictions and join conditions of one query level. Each on a column of its own takes 0.15 ms.
pub const MAX_CONDITIONS: usize = 128;
/// The elements of all its lists. A text takes 1.7 microseconds to find in a dictionary, and PostgreSQL takes 0.7.
pub const MAX_LISTED_VALUES: f64 = 32_768.0;
/// The keys of a grouping, or the columns of a UNION. Each takes up to 0.7 ms.
pub const MAX_GROUPING_KEYS: usize = 24;
/// The columns that are read for the sample of a subquery, and those computed from them. Each takes 0.2 ms.
pub const MAX_SAMPLED_EXPRESSIONS: usize = 64;

// The rest do not apply when effort is no object, since they only limit work that is in line with the query's size.

/// The relations of one query level. Each takes up to 2 ms.
pub const MAX_RELATIONS: usize = 24;
/// Those of a genetic search, which meets new joins in every generation. Each costs more as the joins grow.
pub const MAX_GENETIC_RELATIONS: usize = 17;
/// The query levels of one statement that get to tier 2. Each takes up to 4 ms, so many can pass that time. Arbitrary.
pub const MAX_LEVELS: usize = 32;

// These hold at any effort.

/// The columns of an equivalence class whose pairs are all estimated ahead of the search. A larger class has so many pairs
/// that a genetic search may not meet them all.
pub const MAX_RECALLED_MEMBERS: usize = 8;
/// The branches of a union, or the partitions without a merged synopsis. Each is counted apart.
pub const MAX_PARTS: usize = 16;
/// Their combinations in one join, each of which is a join graph of its own.
pub const MAX_JOIN_TERMS: usize = 32;
/// Opening a synopsis, or reading the statistics, of more partitions than this would make planning slow.
pub const MAX_OPENED_PARTITIONS: usize = 64;
/// The nodes that are estimated one within the other, some four to a subquery. A chain of CTEs can be thousands long.
pub const MAX_DEPTH: usize = 128;
