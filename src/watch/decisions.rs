//! The watched queries of all connections, each with a history for every size class.

use crate::pg::catalog::counters::now;
use crate::pg::errors::report::Message;
use crate::pg::planner::plan_mark::drop_cached_plans;
use crate::pg::process::shared_map::SavedMap;
use crate::pg::storage::mapping::database;
use crate::settings;
use cardest_core::util::cache::key_of;
use cardest_core::watch::{Decision, History, Order, Pace, Run, Side, SizeClass};
use pgrx::PgSqlErrorCode;
use serde::{Deserialize, Serialize};

/// They take 10 MB. Lookups need no entry, so they cover about as much as the 5,000 of `pg_stat_statements`.
const MAX_QUERIES: usize = 2000;
/// As much as `pg_stat_activity` shows.
pub const TEXT_BYTES: usize = 1024;

pub(super) static QUERIES: SavedMap<Query> =
    SavedMap::new(c"cardest decisions", "pg_stat/cardest.1.stat", MAX_QUERIES);

/// Roles learn apart, since their privileges decide what is estimated, and so that none can spoil another's plans.
#[derive(Clone, Copy, Default, Hash, Serialize, Deserialize)]
pub struct Identity {
    pub fingerprint: u64,
    pub role: u32,
    pub database: u32,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Query {
    pub identity: Identity,
    /// The latest in `pg_stat_statements`, or the one by which it was disabled.
    pub id: i64,
    pub pin: Option<Side>,
    /// In its last planning.
    has_run_foreign_code: bool,
    pub classes: [History; SizeClass::COUNT],
    used_at: i64,
    /// Padded with zeros. Serde takes arrays of 32 elements at most.
    text: [[u8; 32]; TEXT_BYTES / 32],
}

/// What a planning needs to know of its query.
#[derive(Clone, Copy)]
pub struct Standing {
    pub id: i64,
    pub has_text: bool,
    pub has_run_foreign_code: bool,
    pub pin: Option<Side>,
    pub classes: [ClassStanding; SizeClass::COUNT],
}

#[derive(Clone, Copy)]
pub struct ClassStanding {
    pub order: Order,
    pub decision: Decision,
    pub has_calls: bool,
}

impl Identity {
    pub fn tag(&self) -> u32 {
        self.fingerprint as u32
    }

    /// That of the entry which holds a pin for the roles that have not run the query yet.
    fn for_any_role(self) -> Self {
        Self { role: 0, ..self }
    }
}

impl Query {
    pub fn text(&self) -> &[u8] {
        self.text.as_flattened().split(|&byte| byte == 0).next().unwrap_or_default()
    }

    fn order(&self, history: &History) -> Order {
        match self.pin {
            Some(Side::Stock) => Order::Stock,
            Some(Side::Cardest) => Order::Cardest(Pace::Usual),
            None => history.order(settings::allows_trials()),
        }
    }
}

pub fn standing(identity: Identity) -> Option<Standing> {
    let queries = QUERIES.read()?;
    let query = queries.get(key_of(&identity)).or_else(|| queries.get(key_of(&identity.for_any_role())))?;
    let classes = query.classes.each_ref().map(|history| ClassStanding {
        order: query.order(history),
        decision: history.decision,
        has_calls: history.has_calls(),
    });
    let &Query { id, pin, has_run_foreign_code, .. } = query;
    Some(Standing { id, has_text: !query.text().is_empty(), has_run_foreign_code, pin, classes })
}

/// Adds the query if it is new. `None` if there is no room, because all are pinned.
fn update<T>(identity: Identity, change: impl FnOnce(&mut Query) -> T) -> Option<T> {
    let (used_at, mut queries) = (now(), QUERIES.write()?);
    let pin = queries.get(key_of(&identity.for_any_role())).and_then(|pinned| pinned.pin);
    let worth = |query: &Query| {
        let has_undo = query.classes.iter().any(|class| class.decision.is_undo());
        query.pin.is_none().then_some((has_undo, query.used_at))
    };
    let query = queries.entry(key_of(&identity), || Query { identity, pin, ..Query::default() }, worth)?;
    query.used_at = used_at;
    Some(change(query))
}

pub fn describe(identity: Identity, id: i64, has_run_foreign_code: bool, text: Option<&[u8]>) {
    update(identity, |query| {
        (query.id, query.has_run_foreign_code) = (id, has_run_foreign_code);
        query
            .text
            .as_flattened_mut()
            .iter_mut()
            .zip(text.unwrap_or_default())
            .for_each(|(kept, &byte)| *kept = byte);
    });
}

/// Asks a class's history whose plan a call is to run.
pub fn choose(identity: Identity, class: SizeClass, choose: impl FnOnce(&mut History) -> Side) -> Side {
    update(identity, |query| choose(&mut query.classes[class.0])).unwrap_or_default()
}

pub fn record(identity: Identity, class: SizeClass, run: &Run) {
    let learn = |query: &mut Query| {
        let state = |query: &Query| (query.order(&query.classes[class.0]), query.classes[class.0].decision);
        let before = state(query);
        match query.pin {
            Some(_) => query.classes[class.0].count(run),
            None => query.classes[class.0].record(run),
        }
        (before, state(query))
    };
    let Some((before, (order, decision))) = update(identity, learn) else { return };
    // A cached plan would never be compared.
    if order != before.0 || order == Order::Compare && run.planning == 0.0 {
        drop_cached_plans(identity.tag());
    }
    if decision.is_undo() && decision != before.1 {
        let verb = if settings::watch() == settings::Watch::On { "gives" } else { "would give" };
        let (key, reason) = (identity.fingerprint as i64, decision.reason());
        Message::new(
            PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION,
            format!("cardest {verb} query {key} back to PostgreSQL: {reason}"),
        )
        .hint("The view cardest_decisions has its text and its times.")
        .log();
    }
}

/// Those of this database.
pub fn list() -> Vec<Query> {
    let Some(queries) = QUERIES.read() else { return Vec::new() };
    queries.iter().map(|(_, query)| *query).filter(|query| query.identity.database == database()).collect()
}

/// Pins this database's queries of a fingerprint, or all of them, to a planner, or else forgets them. Returns whether
/// there was any. The result is saved at once, so that a crash cannot undo what a person has asked for.
pub fn pin_or_forget(fingerprint: Option<u64>, pin: Option<Side>) -> std::io::Result<bool> {
    let mut chosen: Vec<Identity> = list().iter().map(|query| query.identity).collect();
    chosen.retain(|identity| fingerprint.is_none_or(|wanted| wanted == identity.fingerprint));
    for identity in chosen.iter().flat_map(|&identity| [identity, identity.for_any_role()]) {
        if pin.is_some() {
            update(identity, |query| query.pin = pin);
        } else if let Some(mut queries) = QUERIES.write() {
            queries.remove(key_of(&identity));
        }
        drop_cached_plans(identity.tag());
    }
    QUERIES.save().map(|()| !chosen.is_empty())
}
