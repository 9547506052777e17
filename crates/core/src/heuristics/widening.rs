//! How far intervals reach beyond what a sample's own spread shows.

/// How far off a count is taken to be when no tuple supports it. Arbitrary.
pub const UNSUPPORTED_FACTOR: f64 = 8.0;
/// How much further a narrow interval reaches up than down. Without it, the mean on sampled lahman is 1% worse.
pub const UPPER_SKEW: f64 = 0.1;
/// The relative variance of a count that rests on stand-ins alone: independence is often off by a factor of two.
/// Without it, the mean on sampled stats goes from 1.23 to 1.30.
pub const STAND_IN_VARIANCE: f64 = 0.25;
/// It halves once so many tuples are a key's own rows. Arbitrary.
pub const REASSURING_TUPLES: f64 = 50.0;
/// The share of `hidden_error`'s variance that a count of samples is reported with. With it, 96% and 95% of the
/// intervals hold on sampled stats and lahman; at 0.1, 94% and 93%.
pub const STAND_IN_SHARE: f64 = 0.25;
/// A sample that had to be scaled to fit its scan is doubted by this power of the scale, up to a limit. Without
/// that, the 99th percentile on sampled stats goes from 7 to 10.
pub const MISFIT_POWER: f64 = 0.25;
pub const MAX_MISFIT: f64 = 4.0;
/// A share that was assumed and not counted may be off by this factor. Arbitrary.
pub const ASSUMED_SHARE_ERROR: f64 = 2.0;
/// A filter that so few sampled rows pass may hide the weight of three more, by the rule of three.
pub const BLIND_ROWS: usize = 2;
pub const HIDDEN_SAMPLED_ROWS: f64 = 3.0;
/// The share of the appended rows that may pass a filter without a trace in their sample. Arbitrary.
pub const HIDDEN_ADDED_SHARE: f64 = 0.01;
/// A cycle closes only through sampled rows, so its count may be this far off. On wikivote with small samples, nine
/// in ten are within a factor of 14.
pub const CYCLE_ERROR: f64 = 14.0;
