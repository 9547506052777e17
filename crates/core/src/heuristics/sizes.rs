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
