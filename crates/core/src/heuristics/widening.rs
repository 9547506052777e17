//! How far intervals reach beyond what a sample's own spread shows.

/// How far off a count is taken to be when no tuple supports it. Arbitrary.
pub const UNSUPPORTED_FACTOR: f64 = 8.0;
/// How much further a narrow interval reaches up than down, since a heavy tuple is more often missed than drawn too
/// often. Arbitrary.
pub const UPPER_SKEW: f64 = 0.1;
/// The relative variance of a count that rests on imputed rows alone: independence is often off by a factor of two.
pub const IMPUTATION_VARIANCE: f64 = 0.25;
/// It halves once so many tuples are a key's own rows. Arbitrary.
pub const REASSURING_TUPLES: f64 = 50.0;
/// The fraction of `hidden_error`'s variance that a count of samples is reported with. It is the least at which 95% of
/// the intervals hold on skewed data.
pub const IMPUTATION_FRACTION: f64 = 0.25;
/// A sample that had to be scaled to fit its scan is doubted by this power of the scale, up to a limit, since its
/// joins are likely to be off too. Arbitrary.
pub const MISFIT_POWER: f64 = 0.25;
pub const MAX_MISFIT: f64 = 4.0;
/// A share that was assumed and not counted may be off by this factor. Arbitrary.
pub const ASSUMED_FRACTION_ERROR: f64 = 2.0;
/// A filter that so few sampled rows pass may hide the weight of three more, by the rule of three.
pub const BLIND_ROWS: usize = 2;
pub const HIDDEN_SAMPLED_ROWS: f64 = 3.0;
/// The fraction of the appended rows that may pass a filter without a trace in their sample. Arbitrary.
pub const HIDDEN_ADDED_FRACTION: f64 = 0.01;
/// A cycle closes only through sampled rows, so its count may be this far off. It covers nine in ten counts on small
/// samples of a social graph.
pub const CYCLE_ERROR: f64 = 14.0;
