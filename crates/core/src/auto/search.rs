//! Whether another search for a join order would gain more than it takes.

use super::Checked;
use crate::estimate::Effort;
use crate::heuristics::costs::{COST_UNIT_MICROS, GENETIC_JOINS, JOIN_PAIR_MICROS};
use crate::heuristics::plans::{PAIRS_PER_CHECKED_JOIN, REPAID_SEARCH_FRACTION, WIDER_SEARCH_FRACTION};

/// Whether what a check has found repays a search like the last, which joined so many `pairs` of inputs.
pub fn repays_another(checked: Checked, effort: Effort, pairs: usize, relations: usize) -> bool {
    let Checked { believed_micros, micros, is_refuted, has_smaller_rival } = checked;
    let price = (pairs * relations) as f64 * JOIN_PAIR_MICROS / effort.0;
    let error = if is_refuted { (micros - believed_micros).abs().min(micros) } else { 0.0 };
    let strays = (pairs as f64 / (relations * PAIRS_PER_CHECKED_JOIN) as f64).max(1.0);
    price * strays.powi(2) < REPAID_SEARCH_FRACTION * if has_smaller_rival { micros } else { error }
}

/// A limited search has found a plan of which another order might save `cost`, in PostgreSQL's units. `joins` counts the joins that an exhaustive search
/// would make, up to a limit, and is `None` for a genetic one.
pub fn repays_wider(cost: f64, relations: usize, joins: impl FnOnce(usize) -> Option<usize>) -> bool {
    // With `geqo` off, only this keeps an absurd cost from buying a search that never ends.
    let joins = joins(GENETIC_JOINS).unwrap_or(GENETIC_JOINS);
    let price = (joins * relations) as f64 * JOIN_PAIR_MICROS;
    joins <= GENETIC_JOINS && price < WIDER_SEARCH_FRACTION * cost * COST_UNIT_MICROS
}
