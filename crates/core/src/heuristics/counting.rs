//! How samples are counted.

/// Of two roots that are equally selective, the smaller is better, since a batch covers more of it. This power of its
/// rows says how much. Arbitrary.
pub const ROOT_SIZE_POWER: f64 = 0.125;
/// Only as a root can a relation keep to the rows on which its filter was really run, or yield the rows that are
/// grouped without drawing. Both factors are arbitrary, and meant to decide.
pub const ROOT_GUESSED_FACTOR: f64 = 0.1;
pub const ROOT_GROUPED_FACTOR: f64 = 0.01;
/// Another root takes over if its error is less than this of the first one's, which halves the tuples needed.
pub const RIVAL_ADVANTAGE: f64 = 0.7;
/// A first count this far below independence is checked from another root. Arbitrary. Without it, one heavy key of
/// a join that the analysis did not know of is missed.
pub const SURPRISE: f64 = 5.0;
/// Each batch costs more than all before it, so this much more error is put up with. Arbitrary.
pub const PRECISION_DECAY: f64 = 1.5;
/// How much more often the rows that later joins multiply are drawn, since they make most of the variance. Arbitrary.
pub const FAVOUR: f64 = 16.0;
/// The most extra draws that make up for those that a filter will reject. Without them, a batch dwindles at each
/// filter. Arbitrary.
pub const MAX_OVERDRAW: f64 = 6.0;

/// So many of a batch's own rows weigh as much as the table's pool of imputed ones. They are fewer than the pool's,
/// but keep the correlation between the relations.
pub const DONORS_WORTH_A_POOL: f64 = 128.0;
/// The least passing rows in that pool, which tell its rates to within 6%.
pub const POOL_ROWS: usize = 256;
/// A join is nearly empty if its counted keys match this much more rarely than the table's. Chance does that less
/// than once in a million, while smaller differences are mostly noise.
pub const NEARLY_EMPTY_FACTOR: f64 = 16.0;

/// A filter that leaves fewer sampled rows is also counted in a relaxed form. Even without skew, a count from so few
/// is off by a quarter one time in twenty.
pub const FEW_ROWS: usize = 64;
/// The ratio of the ends of a relaxed count's interval. It assumes independence, as PostgreSQL does, whose median
/// error on such joins is 4 to 8 either way.
pub const RELAXED_SPREAD: f64 = 20.0;
/// Groups of fewer rows than this multiply as their table grows. PostgreSQL draws the same line.
pub const SMALL_GROUP_ROWS: f64 = 10.0;
