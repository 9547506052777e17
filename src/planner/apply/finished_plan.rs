//! Corrects what the planner derives from the cost of the whole plan.

use crate::pg::planner::finished_plan::{FinishedPlan, JIT_ANY, JIT_OPTIMIZING};
use cardest_core::auto::jit::{Compilation, most_repaid};

/// The plan cache takes a generic plan that costs less than the mean custom plan, and no custom plan costs this
/// many times what the generic one does. A plan that is run all the same, as in an SQL function, is unaffected.
const GENERIC_PLAN_PENALTY: f64 = 1e6;

/// Keeps the plan cache planning a statement for each value of its parameters.
pub fn discourage_generic(plan: &mut FinishedPlan) {
    plan.multiply_cost(GENERIC_PLAN_PENALTY);
}

pub fn limit_compilation(plan: &mut FinishedPlan) {
    if plan.is_compiled_for_cost() {
        match most_repaid(plan.steps().iter().map(|step| (step.input_rows, step.expressions))) {
            Compilation::None => plan.clear_jit_flags(JIT_ANY),
            Compilation::Plain => plan.clear_jit_flags(JIT_OPTIMIZING),
            Compilation::Optimized => {}
        }
    }
}
