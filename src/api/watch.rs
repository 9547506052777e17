//! The rows of `cardest_queries`, `cardest_stepped_aside`, `cardest_worker` and `cardest_cache`.

use crate::pg::catalog::access::{current_role, has_rights_of};
use crate::pg::values::text::ServerText;
use crate::settings;
use crate::store::{frame_files, preparation};
use crate::watch::{reasons, trial, worker};
use pgrx::datum::TimestampWithTimeZone;
use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

#[pg_extern(sql = false)]
#[allow(clippy::type_complexity, reason = "pg_extern needs the columns spelt out")]
fn query_states() -> TableIterator<
    'static,
    (
        name!(userid, Oid),
        name!(dbid, Oid),
        name!(queryid, Option<i64>),
        name!(stock_plans, i64),
        name!(stock_plan_time, f64),
        name!(stock_calls, i64),
        name!(stock_exec_time, f64),
        name!(cardest_plans, i64),
        name!(cardest_plan_time, f64),
        name!(cardest_calls, i64),
        name!(cardest_exec_time, f64),
    ),
> {
    let sees_all = has_rights_of(pg_sys::ROLE_PG_READ_ALL_STATS.into());
    let describe = |query: &trial::Query| {
        let role = Oid::from(query.role);
        let id = (sees_all || role == current_role()).then_some(query.id);
        let [stock, ours] = [0, 1].map(|side| (query.plannings[side].read(), query.executions[side].read()));
        let database = query.database.into();
        (
            role, database, id, stock.0.0, stock.0.1, stock.1.0, stock.1.1, ours.0.0, ours.0.1, ours.1.0,
            ours.1.1,
        )
    };
    TableIterator::new(trial::list().iter().map(describe).collect::<Vec<_>>())
}

#[pg_extern(sql = false)]
fn reason_counts() -> TableIterator<'static, (name!(reason, String), name!(plans, i64))> {
    TableIterator::new(reasons::list())
}

#[pg_extern(sql = false)]
fn cardest_reset_counts() {
    trial::reset();
    reasons::reset();
}

#[pg_extern(sql = false)]
#[allow(clippy::type_complexity, reason = "pg_extern needs the columns spelt out")]
fn worker_state() -> TableIterator<
    'static,
    (
        name!(round_began_at, Option<TimestampWithTimeZone>),
        name!(relation, Option<Oid>),
        name!(pass, Option<i32>),
        name!(done_share, Option<f64>),
        name!(backlog, i32),
        name!(refreshes, i64),
        name!(last_error, Option<ServerText>),
        name!(last_error_at, Option<TimestampWithTimeZone>),
    ),
> {
    let time = |time: Option<i64>| TimestampWithTimeZone::try_from(time?).ok();
    let describe = |state: worker::State| {
        let (error, failed_at) = state.last_error.unzip();
        (
            time(state.round_began_at),
            state.table,
            state.table.map(|_| state.pass as i32),
            state.table.map(|_| f64::from(state.done_per_mille) / 1000.0),
            state.backlog as i32,
            state.refreshes,
            error.map(|error| ServerText::from_utf8(error.text())),
            time(failed_at),
        )
    };
    TableIterator::new(worker::state().map(describe))
}

#[pg_extern(sql = false)]
#[allow(clippy::type_complexity, reason = "pg_extern needs the columns spelt out")]
fn cache_state() -> TableIterator<
    'static,
    (
        name!(size_bytes, i64),
        name!(used_bytes, i64),
        name!(partly_held, Vec<Oid>),
        name!(write_error, Option<ServerText>),
    ),
> {
    let write_error =
        frame_files::check_folder().err().map(|error| ServerText::from_utf8(&error.to_string()));
    let (size, used) = (settings::cache_bytes() as i64, frame_files::used_bytes() as i64);
    TableIterator::once((size, used, preparation::partly_held(), write_error))
}
