//! Whether cardest or PostgreSQL alone plans a statement.

use super::mark::Mark;
use super::watched::Watched;
use super::{reasons, trial};
use crate::pg::catalog::counters::now;
use crate::pg::nodes::query::Query;
use crate::pg::planner::statement_hooks::{
    Incoming, Observer, Planned, is_checking_foreign_key, is_explaining, is_running_extension_script,
};
use crate::pg::process::shared::is_shared;
use crate::settings::{self, Watch};
use cardest_core::estimate::Reason;
use cardest_core::util::hash::{mix, uniform};
use cardest_core::watch::{Pace, Side, SizeClass};
use std::cell::Cell;
use std::time::Duration;

const OFF: Reason = "cardest.enabled is off";
const DISABLED: Reason = "the query is in cardest.disabled_queries";

/// Why a statement is planned.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// To be run for the application. Only these take part in a trial, and are counted.
    Traffic,
    /// To show what cardest does with it under the present settings.
    Inspection,
    /// To show what cardest would estimate, even if it leaves this query to PostgreSQL.
    Diagnosis,
    /// To be compared, whatever the settings say.
    Comparison(Side),
}

/// Where a statement that is planned twice has got to.
#[derive(Clone, Copy)]
pub enum Pass {
    /// cardest plans it, and keeps its counts. So many query levels are finished.
    Ours { levels: usize },
    /// PostgreSQL plans it, and by those counts its plan takes at least so long.
    Stock { levels: usize, micros: f64 },
}

/// What was decided for the statement that is being planned.
#[derive(Clone, Copy)]
pub struct Choice {
    obstacle: Option<Reason>,
    is_disabled: bool,
    trial_side: Option<Side>,
    statement: Option<Query>,
    watched: Option<Watched>,
    pass: Option<Pass>,
}

const NO_CHOICE: Choice = Choice {
    obstacle: None,
    is_disabled: false,
    trial_side: None,
    statement: None,
    watched: None,
    pass: None,
};

thread_local! {
    static PURPOSE: Cell<Purpose> = const { Cell::new(Purpose::Traffic) };
    static CHOICE: Cell<Choice> = const { Cell::new(NO_CHOICE) };
}

fn update<T>(change: impl FnOnce(&mut Choice) -> T) -> T {
    let mut choice = CHOICE.get();
    let result = change(&mut choice);
    CHOICE.set(choice);
    result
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

/// Who plans the statement for the application, and why, if anything was decided.
pub fn decision() -> Option<(Side, Reason)> {
    let choice = CHOICE.get();
    if choice.is_disabled { Some((Side::Stock, DISABLED)) } else { choice.watched?.decision() }
}

/// See `Watched::enter`.
pub fn enter_level(
    size: impl FnOnce() -> Option<SizeClass>,
    data: impl FnOnce() -> u32,
) -> Result<Pace, Reason> {
    update(|choice| {
        let pace = choice.watched.as_mut().map_or(Ok(Pace::Usual), |watched| watched.enter(size(), data));
        if PURPOSE.get() == Purpose::Diagnosis {
            return Ok(Pace::Usual);
        }
        if choice.watched.is_some_and(|watched| watched.is_classified()) {
            choice.obstacle = choice.obstacle.or(pace.err());
        }
        pace
    })
}

pub fn note_estimates() {
    update(|choice| choice.watched.iter_mut().for_each(|watched| watched.has_estimates = true));
}

pub fn pass() -> Option<Pass> {
    CHOICE.get().pass
}

pub fn is_second_plan_to_come() -> bool {
    let Choice { pass, watched, .. } = CHOICE.get();
    matches!(pass, Some(Pass::Ours { .. })) && watched.is_some_and(|watched| watched.is_compared())
}

pub fn set_pass(pass: Pass) {
    update(|choice| choice.pass = Some(pass));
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

fn watch(statement: Incoming, is_explained: bool) -> Option<Watched> {
    let follows_decisions = match PURPOSE.get() {
        // Its queries run once.
        Purpose::Traffic => !is_running_extension_script(),
        Purpose::Diagnosis => true,
        Purpose::Inspection => is_explaining(),
        Purpose::Comparison(_) => false,
    };
    let is_wanted = is_shared() && (settings::watch() != Watch::Off || settings::has_disabled_queries());
    (is_wanted && follows_decisions && settings::is_enabled() && statement.query.may_scan())
        .then(|| Watched::find(statement, is_explained || !is_traffic()))
}

pub struct Chooser;

impl Observer for Chooser {
    type Earlier = (Choice, reasons::Met);
    type Mark = Mark;

    fn before_planning(statement: Incoming) -> (Self::Earlier, bool) {
        let is_explained = is_explaining() || statement.text.is_explain();
        let watched = watch(statement, is_explained);
        let is_disabled =
            settings::is_disabled_query(statement.id) || watched.is_some_and(|known| known.is_disabled());
        let fraction = settings::trial_share();
        let is_in_trial = fraction < 1.0 && is_counted() && !is_explained;
        let obstacle = if is_disabled && PURPOSE.get() != Purpose::Diagnosis {
            Some(DISABLED)
        } else if is_checking_foreign_key() {
            Some("the check of a foreign key")
        } else {
            let draw = || uniform(mix(now() as u64) ^ u64::from(std::process::id()));
            (is_in_trial && draw() >= fraction).then_some("the trial left the statement to PostgreSQL")
        };
        let side = if obstacle.is_some() { Side::Stock } else { Side::Cardest };
        let may_plan_twice = obstacle.is_none() && watched.is_some_and(|watched| watched.may_be_compared());
        let choice = Choice {
            obstacle,
            is_disabled,
            trial_side: (is_in_trial && statement.id != 0).then_some(side),
            statement: Some(statement.query),
            watched,
            pass: may_plan_twice.then_some(Pass::Ours { levels: 0 }),
        };
        ((CHOICE.replace(choice), reasons::begin()), may_plan_twice)
    }

    fn after_cancel(time: Duration) {
        update(|choice| choice.watched.take())
            .filter(|_| is_traffic())
            .inspect(|watched| watched.record_cancel(time));
    }

    fn begins_second_plan() -> bool {
        let begins = is_second_plan_to_come();
        if begins {
            update(|choice| choice.obstacle = Some(reasons::UNCOUNTED));
            set_pass(Pass::Stock { levels: 0, micros: 0.0 });
        }
        begins
    }

    fn prefers_second_plan(ours: Planned, stock: Planned) -> bool {
        update(|choice| match (&mut choice.watched, choice.pass) {
            (Some(watched), Some(Pass::Stock { micros, .. })) => watched.compare(ours, stock, micros),
            _ => false,
        })
    }

    fn is_marked() -> bool {
        let Choice { trial_side, is_disabled, watched, .. } = CHOICE.get();
        trial_side.is_some() || watched.is_some_and(|watched| is_disabled || watched.is_timed())
    }

    fn mark(statement: Incoming, planned: Planned) -> Option<(Mark, u32)> {
        // A nested planning that has failed leaves its own choice behind.
        let choice = Some(CHOICE.get()).filter(|choice| choice.statement == Some(statement.query))?;
        if choice.is_disabled {
            choice.watched.inspect(|watched| watched.describe(statement));
        }
        let watched =
            choice.watched.filter(|_| is_traffic()).and_then(|watched| watched.mark(statement, planned));
        let Some(side) = choice.trial_side else { return watched };
        trial::note_planning(statement.id, side, planned.time);
        let (mark, tag) = watched.unwrap_or_default();
        Some((Mark { trial_id: statement.id, is_stock_in_trial: (side == Side::Stock).into(), ..mark }, tag))
    }

    fn restore((choice, reasons): Self::Earlier) {
        CHOICE.set(choice);
        reasons::finish(reasons, is_counted());
    }
}
