//! The background refresh: a launcher that sends one worker through each database in turn.

use crate::analyze::targets::Targets;
use crate::analyze::{Occasion, Outcome, Progress, analyze, refresh};
use crate::pg::background::{self, transaction};
use crate::pg::error::attempt;
use crate::pg::relation::display_name;
use crate::settings;
use crate::store::catalog::Catalog;
use crate::store::{cleanup, frame_files, preparation};
use pgrx::pg_sys::Oid;
use std::time::Duration;

pub fn register() {
    const RESTART_DELAY: Duration = Duration::from_secs(10);
    if background::is_preloading() {
        background::describe("cardest launcher", "cardest_launcher_main")
            .set_restart_time(Some(RESTART_DELAY))
            .load();
    }
}

pub fn launch_forever() -> ! {
    background::connect(None);
    loop {
        let databases = transaction("cardest: listing databases", || {
            frame_files::remove_dropped_databases();
            background::databases()
        });
        for database in databases.into_iter().filter(|database| database.is_in_service) {
            if !background::run_to_end(
                background::describe("cardest worker", "cardest_worker_main"),
                database.oid,
            ) {
                pgrx::log!("cardest could not start a worker, because max_worker_processes is used up");
                break;
            }
        }
        background::nap(settings::refresh_interval);
    }
}

/// Decodes what a restart or a replay has left without files, and refreshes each table that is due in a
/// transaction of its own.
pub fn visit(database: Oid) {
    background::connect(Some(database));
    let due = transaction("cardest: looking for changed tables", || {
        if Catalog::find().is_none() {
            frame_files::remove_database();
            return Vec::new();
        }
        cleanup::remove_orphans();
        if background::is_standby() || !settings::auto_refresh() {
            Vec::new()
        } else {
            refresh::due_tables(&Occasion::Background)
        }
    });
    transaction("cardest: decoding synopses", || {
        if Catalog::find().is_some() {
            let mut progress = Progress::background();
            if let Err(failure) = attempt(|| preparation::prepare_all(|| progress.pause())) {
                pgrx::log!("cardest did not decode all synopses: {}", failure.message);
            }
        }
    });
    for table in due {
        background::reload_configuration();
        if settings::auto_refresh() {
            transaction(&format!("cardest: refreshing table {}", table.to_u32()), || refresh_table(table));
        }
    }
}

fn refresh_table(table: Oid) {
    let work = || {
        let targets = Targets::without_waiting(table);
        // Another session may have analyzed or forgotten it since the list was made.
        if targets.tables.is_empty() || refresh::need_of(table).is_none() {
            return Vec::new();
        }
        analyze(targets, &Occasion::Background)
    };
    match attempt(work).as_deref() {
        Ok([report, ..]) if matches!(report.outcome, Outcome::Analyzed(_)) => {
            pgrx::debug1!("cardest refreshed {} in {:.3} s", display_name(table), report.seconds)
        }
        Ok(_) => {}
        Err(failure) => pgrx::log!("cardest did not refresh {}: {}", display_name(table), failure.message),
    }
}
