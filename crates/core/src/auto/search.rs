//! Whether another search for a join order would gain more than it takes.

use crate::heuristics::costs::{COST_UNIT_MICROS, GENETIC_JOINS, JOIN_PAIR_MICROS};
use crate::heuristics::plans::{CLEAR_GAIN, DOUBTED_GAIN, SECOND_SEARCH_FRACTION};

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

/// Whether a plan of this `cost` is worth comparing with PostgreSQL's own, which takes a search of `joins` joins.
pub fn is_worth_comparing(cost: f64, relations: usize, joins: impl FnOnce() -> usize) -> bool {
    let affordable = cost * COST_UNIT_MICROS * SECOND_SEARCH_FRACTION / (relations as f64 * JOIN_PAIR_MICROS);
    // The scans are made again too, each for about as much as a join.
    affordable >= (2 * relations) as f64 && affordable >= (joins() + relations) as f64
}

/// Whether our plan beats PostgreSQL's by more than costs and counts can be trusted. Both costs come from our
/// counts, and the widest interval of those has this `spread`.
pub fn is_clear_gain(ours: f64, stock: f64, spread: f64) -> bool {
    stock > ours * (CLEAR_GAIN * spread.powf(0.125)).min(DOUBTED_GAIN)
}
