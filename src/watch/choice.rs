//! Whether cardest or PostgreSQL alone plans a statement.

pub use super::trial::Side;
use super::{reasons, trial};
use crate::pg::catalog::counters::now;
use crate::pg::nodes::query::Query;
use crate::pg::planner::statement_hooks::{Observer, is_checking_foreign_key, is_explaining};
use crate::settings;
use cardest_core::estimate::Reason;
use cardest_core::util::hash::{mix, uniform};
use std::cell::Cell;
use std::time::{Duration, Instant};

const OFF: Reason = "cardest.enabled is off";

/// Why a statement is planned.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// To be run for the application. Only these take part in a trial, and are counted.
    Traffic,
    /// To show what cardest does with it under the present settings.
    Inspection,
    /// To be compared, whatever the settings say.
    Comparison(Side),
}

/// What was decided for the statement that is being planned.
#[derive(Clone, Copy)]
pub struct Choice {
    obstacle: Option<Reason>,
    is_in_trial: bool,
    statement: Option<Query>,
}

thread_local! {
    static PURPOSE: Cell<Purpose> = const { Cell::new(Purpose::Traffic) };
    static CHOICE: Cell<Choice> = const { Cell::new(Choice { obstacle: None, is_in_trial: false, statement: None }) };
}

/// Why the whole statement is left to PostgreSQL, if it is.
pub fn obstacle() -> Option<Reason> {
    match PURPOSE.get() {
        Purpose::Comparison(side) => (side == Side::Stock).then_some(OFF),
        _ if !settings::is_enabled() => Some(OFF),
        _ => CHOICE.get().obstacle,
    }
}

/// The statement as the planner was given it. From version 16 on, the planner may go on with a copy.
pub fn statement() -> Option<Query> {
    CHOICE.get().statement
}

pub fn planning_for<T>(purpose: Purpose, work: impl FnOnce() -> T) -> T {
    struct Restore(Purpose);
    impl Drop for Restore {
        fn drop(&mut self) {
            PURPOSE.set(self.0);
        }
    }
    let _restore = Restore(PURPOSE.replace(purpose));
    work()
}

pub fn is_traffic() -> bool {
    PURPOSE.get() == Purpose::Traffic
}

fn is_counted() -> bool {
    is_traffic() && settings::is_enabled()
}

pub struct Chooser;

impl Observer for Chooser {
    type Earlier = (Choice, reasons::Met);

    fn before_planning(query: i64, statement: Option<Query>) -> Self::Earlier {
        let fraction = settings::trial_share();
        let is_in_trial = fraction < 1.0 && is_counted() && !is_explaining();
        let obstacle = if settings::is_disabled_query(query) {
            Some("the query is in cardest.disabled_queries")
        } else if is_checking_foreign_key() {
            Some("the check of a foreign key")
        } else {
            let draw = || uniform(mix(now() as u64) ^ u64::from(std::process::id()));
            (is_in_trial && draw() >= fraction).then_some("the trial left the statement to PostgreSQL")
        };
        (CHOICE.replace(Choice { obstacle, is_in_trial, statement }), reasons::begin())
    }

    fn after_planning(query: i64, earlier: Self::Earlier, start: Instant) -> Option<u32> {
        let Choice { obstacle, is_in_trial, .. } = CHOICE.replace(earlier.0);
        reasons::finish(earlier.1, is_counted());
        let side = if obstacle.is_some() { Side::Stock } else { Side::Cardest };
        (is_in_trial && query != 0).then(|| {
            trial::note_planning(query, side, start.elapsed());
            side as u32
        })
    }

    fn after_execution(query: i64, mark: u32, time: Duration) {
        trial::note_execution(
            query,
            if mark == Side::Stock as u32 { Side::Stock } else { Side::Cardest },
            time,
        );
    }
}
