//! The cardest extension: near-true row estimates for PostgreSQL's planner.
//!
//! `analyze` makes a table's synopsis, `store` keeps it, `planner` writes its counts into paths, and `watch` times the
//! plans. The estimators are in `cardest_core`, and all unsafe code is in `pg`.

#![deny(unsafe_code, clippy::undocumented_unsafe_blocks)]
// Nothing stable lets a failed allocation unwind. `.cargo/config.toml` makes this available.
#![feature(alloc_error_hook)]

mod analyze;
mod api;
#[allow(unsafe_code, reason = "PostgreSQL finds these functions by their names")]
mod entry_points;
#[allow(unsafe_code)]
mod pg;
mod planner;
mod sampling;
mod settings;
mod store;
mod train;
mod watch;
mod worker;

pgrx::pg_module_magic!();

#[allow(unsafe_code, reason = "PostgreSQL finds this function by its name")]
#[pgrx::pg_guard]
pub extern "C-unwind" fn _PG_init() {
    pg::errors::relay::install();
    pg::errors::out_of_memory::install();
    settings::define();
    if pg::process::background::is_preloading() {
        cardest_core::codec::warm_up();
    }
    worker::register();
    watch::install();
    #[cfg(feature = "pg18")]
    pg::planner::explain_option::install(api::explain_option::EXPLAINER);
    pg::planner::join_search::install(pg::planner::join_search::Decider {
        spares_index_ends: planner::spares_index_ends,
        prepares: planner::prepare_search,
        is_refuted: planner::is_plan_refuted,
        widens: planner::is_wider_search_repaid,
    });
    pg::planner::hooks::install(planner::on_event, |table| {
        store::models::invalidate(store::cache::invalidate(table))
    });
}
