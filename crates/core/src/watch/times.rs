//! The times of the last calls, and the sums over all.

use super::Side;
use crate::heuristics::watching::{LOSS_FACTOR, LOSS_MILLIS, PAIRS_PER_EXCEPTION, TELLING_PAIRS, TURNS_DUE};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

const KEPT_CALLS: usize = TURNS_DUE.len() - 1;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Call {
    pub millis: f32,
    /// What cardest predicted of its own plan for the call's constants, whichever plan ran.
    pub predicted: f32,
    pub plan: u16,
    pub side: Side,
    pub is_finished: bool,
}

impl Call {
    /// This takes out what the constants explain, so calls with different ones can be compared.
    pub fn slowness(&self) -> f32 {
        self.millis / self.predicted
    }

    fn loses_to(&self, other: &Call, factor: f32) -> bool {
        let others = other.slowness() * self.predicted;
        self.millis > (factor * others).max(others + LOSS_MILLIS)
    }
}

/// The oldest comes first.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Calls {
    kept: [Call; KEPT_CALLS],
    count: u8,
}

impl Calls {
    pub fn all(&self) -> &[Call] {
        &self.kept[..self.count.into()]
    }

    pub fn is_full(&self) -> bool {
        self.all().len() == KEPT_CALLS
    }

    pub fn push(&mut self, call: Call) {
        if self.is_full() {
            self.kept.rotate_left(1);
        } else {
            self.count += 1;
        }
        self.kept[usize::from(self.count) - 1] = call;
    }

    /// It rounds down, since a wait for a lock only ever adds time. Zero without a call.
    pub fn quantile(&self, fraction: f32, of: impl Fn(&Call) -> f32) -> f32 {
        let mut values: SmallVec<[f32; KEPT_CALLS]> = self.all().iter().map(of).collect();
        values.sort_by(f32::total_cmp);
        values.get((fraction * values.len().saturating_sub(1) as f32) as usize).copied().unwrap_or(0.0)
    }

    pub fn median(&self, of: impl Fn(&Call) -> f32) -> f32 {
        self.quantile(0.5, of)
    }

    /// Mann and Whitney's rank test, which one wait for a lock cannot sway. A loss must also exceed the distance of
    /// a quartile from the median, since the test is repeated at each call and great noise would pass it too often.
    pub fn lose_to(&self, others: &Calls) -> bool {
        let spread = |calls: &Calls| {
            (calls.quantile(0.75, Call::slowness) / calls.quantile(0.25, Call::slowness)).sqrt()
        };
        let factor = LOSS_FACTOR.max(spread(self)).max(spread(others));
        let pairs = self.all().iter().flat_map(|call| others.all().iter().map(move |other| (call, other)));
        let exceptions = pairs.clone().filter(|(call, other)| !call.loses_to(other, factor)).count();
        pairs.count() >= TELLING_PAIRS + PAIRS_PER_EXCEPTION * exceptions
    }
}

impl FromIterator<Call> for Calls {
    fn from_iter<I: IntoIterator<Item = Call>>(calls: I) -> Self {
        let mut all = Self::default();
        calls.into_iter().for_each(|call| all.push(call));
        all
    }
}

/// All calls of one side. One that failed counts with the time that it had taken.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Totals {
    pub calls: u64,
    pub failures: u64,
    pub millis: f64,
    squares: f64,
}

impl Totals {
    pub(super) fn add(&mut self, millis: f32, is_finished: bool) {
        self.calls += 1;
        self.failures += u64::from(!is_finished);
        self.millis += f64::from(millis);
        self.squares += f64::from(millis).powi(2);
    }

    pub fn mean(&self) -> Option<f64> {
        (self.calls > 0).then(|| self.millis / self.calls as f64)
    }

    pub fn standard_deviation(&self) -> Option<f64> {
        Some((self.squares / self.calls as f64 - self.mean()?.powi(2)).max(0.0).sqrt())
    }
}
