//! The work of tier 3 that a query can repay.
//!
//! The work is counted in steps. A step carries one tuple through one relation, or is an eighth of a page.

use crate::estimate::{Effort, Work};
use crate::heuristics::costs::{PAGE_STEPS, STEP_MICROS, WHOLE_TABLE_SPEEDUP};
use crate::heuristics::tiers::{
    FIRST_SUB_TUPLES, FIRST_WHOLE_TUPLES, GROUPING_TUPLES, MAX_ROOTS, MIN_GROUPING_TUPLES, MIN_PROBE_PAGES,
    MOST_TUPLES, PART_FRACTION, PROBE_FRACTION, PROBE_PAGES, REPAID_FRACTION, ROOT_TUPLES, SUB_PLAN_ERROR,
    WHOLE_JOIN_ERROR,
};

/// What one count may take, for larger batches. Its probes get a part as much again.
#[derive(Clone, Copy)]
pub struct Budget {
    effort: Effort,
    steps: f64,
    /// The fraction of them that its batches may take.
    batch_fraction: f64,
    /// Whether the worst case would repay a probe, even if the likely one does not.
    is_risky: bool,
}

/// The batches of tier 2, which every query gets.
pub fn first_work(effort: Effort, is_whole_join: bool) -> Work {
    let tuples = effort.scale(if is_whole_join { FIRST_WHOLE_TUPLES } else { FIRST_SUB_TUPLES });
    Work { first: tuples, most: tuples, precision: 0.0, roots: 1 }
}

impl Budget {
    /// For one of so many `counts` of a query that runs for `micros`.
    pub fn new(effort: Effort, micros: f64, counts: usize) -> Self {
        Self {
            effort,
            steps: micros * REPAID_FRACTION * effort.0 / STEP_MICROS / counts.max(1) as f64,
            batch_fraction: 1.0,
            is_risky: false,
        }
    }

    /// For a count that only has to be ranked among its rivals. It keeps its probes, which find the largest errors.
    pub fn for_part(self) -> Self {
        Self { batch_fraction: PART_FRACTION, ..self }
    }

    /// Allows the smallest probe if the query might run for `micros`, and would then repay one.
    pub fn at_worst(self, micros: f64) -> Self {
        Self { is_risky: Self::new(self.effort, micros, 1).probe_steps().is_some(), ..self }
    }

    /// Larger batches for a join of `relations` relations, if they are affordable.
    pub fn more_work(self, is_whole_join: bool, relations: usize, is_sampled: bool) -> Option<Work> {
        let first = first_work(self.effort, is_whole_join).first;
        let steps = self.steps * self.batch_fraction * if is_sampled { 1.0 } else { WHOLE_TABLE_SPEEDUP };
        let affordable = (steps as usize / relations).min(self.effort.scale(MOST_TUPLES));
        // Sizes are rounded, so that statements of like cost share their counts.
        let most = 1 << affordable.max(1).ilog2();
        let precision = if is_whole_join { WHOLE_JOIN_ERROR } else { SUB_PLAN_ERROR } / self.effort.0.sqrt();
        let roots = if is_sampled { (most / ROOT_TUPLES).clamp(1, MAX_ROOTS) } else { 1 };
        let most = most / roots;
        (most >= 2 * first).then_some(Work { first: most.min(4 * first), most, precision, roots })
    }

    /// Groups are counted in one batch.
    pub fn grouping_effort(self, relations: usize) -> Effort {
        let affordable = (self.steps as usize / relations).max(MIN_GROUPING_TUPLES);
        Effort(((1u64 << affordable.ilog2()) as f64 / GROUPING_TUPLES as f64).min(self.effort.0))
    }

    /// The steps that a probe may take, unless they are too few to find anything.
    pub fn probe_steps(self) -> Option<usize> {
        let steps = ((self.steps * PROBE_FRACTION) as usize).min(self.effort.scale(PROBE_PAGES) * PAGE_STEPS);
        let least = MIN_PROBE_PAGES * PAGE_STEPS;
        (steps >= least || self.is_risky).then_some(steps.max(least))
    }
}
