//! Keeps the plan cache planning a statement for each value of its parameters.

use crate::pg::planner::Rel;

/// The plan cache takes a generic plan that costs less than the mean custom plan. No custom plan costs this
/// many times what the generic one does, and a plan that is never run misleads nobody by its cost.
const PENALTY: f64 = 1e6;

/// `result` is the final relation of a generic plan.
pub fn discourage(result: Rel) {
    result.paths().for_each(|path| path.set_costs(path.startup_cost * PENALTY, path.total_cost * PENALTY));
}
