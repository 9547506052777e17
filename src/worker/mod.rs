//! The background refresh: a launcher that sends one worker through each database in turn.

use crate::analyze::stored::with_synopsis;
use crate::analyze::targets::Targets;
use crate::analyze::{Outcome, Progress, Trigger, analyze, refresh};
use crate::pg::catalog::relation::display_name;
use crate::pg::errors::report::{Failure, attempt};
use crate::pg::process::background::{self, transaction};
use crate::pg::process::waiters::is_database_awaited;
use crate::store::catalog::Catalog;
use crate::store::{cleanup, frame_files, names, preparation};
use crate::watch::backoff::Task;
use crate::{settings, watch};
use cardest_core::util::hash::Set;
use pgrx::pg_sys::Oid;
use std::time::{Duration, Instant};

pub fn register() {
    const RESTART_DELAY: Duration = Duration::from_secs(10);
    if background::is_preloading() {
        background::describe("cardest launcher", "cardest_launcher_main")
            .set_restart_time(Some(RESTART_DELAY))
            .load();
    }
}

pub fn launch_forever() -> ! {
    /// Soon enough for the next query of a person, and too seldom to be noticed on an idle server.
    const POLLING_INTERVAL: Duration = Duration::from_secs(1);
    background::connect(None);
    loop {
        send_workers("cardest_worker_main", |_| true);
        // A frame that cannot be built is wanted again at once, so each is tried only once between two rounds.
        let (round_ended, mut tried) = (Instant::now(), Set::default());
        while round_ended.elapsed() < settings::refresh_interval() {
            background::nap(|| POLLING_INTERVAL.min(settings::refresh_interval()));
            let mut wanted = watch::wanted::list();
            wanted.retain(|&frame| tried.insert(frame));
            if !wanted.is_empty() {
                send_workers("cardest_decoder_main", |oid| {
                    wanted.iter().any(|frame| frame.0 == oid.to_u32())
                });
            }
        }
    }
}

/// Runs the library's function `entry` in each of the chosen databases in turn.
fn send_workers(entry: &str, is_chosen: impl Fn(Oid) -> bool) {
    let databases = transaction("cardest: listing databases", || {
        frame_files::remove_dropped_databases();
        background::databases()
    });
    for database in databases.into_iter().filter(|database| database.is_in_service && is_chosen(database.oid))
    {
        if !background::run_to_end(background::describe("cardest worker", entry), database.oid) {
            return pgrx::log!("cardest could not start a worker, because max_worker_processes is used up");
        }
        watch::worker::note_gone(database.oid);
    }
}

/// Decodes what planning has had to do without, between two rounds.
pub fn visit_to_decode(database: Oid) {
    background::connect(Some(database));
    if !Task::round().is_paused() {
        drop(step("decoding synopses", None, || Catalog::find().map(|_| decode())));
    }
}

fn decode() {
    let mut progress = Progress::background(&[]);
    let prepared = preparation::prepare_all(|| progress.pause())
        .and_then(|()| preparation::prepare_wanted(watch::wanted::take(), || progress.pause()));
    let Err(error) = prepared else { return };
    let text = format!(
        "cardest cannot write its cache in base/pgsql_tmp, so planning does without large synopses: {error}"
    );
    // It would fail alike in every round.
    if watch::worker::state().and_then(|state| state.last_error).is_none_or(|last| last.0.text() != text) {
        complain(text);
    }
}

/// Decodes what a restart or a replay has left without files, and refreshes each table that is due in a
/// transaction of its own.
pub fn visit(database: Oid) {
    background::connect(Some(database));
    if Task::round().is_paused() {
        return;
    }
    let due = step("looking for changed tables", Some(Task::round()), || {
        if Catalog::find().is_none() {
            frame_files::remove_database();
            return None;
        }
        names::catch_up();
        cleanup::remove_orphans();
        let (is_on, mut progress) =
            (!background::is_standby() && settings::auto_refresh(), Progress::background(&[]));
        let due = if is_on {
            refresh::due_tables(&Trigger::Background, || progress.give_way())
        } else {
            Vec::new()
        };
        Some(due.into_iter().filter(|&table| !refresh_task(table).is_paused()).collect::<Vec<_>>())
    });
    let Ok(Some(Some(due))) = due else { return };
    watch::worker::note_round(due.len());
    if step("decoding synopses", None, decode).is_err() {
        return;
    }
    for (position, &table) in due.iter().enumerate() {
        background::reload_configuration();
        watch::worker::note_table(table, due.len() - position - 1);
        if !settings::auto_refresh()
            || step(&format!("refreshing table {}", table.to_u32()), None, || refresh_table(table)).is_err()
        {
            return;
        }
    }
}

/// Someone is dropping or copying the database, which our connection prevents.
struct Unwanted;

/// Runs `work` in a transaction. `None` if it failed, which is logged and pauses its `task`.
fn step<T>(activity: &str, task: Option<Task>, work: impl FnOnce() -> T) -> Result<Option<T>, Unwanted> {
    transaction(&format!("cardest: {activity}"), || {
        if is_database_awaited() {
            return Err(Unwanted);
        }
        let outcome = attempt(work).inspect(|_| task.into_iter().for_each(Task::note_success));
        Ok(outcome.map_err(|failure| report(format!("cardest stopped {activity}"), &failure, task)).ok())
    })
}

/// To give way to another's lock is no failure of the task.
fn report(consequence: String, failure: &Failure, task: Option<Task>) {
    let text = format!("{consequence}: {}", failure.message);
    match task.filter(|_| !failure.is_lock_conflict()) {
        Some(task) => back_off(task, task.failures() + 1, text),
        None => complain(text),
    }
}

fn back_off(task: Task, failures: u32, text: String) {
    let pause = task.pause(failures, settings::refresh_interval());
    complain(format!("{text} (failure {failures} in a row; backing off for {} s)", pause.as_secs_f64()));
}

fn complain(text: String) {
    watch::worker::note_error(&text);
    pgrx::log!("{text}");
}

fn refresh_task(table: Oid) -> Task {
    Task::refresh(table, Catalog::find().and_then(|catalog| catalog.version(table)))
}

fn refresh_table(table: Oid) {
    let work = || {
        let targets = Targets::without_waiting(table);
        // Another session may have analyzed or forgotten it since the list was made.
        if targets.tables.is_empty() || refresh::need_of(table).is_none() {
            return Vec::new();
        }
        analyze(targets, &Trigger::Background)
    };
    let task = refresh_task(table);
    match attempt(work).as_deref() {
        Ok([report, ..]) if matches!(report.outcome, Outcome::Analyzed(_)) => {
            watch::worker::note_refreshed();
            pgrx::debug1!("cardest refreshed {} in {:.3} s", display_name(table), report.seconds);
            if with_synopsis(table, |_| Some(())).is_none() {
                let text = format!("cardest cannot read what it has just stored of {}", display_name(table));
                back_off(refresh_task(table), task.failures() + 1, text);
            }
        }
        Ok(_) => {}
        Err(failure) => {
            report(format!("cardest did not refresh {}", display_name(table)), failure, Some(task))
        }
    }
}
