//! The background refresh: a launcher that sends one worker through each database in turn.

use crate::analyze::targets::Targets;
use crate::analyze::{Occasion, Outcome, Progress, analyze, refresh};
use crate::pg::background::{self, transaction};
use crate::pg::error::attempt;
use crate::pg::relation::display_name;
use crate::pg::waiters::is_database_awaited;
use crate::store::catalog::Catalog;
use crate::store::{cleanup, frame_files, preparation};
use crate::{settings, watch};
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
            watch::worker::note_gone(database.oid);
        }
        background::nap(settings::refresh_interval);
    }
}

/// Decodes what a restart or a replay has left without files, and refreshes each table that is due in a
/// transaction of its own.
pub fn visit(database: Oid) {
    background::connect(Some(database));
    let due = step("looking for changed tables", || {
        if Catalog::find().is_none() {
            frame_files::remove_database();
            return None;
        }
        cleanup::remove_orphans();
        let (is_on, mut progress) =
            (!background::is_standby() && settings::auto_refresh(), Progress::background(&[]));
        Some(if is_on {
            refresh::due_tables(&Occasion::Background, || progress.give_way())
        } else {
            Vec::new()
        })
    });
    let Ok(Some(Some(due))) = due else { return };
    watch::worker::note_round(due.len());
    let decode = || {
        let mut progress = Progress::background(&[]);
        preparation::prepare_all(|| progress.pause())
    };
    if step("decoding synopses", decode).is_err() {
        return;
    }
    for (place, &table) in due.iter().enumerate() {
        background::reload_configuration();
        watch::worker::note_table(table, due.len() - place - 1);
        if !settings::auto_refresh()
            || step(&format!("refreshing table {}", table.to_u32()), || refresh_table(table)).is_err()
        {
            return;
        }
    }
}

/// Someone is dropping or copying the database, which our connection prevents.
struct Unwanted;

/// Runs `work` in a transaction. `None` if it failed, which is logged.
fn step<T>(activity: &str, work: impl FnOnce() -> T) -> Result<Option<T>, Unwanted> {
    transaction(&format!("cardest: {activity}"), || {
        if is_database_awaited() {
            return Err(Unwanted);
        }
        Ok(attempt(work)
            .map_err(|failure| complain(format!("cardest stopped {activity}: {}", failure.message)))
            .ok())
    })
}

fn complain(text: String) {
    watch::worker::note_error(&text);
    pgrx::log!("{text}");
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
            watch::worker::note_refreshed();
            pgrx::debug1!("cardest refreshed {} in {:.3} s", display_name(table), report.seconds)
        }
        Ok(_) => {}
        Err(failure) => {
            complain(format!("cardest did not refresh {}: {}", display_name(table), failure.message))
        }
    }
}
