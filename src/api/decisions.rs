//! The rows of `cardest_decisions`, and `cardest_pin` and `cardest_reset_decisions`.

use super::{invalid, required};
use crate::pg::catalog::access::{current_role, has_rights_of};
use crate::pg::errors::report::Message;
use crate::pg::process::shared::is_shared;
use crate::pg::values::text::ServerText;
use crate::watch::decisions::{self, Query};
use crate::watch::watched::PINNED;
use cardest_core::watch::{Pace, Side, SizeClass};
use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

#[pg_extern(sql = false)]
fn is_preloaded() -> bool {
    is_shared()
}

#[pg_extern(sql = false)]
#[allow(clippy::type_complexity, reason = "pg_extern needs the columns spelt out")]
fn decision_states() -> TableIterator<
    'static,
    (
        name!(userid, Oid),
        name!(query_key, Option<i64>),
        name!(queryid, Option<i64>),
        name!(query, Option<ServerText>),
        name!(size_class, &'static str),
        name!(planner, &'static str),
        name!(effort, Option<f64>),
        name!(reason, &'static str),
        name!(calls, Vec<i64>),
        name!(failures, Vec<i64>),
        name!(mean_ms, Vec<Option<f64>>),
        name!(stddev_ms, Vec<Option<f64>>),
        name!(saved_ms, Option<f64>),
        name!(is_measured, Option<bool>),
    ),
> {
    let sees_all = has_rights_of(pg_sys::ROLE_PG_READ_ALL_STATS.into());
    let rows_of = move |query: Query| {
        let role = Oid::from(query.identity.role);
        let is_visible = sees_all || role == current_role();
        let classes = query.classes.into_iter().zip(SizeClass::NAMES);
        classes.filter(|(history, _)| history.has_calls()).map(move |(history, class)| {
            let learned = (history.decision.side(), history.pace, history.decision.reason());
            let (side, pace, reason) = query.pin.map_or(learned, |side| (side, Pace::Usual, PINNED));
            let text = if is_visible { query.text() } else { b"<insufficient privilege>" };
            (
                role,
                is_visible.then_some(query.identity.fingerprint as i64),
                (is_visible && query.id != 0).then_some(query.id),
                (!text.is_empty()).then(|| ServerText(text.to_vec())),
                class,
                side.name(),
                (side == Side::Cardest).then(|| pace.factor()),
                reason,
                history.totals.map(|totals| totals.calls as i64).into(),
                history.totals.map(|totals| totals.failures as i64).into(),
                history.totals.map(|totals| totals.mean()).into(),
                history.totals.map(|totals| totals.standard_deviation()).into(),
                history.saved_millis(),
                history.gain.map(|gain| gain.is_measured),
            )
        })
    };
    TableIterator::new(decisions::list().into_iter().flat_map(rows_of).collect::<Vec<_>>())
}

fn pin_or_forget(key: Option<i64>, pin: Option<Side>) {
    if !is_shared() {
        let text = "cardest watches queries only if it is in shared_preload_libraries";
        Message::new(PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, text).raise();
    }
    match (decisions::pin_or_forget(key.map(|key| key as u64), pin), key) {
        (Ok(false), Some(key)) => Message::new(
            PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT,
            format!("no watched query has the key {key}"),
        )
        .hint("The column query_key of cardest_decisions has the keys.")
        .raise(),
        (Err(error), _) => Message::new(
            PgSqlErrorCode::ERRCODE_IO_ERROR,
            format!("cardest could not save its decisions: {error}"),
        )
        .detail("The change is in force, but would not outlast a crash.")
        .warn(),
        (Ok(_), _) => {}
    }
}

#[pg_extern(sql = false)]
fn cardest_pin(query_key: Option<i64>, planner: Option<&[u8]>) {
    let (key, name) = (required(query_key, "query_key"), required(planner, "planner"));
    let side = [Side::Stock, Side::Cardest].into_iter().find(|side| side.name().as_bytes() == name);
    let side = side.unwrap_or_else(|| invalid("planner must be 'stock' or 'cardest'").raise());
    pin_or_forget(Some(key), Some(side));
}

#[pg_extern(sql = false)]
fn cardest_reset_decision(query_key: Option<i64>) {
    pin_or_forget(Some(required(query_key, "query_key")), None);
}

#[pg_extern(sql = false)]
fn cardest_reset_decisions() {
    pin_or_forget(None, None);
}
