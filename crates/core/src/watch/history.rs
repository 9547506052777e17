//! The rule that turns the calls of one query and size class into a decision.

use super::times::{Call, Calls, Totals};
use super::{Decision, Order, Pace, Side};
use crate::heuristics::watching::*;
use serde::{Deserialize, Serialize};

/// One execution. Times are in milliseconds.
#[derive(Clone, Copy)]
pub struct Run {
    pub side: Side,
    /// Zero for a cached plan.
    pub planning: f32,
    pub execution: f32,
    /// The time that the cost of cardest's plan stands for, if cardest has made one.
    pub predicted: Option<f32>,
    /// A hash of the plan's shape.
    pub plan: u16,
    /// Whether both planners are known to have chosen it.
    pub is_same_plan: bool,
    /// One that was cancelled or has failed would have taken at least as long.
    pub is_finished: bool,
    /// It changes with the synopses of the query's tables.
    pub data: u32,
}

/// What planning one call both ways has shown.
pub struct Comparison {
    pub is_same_plan: bool,
    pub our_planning: f32,
    pub stock_planning: f32,
    pub predicted: f32,
    /// The least that PostgreSQL's plan would take, by cardest's counts.
    pub predicted_of_stock: f32,
}

/// The time of PostgreSQL's plan over that of ours.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Gain {
    pub ratio: f32,
    pub is_measured: bool,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct History {
    pub decision: Decision,
    pub pace: Pace,
    /// By side.
    pub totals: [Totals; 2],
    pub gain: Option<Gain>,
    /// The milliseconds of the plannings whose plans were only compared.
    compared_millis: f64,
    trial: Trial,
    recent: Calls,
    /// A bit for each of the last three calls that failed late.
    failures: u8,
    /// The shortest of our plannings, since the first is slowed by cold caches.
    planning: Option<f32>,
    settled: Settled,
    retries: u8,
}

/// The evidence since the decision was last opened.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Trial {
    /// By side, the calls whose plans are not known to be the same.
    calls: [Calls; 2],
    comparisons: u32,
    same_plans: u32,
    /// By side, the shortest planning of one of those.
    plannings: Option<[f32; 2]>,
    /// While one connection has the turn, the calls that may pass until another gets it.
    patience: u8,
}

/// How things stood at the decision, and what has happened since.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Settled {
    usual_millis: f32,
    data: u32,
    calls: u32,
    slow_calls: u8,
}

/// Added to each prediction for the planning, the start and the end of a call, which no cost covers.
const FIXED_MILLIS: f32 = 1.0;

impl History {
    pub fn order(&self, may_try: bool) -> Order {
        let next = self.settled.calls + 1;
        let is_check_due =
            next >= FIRST_CHECK && (next.is_power_of_two() || next.is_multiple_of(LONGEST_CHECK_GAP));
        match self.decision {
            Decision::Learning if TURNS_DUE[self.ours().all().len()] > 0 => Order::Compare,
            Decision::Untried if may_try => Order::Compare,
            Decision::SamePlan if is_check_due => Order::Compare,
            decision if decision.side() == Side::Stock => Order::Stock,
            _ => Order::Cardest(self.pace),
        }
    }

    pub fn has_calls(&self) -> bool {
        self.totals.iter().any(|totals| totals.calls > 0)
    }

    /// The milliseconds that cardest has saved, or else lost, if anything is known of PostgreSQL's plan.
    pub fn saved_millis(&self) -> Option<f64> {
        let ratio = f64::from(self.gain?.ratio);
        Some(self.totals[Side::Cardest as usize].millis * (ratio - 1.0) - self.compared_millis)
    }

    /// Returns whose plan the call is to run.
    pub fn compare(&mut self, found: &Comparison, may_try: bool) -> Side {
        let side = self.choose(found, may_try);
        self.compared_millis += f64::from([found.our_planning, found.stock_planning][side as usize]);
        side
    }

    fn choose(&mut self, found: &Comparison, may_try: bool) -> Side {
        match self.decision {
            Decision::SamePlan if !found.is_same_plan => self.reopen(0),
            Decision::Untried if may_try => self.decision = Decision::Learning,
            Decision::Learning if !self.ours().all().is_empty() => {
                self.trial.comparisons += 1;
                let expected = self.ours().median(Call::slowness) * (found.predicted + FIXED_MILLIS);
                if found.is_same_plan {
                    self.note_same_plan(found);
                } else if found.predicted_of_stock > FAR_SLOWER * expected {
                    self.gain = Some(Gain { ratio: found.predicted_of_stock / expected, is_measured: false });
                    self.keep(Decision::PredictedFaster);
                } else {
                    return self.take_turn(may_try);
                }
            }
            _ => {}
        }
        Side::Cardest
    }

    /// The same for a statement that cannot be planned twice. Only a surprise speaks for PostgreSQL's plan then.
    pub fn choose_unseen(&mut self, may_try: bool) -> Side {
        match self.decision {
            Decision::Learning | Decision::Untried if self.ours().median(Call::slowness) < SURPRISE => {
                self.keep(Decision::AsPredicted)
            }
            Decision::Learning | Decision::Untried => {
                self.decision = Decision::Learning;
                return self.take_turn(may_try);
            }
            _ => {}
        }
        self.decision.side()
    }

    fn note_same_plan(&mut self, found: &Comparison) {
        let trial = &mut self.trial;
        trial.same_plans += 1;
        let [stock, ours] = trial.plannings.unwrap_or([f32::INFINITY; 2]);
        let [stock, ours] =
            *trial.plannings.insert([stock.min(found.stock_planning), ours.min(found.our_planning)]);
        let needed = (SAME_PLANS + SAME_PLANS_PER_RETRY * u32::from(self.retries)).min(MAX_COMPARISONS);
        if trial.same_plans == trial.comparisons && trial.same_plans >= needed {
            let fraction = ((ours - stock) / self.recent.median(|call| call.millis)).clamp(0.0, 1.0);
            self.gain = Some(Gain { ratio: 1.0 - fraction, is_measured: true });
            self.settle(if fraction > NOTICED_PLANNING { Decision::SamePlan } else { Decision::CheapToPlan });
        } else if trial.comparisons >= MAX_COMPARISONS {
            self.keep(Decision::CheapToPlan);
        }
    }

    fn take_turn(&mut self, may_try: bool) -> Side {
        let [stock, ours] = self.trial.calls.map(|calls| calls.all().len());
        if self.ours().median(|call| call.millis) < LOSS_MILLIS {
            self.keep(Decision::TooQuick);
        } else if !may_try {
            self.keep(Decision::Untried);
        } else if self.trial.patience == 0 && stock < TURNS_DUE[ours] {
            self.trial.patience = TURN_PATIENCE;
            return Side::Stock;
        }
        Side::Cardest
    }

    /// Adds a call to the totals, and learns nothing from it.
    pub fn count(&mut self, run: &Run) {
        self.totals[run.side as usize].add(run.planning + run.execution, run.is_finished);
    }

    pub fn record(&mut self, run: &Run) {
        self.count(run);
        // A call of the other side was planned before the decision, or in spite of it.
        if run.side != self.decision.side()
            && !matches!(self.decision, Decision::Learning | Decision::SamePlan)
        {
            return;
        }
        let usual_prediction = || self.recent.median(|call| call.predicted).max(FIXED_MILLIS);
        let call = Call {
            millis: run.planning + run.execution,
            predicted: run.predicted.map_or_else(usual_prediction, |millis| millis + FIXED_MILLIS),
            plan: run.plan,
            side: run.side,
            is_finished: run.is_finished,
        };
        if run.side == Side::Stock {
            self.trial.patience = 0;
        } else {
            self.trial.patience = self.trial.patience.saturating_sub(1);
            self.planning = Some(self.planning.unwrap_or(run.planning).min(run.planning));
        }
        if !call.is_finished && !self.is_late(&call) {
            return;
        }
        let earlier = self.recent;
        self.recent.push(call);
        if run.side == self.decision.side() {
            self.failures = (self.failures << 1 | u8::from(!call.is_finished)) & 0b111;
        }
        if self.decision == Decision::Learning {
            self.settled.data = run.data;
        }
        let is_failing = self.failures.count_ones() >= 2;
        match self.decision {
            Decision::BothFail if call.is_finished => self.reopen(0),
            Decision::BothFail => {}
            decision if is_failing && decision.side() == Side::Stock => self.settle(Decision::BothFail),
            _ if is_failing => {
                self.settled.data = run.data;
                self.settle(Decision::Failing);
            }
            Decision::Failing if call.is_finished => self.judge_failures(&earlier, &call),
            Decision::Failing => {}
            Decision::Learning if run.is_same_plan => {}
            Decision::Learning => {
                self.trial.calls[run.side as usize].push(call);
                self.judge_trial();
            }
            _ => self.review(&call, run.data),
        }
    }

    /// Whether a failure came so late that the plan could be its cause.
    fn is_late(&self, call: &Call) -> bool {
        let finished: Calls = self.recent.all().iter().copied().filter(|call| call.is_finished).collect();
        call.millis > TELLING_FAILURE_MILLIS.max(LOSS_FACTOR * finished.median(|call| call.millis))
    }

    /// PostgreSQL's plan has finished after ours has failed twice.
    fn judge_failures(&mut self, earlier: &Calls, stock: &Call) {
        let ours = || earlier.all().iter().filter(|call| call.side == Side::Cardest);
        // A plan that has just been finishing in time has more likely waited for a lock. It gets one more chance.
        let is_to_blame = |failed: &&Call| {
            failed.plan != stock.plan
                && failed.millis > stock.millis
                && !ours().any(|call| call.is_finished && call.plan == failed.plan)
        };
        match ours().rfind(|call| !call.is_finished).filter(is_to_blame) {
            Some(failed) => {
                self.gain = Some(Gain { ratio: stock.millis / failed.millis, is_measured: true });
                self.settle(Decision::Failed);
            }
            None => {
                self.recent = Calls::default();
                self.reopen(0);
            }
        }
    }

    fn judge_trial(&mut self) {
        let [stock, ours] = self.trial.calls;
        let Some(turn) = stock.all().last().filter(|_| !ours.all().is_empty()) else { return };
        let ratio = stock.median(Call::slowness) / ours.median(Call::slowness);
        self.gain = Some(Gain { ratio, is_measured: true });
        let is_hopeless = match stock.all().len() {
            _ if stock.is_full() && ours.is_full() => true,
            1 => turn.slowness() > FAR_SLOWER * ours.quantile(1.0, Call::slowness),
            2 | 3 => ratio > 1.0,
            _ => ratio * LOSS_FACTOR > 1.0,
        };
        if ours.lose_to(&stock) {
            self.settle(Decision::Slower);
        } else if is_hopeless {
            self.keep(Decision::NotSlower);
        }
    }

    /// Opens a decision again if the calls or the data are no longer those that it was made on.
    fn review(&mut self, call: &Call, data: u32) {
        let settled = &mut self.settled;
        let is_above = |factor: f32| call.millis > factor * settled.usual_millis + LOSS_MILLIS;
        let is_spike =
            is_above(SPIKE_FACTOR) && (self.decision == Decision::SamePlan || self.pace == Pace::Less);
        settled.slow_calls = if is_above(DRIFT_FACTOR) { settled.slow_calls + 1 } else { 0 };
        settled.calls = settled.calls.saturating_add(1);
        let is_retry_due = (self.decision.is_undo() || self.pace == Pace::Less)
            && data != settled.data
            && settled.calls >= RETRY_CALLS << self.retries.min(MAX_RETRY_DOUBLINGS);
        if settled.slow_calls >= DRIFT_CALLS {
            self.reopen(if self.pace == Pace::Usual { DRIFT_CALLS.into() } else { 0 });
        } else if is_spike || is_retry_due {
            self.reopen(0);
        } else if self.recent.is_full() {
            // Calls that have become quicker for good are the new measure.
            let slowest = self.recent.quantile(1.0, |call| call.millis);
            settled.usual_millis = settled.usual_millis.min(DRIFT_FACTOR * slowest);
        }
    }

    /// Settles on our plan, with the effort that its time repays. An effort that was taken back is not tried again.
    fn keep(&mut self, decision: Decision) {
        let (planning, millis) = (self.planning.unwrap_or(0.0), self.ours().median(|call| call.millis));
        let is_surprise = self.ours().median(Call::slowness) > SURPRISE;
        self.settle(decision);
        if self.retries == 0 && planning > LOSS_MILLIS.max(millis - planning) {
            self.pace = Pace::Less;
        } else if self.retries == 0 && is_surprise && millis > REPAYING_CALL * planning.max(LOSS_MILLIS) {
            self.pace = Pace::More;
        }
    }

    fn settle(&mut self, decision: Decision) {
        let is_alike = |call: &Call| decision == Decision::SamePlan || call.side == decision.side();
        let alike: Calls = self.recent.all().iter().copied().filter(is_alike).collect();
        // A few calls understate the spread.
        let usual_millis = alike.quantile(if alike.is_full() { 0.75 } else { 1.0 }, |call| call.millis);
        self.settled = Settled { usual_millis, data: self.settled.data, ..Settled::default() };
        if decision.side() != self.decision.side() {
            self.failures = 0;
        }
        (self.decision, self.pace) = (decision, Pace::Usual);
    }

    /// The last so many calls are the first evidence.
    fn reopen(&mut self, calls: usize) {
        (self.decision, self.pace, self.trial) = Default::default();
        (self.failures, self.retries) = (0, self.retries.saturating_add(1));
        let last = self.recent.all().iter().rev().take(calls).rev().copied();
        self.trial.calls[Side::Cardest as usize] = last.filter(|call| call.side == Side::Cardest).collect();
    }

    fn ours(&self) -> &Calls {
        &self.trial.calls[Side::Cardest as usize]
    }
}
