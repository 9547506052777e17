//! The numbers that `auto` is tuned by. Each has its derivation, its measurement, or the word "arbitrary".
//!
//! A measurement is of the `mixed` workloads of the benchmarks' datasets. "Sampled" means 8,192 rows a table, at
//! effort 10. A mean of q-errors is geometric. Times are those of cached pages, on the benchmarks' machine.

pub mod changes;
pub mod costs;
pub mod counting;
pub mod derived;
pub mod plans;
pub mod sizes;
pub mod tiers;
pub mod widening;
