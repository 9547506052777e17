//! When the clock may overrule the counts. `tests/watch.rs` measures how often that is right.

/// A loss is at least this factor and these milliseconds. Less is within the noise of a busy server.
pub const LOSS_FACTOR: f32 = 1.25;
pub const LOSS_MILLIS: f32 = 1.0;
/// The turns that PostgreSQL's plan is due, by the calls that ours has had. Five calls against four are the fewest that
/// chance orders wrongly less than once in a hundred times. The order is irregular, since callers often alternate keys.
pub const TURNS_DUE: [usize; 9] = [0, 0, 2, 3, 3, 5, 6, 7, 8];
pub const TELLING_PAIRS: usize = 20;
/// For so many further pairs of calls, one may speak against the loss. That keeps the same chance up to 8 against 8.
pub const PAIRS_PER_EXCEPTION: usize = 5;
/// A plan that is predicted or seen to take this many times as long as ours gets no turn. The predictions are good to
/// a factor of two, and lean low.
pub const FAR_SLOWER: f32 = 3.0;
/// A call this many times as slow as predicted shows that a count or a price was wrong, for the same reason.
pub const SURPRISE: f32 = 3.0;
/// A turn that has not ended within so many other calls was lost with its connection, or never run. Arbitrary.
pub const TURN_PATIENCE: u8 = 16;

/// So many equal plans make cardest step aside, and so many more after each time that this proved wrong. Few will do,
/// since one slow call brings it back.
pub const SAME_PLANS: u32 = 3;
pub const SAME_PLANS_PER_RETRY: u32 = 5;
/// Planning that adds a smaller fraction to a call is cheap insurance against a rare key.
pub const NOTICED_PLANNING: f32 = 0.02;
/// The first and the longest gap between checks that the plans are still equal. They add at most 6% of a planning.
pub const FIRST_CHECK: u32 = 16;
pub const LONGEST_CHECK_GAP: u32 = 256;
/// Comparisons end here, since each takes a second planning. It is twice what a whole trial needs.
pub const MAX_COMPARISONS: u32 = 32;

/// So many calls in a row, each this factor above the usual upper quartile, reopen a decision. With the five calls of a
/// trial that follow, a new loss is still undone within ten.
pub const DRIFT_CALLS: u8 = 4;
pub const DRIFT_FACTOR: f32 = 1.5;
/// Where cardest has saved on planning, one call this much slower is enough. It is above the spread of most size classes.
pub const SPIKE_FACTOR: f32 = 4.0;
/// A failure tells of the plan only after this long. Nobody sets a shorter timeout, and plain errors mostly come sooner.
pub const TELLING_FAILURE_MILLIS: f32 = 5.0;
/// An undone plan is tried again on new data after so many calls, and twice as many each further time, up to a limit.
/// A trial has five calls of it, so the first retry adds a sixth of the loss.
pub const RETRY_CALLS: u32 = 32;
pub const MAX_RETRY_DOUBLINGS: u8 = 6;

/// The factor by which the effort changes. It doubles or halves the standard error of a count.
pub const EFFORT_STEP: f64 = 4.0;
/// Effort rises only for a call that takes this many times as long as its planning, which then adds at most 4%.
pub const REPAYING_CALL: f32 = 100.0;
