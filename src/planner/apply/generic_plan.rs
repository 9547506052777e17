//! Keeps the plan cache planning a statement for each value of its parameters.

use crate::pg::planner::statement_hooks::multiply_plan_cost;

/// The plan cache takes a generic plan that costs less than the mean custom plan, and no custom plan costs this
/// many times what the generic one does. A plan that is run all the same, as in an SQL function, is unaffected.
const PENALTY: f64 = 1e6;

/// Called when a generic plan has its final paths.
pub fn discourage() {
    multiply_plan_cost(PENALTY);
}
