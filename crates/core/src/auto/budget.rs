//! Shares the work of tier 3 out among a query level's scans and joins.
//!
//! The work is counted in steps. A step carries one tuple through one relation, or is an eighth of a page.

use super::cost::GreedyPlan;
use crate::estimate::{Effort, Estimate, Work};
use crate::heuristics::costs::{JOINED_ROW_MICROS, PAGE_STEPS, STEP_MICROS, WHOLE_TABLE_SPEEDUP};
use crate::heuristics::tiers::{
    BATCH_FRACTIONS, FIRST_SUB_TUPLES, FIRST_WHOLE_TUPLES, GROUPING_TUPLES, MAX_ROOTS, MIN_GROUPING_TUPLES,
    MIN_PROBE_PAGES, MOST_TUPLES, PROBE_DIVISORS, PROBE_FRACTIONS, PROBE_PAGES, REPAID_FRACTION, ROOT_TUPLES,
    SUB_PLAN_ERROR, WHOLE_JOIN_ERROR,
};
use crate::util::relation_set::RelationSet;

/// What a count is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    SubPlan,
    /// A sub-plan of what looks like a good plan. The planner is drawn to counts that are too low, so these are
    /// the ones to check.
    Likely,
    WholeJoin,
}

pub struct Budget {
    effort: Effort,
    plan: GreedyPlan,
    /// By role: the steps of larger batches for one count.
    steps_each: [f64; 3],
    /// By role: the steps that are left for probes.
    probe_steps: [usize; 3],
}

impl Budget {
    /// For a query that has about `sub_plans` of them.
    pub fn new(effort: Effort, plan: GreedyPlan, sub_plans: usize) -> Self {
        let steps = plan.micros * REPAID_FRACTION * effort.0 / STEP_MICROS;
        let counts = [sub_plans, plan.steps.len().saturating_sub(2), 1];
        let for_probes = |role: usize| {
            (effort.scale(PROBE_PAGES[role]) * PAGE_STEPS).min((steps * PROBE_FRACTIONS[role]) as usize)
        };
        Self {
            steps_each: std::array::from_fn(|role| {
                steps * BATCH_FRACTIONS[role] / counts[role].max(1) as f64
            }),
            probe_steps: std::array::from_fn(for_probes),
            effort,
            plan,
        }
    }

    /// The role of a count, or `None` if it has so many rows that no plan through it can be the cheapest.
    pub fn role_of_sub_plan(&self, relations: RelationSet, estimate: Estimate) -> Option<Role> {
        if self.plan.steps.contains(&relations) {
            return Some(Role::Likely);
        }
        (estimate.low * JOINED_ROW_MICROS <= self.plan.micros).then_some(Role::SubPlan)
    }

    /// The batches of tier 2, which every query gets.
    pub fn first_work(effort: Effort, role: Role) -> Work {
        let tuples =
            effort.scale(if role == Role::WholeJoin { FIRST_WHOLE_TUPLES } else { FIRST_SUB_TUPLES });
        Work { first: tuples, most: tuples, precision: 0.0, roots: 1 }
    }

    /// Larger batches for a join of `relations` relations, if they are affordable.
    pub fn more_work(&self, role: Role, relations: usize, is_sampled: bool) -> Option<Work> {
        let first = Self::first_work(self.effort, role).first;
        let steps = self.steps_each[role as usize] * if is_sampled { 1.0 } else { WHOLE_TABLE_SPEEDUP };
        let affordable = (steps as usize / relations).min(self.effort.scale(MOST_TUPLES));
        // Sizes are rounded, so that statements of like cost share their counts.
        let most = 1 << affordable.max(1).ilog2();
        let precision =
            if role == Role::WholeJoin { WHOLE_JOIN_ERROR } else { SUB_PLAN_ERROR } / self.effort.0.sqrt();
        let roots = if is_sampled { (most / ROOT_TUPLES).clamp(1, MAX_ROOTS) } else { 1 };
        let most = most / roots;
        (most >= 2 * first).then_some(Work { first: most.min(4 * first), most, precision, roots })
    }

    /// Groups are counted in one batch, which gets as much as the whole join does.
    pub fn grouping_effort(&self, relations: usize) -> Effort {
        let affordable =
            (self.steps_each[Role::WholeJoin as usize] as usize / relations).max(MIN_GROUPING_TUPLES);
        Effort(((1u64 << affordable.ilog2()) as f64 / GROUPING_TUPLES as f64).min(self.effort.0))
    }

    /// The steps that a probe may take, unless they are too few to find anything.
    pub fn probe_steps(&self, role: Role) -> Option<usize> {
        let steps = self.probe_steps[role as usize] / PROBE_DIVISORS[role as usize];
        (steps >= MIN_PROBE_PAGES * PAGE_STEPS).then_some(steps)
    }

    pub fn charge_probe(&mut self, role: Role, steps: usize) {
        self.probe_steps[role as usize] = self.probe_steps[role as usize].saturating_sub(steps);
    }
}
