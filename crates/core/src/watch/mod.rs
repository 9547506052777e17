//! Learns from the times of a query's calls whose plan to use, and how much to spend on ours.
//!
//! One query has calls for tiny and for huge keys, so it has a `History` for each `SizeClass`.

mod decision;
mod history;
mod times;

pub use decision::{Decision, Order, Pace, Side};
pub use history::{Comparison, Gain, History, Run};
pub use times::Totals;

/// Calls that tier 1 passes, six sizes a factor of ten apart, and generic plans.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SizeClass(pub usize);

impl SizeClass {
    pub const NAMES: [&str; 8] = [
        "cheap",
        "under 100 rows",
        "under 1,000 rows",
        "under 10,000 rows",
        "under 100,000 rows",
        "under 1,000,000 rows",
        "more rows",
        "generic plan",
    ];
    pub const COUNT: usize = Self::NAMES.len();
    pub const CHEAP: Self = Self(0);
    pub const GENERIC: Self = Self(Self::COUNT - 1);

    pub fn of_rows(rows: f64) -> Self {
        Self((rows.log10() as usize).clamp(1, Self::GENERIC.0 - 1))
    }
}
