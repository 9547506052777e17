//! Whether a search of all join orders would gain more than it takes.

use crate::heuristics::costs::{COST_UNIT_MICROS, GENETIC_JOINS, JOIN_PAIR_MICROS};

/// A limited search has found a plan of PostgreSQL's `cost`. `joins` counts the joins that an exhaustive search
/// would make, up to a limit, and is `None` for a genetic one. `good_micros` is what a good order would take.
pub fn is_repaid(
    cost: f64,
    relations: usize,
    joins: impl FnOnce(usize) -> Option<usize>,
    good_micros: impl FnOnce() -> Option<f64>,
) -> bool {
    // The search is paid for certain and the gain is not, so that must be twice as large, and half of the plan.
    let (micros, micros_each) = (cost * COST_UNIT_MICROS, 2.0 * relations as f64 * JOIN_PAIR_MICROS);
    // With `geqo` off, only this keeps an absurd cost from buying a search that never ends.
    let joins = joins(GENETIC_JOINS).unwrap_or(GENETIC_JOINS);
    if joins > GENETIC_JOINS {
        return false;
    }
    let price = joins as f64 * micros_each;
    price < micros && good_micros().is_some_and(|good| micros - good > price.max(good))
}
