//! One planning of a watched statement: the order that it follows, and what it has found for the mark.

use super::decisions::{self, Identity, Standing, TEXT_BYTES};
use super::mark::{Mark, millis};
use crate::pg::catalog::access::current_role;
use crate::pg::errors::guard::sandboxed;
use crate::pg::nodes::fingerprint::Fingerprint;
use crate::pg::planner::statement_hooks::{Incoming, Planned};
use crate::pg::planner::{foreign_code, join_search};
use crate::pg::storage::mapping::database;
use crate::settings::{self, Watch};
use cardest_core::estimate::Reason;
use cardest_core::heuristics::costs::COST_UNIT_MICROS;
use cardest_core::watch::{Comparison, Order, Pace, Run, Side, SizeClass};
use std::time::Duration;

pub const PINNED: Reason = "pinned by cardest_pin";
const TURN: Reason = "PostgreSQL's plan has a turn";

#[derive(Clone, Copy)]
pub struct Watched {
    identity: Identity,
    /// `None` for a query that is not known yet.
    standing: Option<Standing>,
    /// An EXPLAIN follows the decision, but takes no turn.
    is_explained: bool,
    is_generic: bool,
    /// A second planning would run a user's code twice, or could not predict the time of its plan.
    is_repeatable: bool,
    /// See `foreign_code::uses`. It is taken before the planning.
    foreign_uses: u32,
    class: Option<SizeClass>,
    is_cheap: bool,
    data: u32,
    side: Side,
    /// What cardest's own plan was found to be, if the statement was planned twice.
    compared: Option<(f32, bool)>,
    pub has_estimates: bool,
}

fn predicted_millis(planned: Planned) -> f32 {
    (planned.cost * COST_UNIT_MICROS / 1000.0) as f32
}

impl Watched {
    pub fn find(statement: Incoming, is_explained: bool) -> Self {
        let fingerprint = Fingerprint::of(statement.query);
        let identity =
            Identity { fingerprint: fingerprint.hash, role: current_role().to_u32(), database: database() };
        let standing = decisions::standing(identity);
        let has_foreign_code =
            fingerprint.has_foreign_code || standing.is_some_and(|standing| standing.has_run_foreign_code);
        Self {
            identity,
            standing,
            is_explained,
            is_generic: fingerprint.has_parameters && !statement.has_parameter_values,
            is_repeatable: !has_foreign_code && join_search::is_installed(),
            foreign_uses: foreign_code::uses(),
            class: None,
            is_cheap: true,
            data: 0,
            side: Side::Cardest,
            compared: None,
            has_estimates: false,
        }
    }

    /// Whether it was disabled under the identifier that it had before one of its tables was rebuilt.
    pub fn is_disabled(&self) -> bool {
        self.standing.is_some_and(|standing| settings::is_disabled_query(standing.id))
    }

    /// Whoever chooses a method or an unlimited effort gets that.
    fn is_learning() -> bool {
        settings::watch() != Watch::Off && settings::policy().is_tiered()
    }

    fn order(&self, class: SizeClass) -> Order {
        let usual = Order::Cardest(Pace::Usual);
        let Some(standing) = self.standing.filter(|_| settings::watch() != Watch::Off) else { return usual };
        match standing.classes[class.0].order {
            order if standing.pin.is_some() => order,
            _ if !Self::is_learning() => usual,
            Order::Compare if !self.is_explained => Order::Compare,
            _ if settings::watch() == Watch::Report => usual,
            Order::Compare if standing.classes[class.0].decision.side() == Side::Stock => Order::Stock,
            Order::Compare => usual,
            order => order,
        }
    }

    /// The planner that is decided on for the statement's class, and why.
    pub fn decision(&self) -> Option<(Side, Reason)> {
        let standing = self.standing.filter(|_| settings::watch() != Watch::Off)?;
        let learned = || {
            self.class
                .map(|class| standing.classes[class.0].decision)
                .map(|found| (found.side(), found.reason()))
        };
        standing.pin.map(|side| (side, PINNED)).or_else(learned)
    }

    pub fn may_be_compared(&self) -> bool {
        self.is_repeatable
            && self.standing.is_some()
            && (0..SizeClass::COUNT).any(|class| self.order(SizeClass(class)) == Order::Compare)
    }

    fn has_run_foreign_code(&self) -> bool {
        foreign_code::uses() != self.foreign_uses
    }

    pub fn is_compared(&self) -> bool {
        self.side == Side::Cardest
            && !self.has_run_foreign_code()
            && self.class.is_some_and(|class| self.order(class) == Order::Compare)
    }

    /// Tier 1 has looked at a query level. The first one that is not cheap gives the statement its class, and the
    /// decision for cheap calls holds only until then. An error tells why the level is left to PostgreSQL.
    pub fn enter(&mut self, size: Option<SizeClass>, data: impl FnOnce() -> u32) -> Result<Pace, Reason> {
        let is_new = self.class.is_none() || self.is_cheap && size.is_some();
        if is_new {
            (self.is_cheap, self.side) = (size.is_none(), Side::Cardest);
            self.class =
                Some(if self.is_generic { SizeClass::GENERIC } else { size.unwrap_or(SizeClass::CHEAP) });
            self.data = if self.is_presumed_cheap() { 0 } else { data() };
        }
        let class = self.class.unwrap_or(SizeClass::CHEAP);
        let takes_turn = || {
            decisions::choose(self.identity, class, |history| {
                history.choose_unseen(settings::allows_trials())
            }) == Side::Stock
        };
        let reason = match self.order(class) {
            Order::Cardest(pace) => return Ok(pace),
            Order::Compare if is_new && !self.is_repeatable && takes_turn() => TURN,
            Order::Compare if self.side == Side::Cardest => return Ok(Pace::Usual),
            Order::Compare => TURN,
            Order::Stock => self.decision().map_or(PINNED, |decision| decision.1),
        };
        self.side = Side::Stock;
        Err(reason)
    }

    /// Whether no later query level can change its class.
    pub fn is_classified(&self) -> bool {
        !self.is_cheap
    }

    /// Returns whether PostgreSQL's plan has a turn. By our counts, that takes at least `stock_micros`.
    pub fn compare(&mut self, ours: Planned, stock: Planned, stock_micros: f64) -> bool {
        let Some(class) = self.class else { return false };
        let found = Comparison {
            is_same_plan: ours.plan.shape() == stock.plan.shape(),
            our_planning: millis(ours.time),
            stock_planning: millis(stock.time),
            predicted: predicted_millis(ours),
            predicted_of_stock: (stock_micros / 1000.0) as f32,
        };
        self.compared = Some((found.predicted, found.is_same_plan));
        self.side = decisions::choose(self.identity, class, |history| {
            history.compare(&found, settings::allows_trials())
        });
        self.side == Side::Stock
    }

    fn has_earlier_calls(&self) -> bool {
        self.standing.zip(self.class).is_some_and(|(standing, class)| standing.classes[class.0].has_calls)
    }

    /// Whether tier 1 has passed it, as it has rightly passed all like it so far.
    fn is_presumed_cheap(&self) -> bool {
        self.is_cheap && !self.has_earlier_calls()
    }

    pub fn is_timed(&self) -> bool {
        self.class.is_some() && (self.has_estimates || self.has_earlier_calls() || self.side == Side::Stock)
    }

    /// A planning that cardest has had a part in counts as a failed call of its own.
    pub fn record_cancel(&self, time: Duration) {
        let is_ours =
            !self.is_cheap && self.side == Side::Cardest && !self.is_explained && Self::is_learning();
        let Some(class) = self.class.filter(|_| is_ours) else { return };
        let run = Run {
            side: Side::Cardest,
            planning: millis(time),
            execution: 0.0,
            predicted: None,
            plan: 0,
            is_same_plan: false,
            is_finished: false,
            data: self.data,
        };
        decisions::record(self.identity, class, &run);
    }

    /// Gives the shared table what it lacks of the statement: its text, its identifier, and whether it may be planned twice.
    pub fn describe(&self, statement: Incoming) {
        let needs_text = !self.standing.is_some_and(|standing| standing.has_text);
        let id = self.standing.filter(|_| self.is_disabled()).map_or(statement.id, |standing| standing.id);
        let found = (id, self.has_run_foreign_code());
        if needs_text
            || self.standing.is_some_and(|standing| (standing.id, standing.has_run_foreign_code) != found)
        {
            let text = || sandboxed(|| statement.text.without_constants(TEXT_BYTES));
            let text = (needs_text && !self.is_explained).then(text).flatten();
            decisions::describe(self.identity, id, found.1, text.as_deref());
        }
    }

    /// With the tag under which cached plans are dropped.
    pub fn mark(&self, statement: Incoming, planned: Planned) -> Option<(Mark, u32)> {
        let class = self.class.filter(|_| self.is_timed() && Self::is_learning())?;
        let is_presumed_cheap = self.is_presumed_cheap();
        if !is_presumed_cheap && !self.is_explained {
            self.describe(statement);
        }
        let uncompared = if self.side == Side::Cardest { predicted_millis(planned) } else { -1.0 };
        let (predicted, is_same_plan) = self.compared.unwrap_or((uncompared, false));
        let mark = Mark {
            fingerprint: self.identity.fingerprint,
            role: self.identity.role,
            data: self.data,
            planning: millis(planned.time),
            predicted,
            plan: if is_presumed_cheap { 0 } else { planned.plan.shape() as u16 },
            class: class.0 as u8,
            is_stock: (self.side == Side::Stock).into(),
            is_same_plan: is_same_plan.into(),
            is_presumed_cheap: is_presumed_cheap.into(),
            ..Mark::default()
        };
        Some((mark, self.identity.tag()))
    }
}
