//! What an execution must know of its plan's making, and where its time then goes.

use super::decisions::{self, Identity};
use super::trial;
use crate::pg::executor::timing::Timekeeper;
use crate::pg::storage::mapping::database;
use bytemuck::{Pod, Zeroable};
use cardest_core::heuristics::tiers::CHEAP_QUERY_MICROS;
use cardest_core::watch::{Run, Side, SizeClass};
use std::time::Duration;

/// Flags are bytes, and times are in milliseconds.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Mark {
    /// Zero unless the statement counts toward `cardest_queries`.
    pub trial_id: i64,
    /// Zero unless the statement is watched.
    pub fingerprint: u64,
    pub role: u32,
    pub data: u32,
    pub planning: f32,
    /// Negative if cardest has made no plan.
    pub predicted: f32,
    pub plan: u16,
    pub class: u8,
    pub is_stock: u8,
    pub is_stock_in_trial: u8,
    pub is_same_plan: u8,
    /// Whether tier 1 has passed a call of a class that is not watched yet. It becomes so only if that proves wrong.
    pub is_presumed_cheap: u8,
    pub padding: u8,
}

pub fn millis(time: Duration) -> f32 {
    time.as_secs_f32() * 1000.0
}

impl Timekeeper for Mark {
    type Mark = Self;

    fn once_run(mark: Self) -> Self {
        Self { planning: 0.0, ..mark }
    }

    fn after_execution(mark: Self, time: Duration, is_finished: bool) {
        let side = |is_stock: u8| if is_stock != 0 { Side::Stock } else { Side::Cardest };
        if mark.trial_id != 0 {
            trial::note_execution(mark.trial_id, side(mark.is_stock_in_trial), time);
        }
        if mark.fingerprint == 0
            || mark.is_presumed_cheap != 0 && time.as_secs_f64() * 1e6 < CHEAP_QUERY_MICROS
        {
            return;
        }
        let run = Run {
            side: side(mark.is_stock),
            planning: mark.planning,
            execution: millis(time),
            predicted: (mark.predicted >= 0.0).then_some(mark.predicted),
            plan: mark.plan,
            is_same_plan: mark.is_same_plan != 0,
            is_finished,
            data: mark.data,
        };
        let identity = Identity { fingerprint: mark.fingerprint, role: mark.role, database: database() };
        decisions::record(identity, SizeClass(mark.class.into()), &run);
    }
}
