//! Checks the plan that was chosen on first counts: its own scans and joins get most of the further work.
//!
//! This is the sampling-based re-optimization of Wu, Naughton and Singh (SIGMOD 2016).

use super::Pipeline;
use super::budget::{Budget, first_work};
use super::cost::{Paths, Plan};
use crate::estimate::Estimate;
use crate::heuristics::plans::PROBABLY_EMPTY_ROWS;
use crate::heuristics::tiers::{NOTICED_COST_FACTOR, RIVALLED_MICROS, RIVALS_FRACTION, TOLERATED_ERROR};
use crate::util::relation_set::RelationSet;

/// What the query does with the rows of its join.
#[derive(Clone, Copy)]
pub struct Demand {
    /// Of the plan that a LIMIT leaves to run.
    pub fraction: f64,
    /// Whether they only make up one row of totals, so that no later choice depends on their number.
    pub is_summed: bool,
}

/// What the check of a plan has found.
#[derive(Clone, Copy, Debug)]
pub struct Checked {
    /// The plan's time by the counts that it was chosen on, and by the closer ones.
    pub believed_micros: f64,
    pub micros: f64,
    /// Whether one of its own counts was far off.
    pub is_refuted: bool,
    /// Whether a join that it has avoided is far smaller than it seemed.
    pub has_smaller_rival: bool,
}

impl Pipeline {
    /// Leaves all closer counts to `check`, which the caller promises to call.
    pub fn expect_check(&mut self) {
        self.awaits_check = self.policy.is_tiered() && self.graph().relations.len() > 1;
    }

    /// Counts the plan's steps more closely, as far as its time repays that.
    pub fn check(&mut self, plan: &Plan, Demand { fraction, is_summed }: Demand) -> Checked {
        let steps: Vec<RelationSet> = plan.steps().iter().map(|step| step.relations).collect();
        let paths = self.paths();
        let believed_micros = fraction * self.micros_of(plan, &paths, |_, estimate| estimate.rows);
        let believed: Vec<_> = steps.iter().map(|&set| Some(self.known(set)?.0.rows)).collect();
        let unchecked: Vec<RelationSet> = steps
            .iter()
            .map(|&set| self.essential(set))
            .filter(|set| self.awaits_check && !self.checked.contains(set))
            .collect();
        let joins = unchecked.iter().filter(|set| set.len() > 1).count();
        for &set in &unchecked {
            let micros = fraction * self.micros_of(plan, &paths, |_, estimate| estimate.halfway_up());
            let at = |end: fn(&Estimate) -> f64| {
                let rows =
                    |other, estimate: Estimate| if other == set { end(&estimate) } else { estimate.rows };
                self.micros_of(plan, &paths, rows)
            };
            // The whole join is the input of everything above it.
            let (worst, is_whole_join) = (at(|estimate| estimate.high), self.is_whole_join(set));
            let is_result = is_whole_join && !is_summed;
            let matters = is_result || worst > NOTICED_COST_FACTOR * at(|estimate| estimate.low);
            if self.checked.insert(set) {
                let budget = match is_result {
                    true => Budget::new(self.policy.effort, micros, 1),
                    false => Budget::new(self.policy.effort, micros, joins).for_part(),
                };
                let budget = if is_whole_join { budget.at_worst(fraction * worst) } else { budget };
                let outcome = self.run_steps(set, Some((budget, matters)));
                self.known.insert(set, outcome);
            }
        }
        self.make_agree(plan);
        let micros = fraction * self.micros_of(plan, &paths, |_, estimate| estimate.rows);
        self.micros = Some(micros);
        let is_refuted = |(&set, believed): (&RelationSet, Option<f64>)| {
            let rows = [believed?, self.known(set)?.0.rows].map(|rows| rows.max(1.0));
            Some(rows[0].max(rows[1]) > TOLERATED_ERROR * rows[0].min(rows[1]))
        };
        let is_refuted = steps.iter().zip(believed).filter_map(is_refuted).any(|is_refuted| is_refuted);
        Checked {
            believed_micros,
            micros,
            is_refuted,
            has_smaller_rival: self.awaits_check && self.check_rivals(micros),
        }
    }

    /// Counts the joins that the plan has avoided too, if it takes so long that each can get a larger batch. No check of
    /// the plan's own joins can show that one of those was overestimated.
    fn check_rivals(&mut self, micros: f64) -> bool {
        let is_rival = |set: &RelationSet| set.len() > 1 && !self.checked.contains(set);
        let mut rivals: Vec<RelationSet> = self.known.keys().copied().filter(is_rival).collect();
        rivals.sort_unstable_by_key(|set| set.0);
        let budget =
            Budget::new(self.policy.effort, RIVALS_FRACTION * micros.min(RIVALLED_MICROS), rivals.len());
        if budget.more_work(false, self.graph().relations.len(), true).is_none() {
            return false;
        }
        let mut has_smaller = false;
        for set in rivals {
            if let Ok(closer) = self.run_steps(set, Some((budget, false)))
                && let Some(Ok((first, _))) = self.known.insert(set, Ok(closer))
            {
                has_smaller |= first.rows > TOLERATED_ERROR * closer.0.rows.max(1.0);
            }
            self.checked.insert(set);
        }
        has_smaller
    }

    /// A first count is too rough to tell few rows from none, so a join of two relations that may be empty gets a closer one.
    pub fn has_probably_no_pair(&mut self, relations: RelationSet) -> bool {
        let Ok(first) = self.estimate(relations) else { return false };
        let work = first_work(self.policy.effort, true);
        let mut closer = || self.terms.count(relations, |counter, set| counter.count_directly(set, work));
        first.is_probably_empty()
            || (first.low < 1.0 && closer().is_ok_and(|counted| counted.estimate.is_probably_empty()))
    }

    /// Has the unchecked joins counted again for another search, in line with the checked ones.
    pub fn forget_unchecked(&mut self) {
        self.is_searched_again = true;
        self.known.retain(|set, _| set.len() == 1 || self.checked.contains(set));
    }

    fn paths(&self) -> Vec<Paths> {
        self.graph().all().iter().map(|relation| self.indexes.paths(relation)).collect()
    }

    fn micros_of(&self, plan: &Plan, paths: &[Paths], rows: impl Fn(RelationSet, Estimate) -> f64) -> f64 {
        let of_set = |set: RelationSet| match self.known(set) {
            Some((estimate, _)) => rows(self.essential(set), estimate).max(1.0),
            None => set.iter().map(|relation| paths[relation].rows).fold(1.0, f64::max),
        };
        plan.micros(paths, &of_set)
    }

    /// What the query can repay: the time of its checked plan, or else that of reading each relation.
    pub(super) fn budget(&mut self, counts: usize) -> Budget {
        let micros = match self.micros {
            _ if !self.policy.is_tiered() => f64::INFINITY,
            Some(micros) => micros,
            None => {
                let relations = self.graph().relations.len();
                let mut cautious = |set| Some(self.run_steps(set, None).ok()?.0);
                let scans: Vec<_> =
                    (0..relations).map(|relation| cautious(RelationSet::single(relation))).collect();
                let whole = cautious(RelationSet::first(relations));
                let of_scan = |(paths, scan): (Paths, Option<Estimate>)| {
                    paths.cost(scan.map_or(paths.rows, |scan| scan.halfway_up()))
                };
                let fraction =
                    self.limit.zip(whole).map_or(1.0, |(limit, whole)| (limit / whole.low).min(1.0));
                *self.micros.insert(fraction * self.paths().into_iter().zip(scans).map(of_scan).sum::<f64>())
            }
        };
        Budget::new(self.policy.effort, micros, counts)
    }
}

impl Estimate {
    pub fn is_probably_empty(&self) -> bool {
        self.low < 1.0 && self.rows <= PROBABLY_EMPTY_ROWS
    }
}
