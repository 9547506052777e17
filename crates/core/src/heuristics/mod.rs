//! The numbers that `auto` is tuned by. Each has its reason, or the word "arbitrary". Times are those of cached pages.

pub mod changes;
pub mod costs;
pub mod counting;
pub mod derived;
pub mod plans;
pub mod sizes;
pub mod tiers;
pub mod watching;
pub mod widening;
