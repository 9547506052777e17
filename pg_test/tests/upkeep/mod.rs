//! What the tests of analysis and storage share.

#![allow(dead_code, reason = "each test program uses some of it")]

use pg_test::{Database, Session, wait_until};
use std::path::PathBuf;

/// Fills `table` with rows in which `a` and `b` are equal, which stock PostgreSQL cannot know.
pub fn fill(table: &str, ids: std::ops::Range<u32>) -> String {
    let (first, last) = (ids.start, ids.end - 1);
    format!("INSERT INTO {table} (id, a, b) SELECT i, i % 50, i % 50 FROM generate_series({first}, {last}) i")
}

/// Creates and fills a table, and gives it stock statistics only.
pub fn create(session: &mut Session, table: &str, rows: u32) {
    session.run(&format!(
        "CREATE TABLE {table} (id int, a int, b int); {}; ANALYZE {table}",
        fill(table, 0..rows)
    ));
}

/// A table `p` with leaves `p0`, `p1` and so on, each with `rows` consecutive ids.
pub fn create_partitioned(session: &mut Session, leaves: u32, rows: u32) {
    session.run("CREATE TABLE p (id int, a int, b int) PARTITION BY RANGE (id)");
    for leaf in 0..leaves {
        let (from, to) = (leaf * rows, (leaf + 1) * rows);
        session.run(&format!("CREATE TABLE p{leaf} PARTITION OF p FOR VALUES FROM ({from}) TO ({to})"));
    }
    session.run(&format!("{}; ANALYZE p", fill("p", 0..leaves * rows)));
}

/// A query of a filled table that stock PostgreSQL underestimates 50 times.
pub fn correlated(table: &str) -> String {
    format!("SELECT * FROM {table} WHERE a = 7 AND b = 7")
}

#[track_caller]
pub fn assert_in_use(session: &mut Session, table: &str) {
    session.assert_estimate_near(&correlated(table), 1.3);
}

/// For a synopsis that another process may still be decoding.
#[track_caller]
pub fn wait_until_in_use(session: &mut Session, table: &str) {
    let query = correlated(table);
    pg_test::wait_until("the synopsis is decoded", || {
        session.estimate(&query) != session.stock_estimate(&query)
    });
    assert_in_use(session, table);
}

#[track_caller]
pub fn assert_unused(session: &mut Session, table: &str) {
    session.assert_estimate_is_stock(&correlated(table));
}

#[track_caller]
pub fn status(session: &mut Session, table: &str) -> String {
    session.text(&format!("SELECT status FROM cardest_tables WHERE relation = '{table}'::regclass"))
}

/// Each table and status that `call` reports.
#[track_caller]
pub fn statuses(session: &mut Session, call: &str) -> String {
    session.text(&format!(
        "SELECT string_agg(relation || ': ' || status, ', ' ORDER BY relation::text) FROM {call}"
    ))
}

/// The number of rows in all of the extension's tables.
pub fn stored_rows(session: &mut Session) -> f64 {
    let tables = [
        "synopses",
        "parts",
        "models",
        "known_joins",
        "declared_joins",
        "options",
        "unlogged_parts",
        "stored_exclusions",
    ];
    tables.iter().map(|table| session.count(&format!("TABLE cardest.{table}"))).sum()
}

/// The scratch files of decoded synopses, in all databases of the cluster.
pub fn decoded_files(database: &Database) -> Vec<PathBuf> {
    let entries =
        |folder: PathBuf| std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let tables =
        entries(database.cluster.data_directory().join("base/pgsql_tmp/pgsql_tmp.cardest")).flat_map(entries);
    tables.filter(|table| !table.ends_with("observed")).flat_map(entries).collect()
}

pub fn remove_decoded_files(database: &Database) {
    decoded_files(database).iter().for_each(|file| std::fs::remove_file(file).unwrap());
}

/// Makes this session's counts of changed rows visible to others.
pub fn report_changes(session: &mut Session) {
    session.run("SELECT pg_stat_force_next_flush()");
    session.run("SELECT");
}

#[track_caller]
pub fn wait_for_lock_wait(observer: &mut Session, pid: i32) {
    let waits = format!("SELECT EXISTS (SELECT FROM pg_locks WHERE pid = {pid} AND NOT granted)");
    wait_until("a session waits for a lock", || observer.value(&waits));
}

/// Lets `sql` change the extension's materialized views, by calling them tables meanwhile.
pub fn tampering(sql: &str) -> String {
    let relabel = |kind: char| {
        format!(
            "UPDATE pg_class SET relkind = '{kind}', relhasrules = '{kind}' = 'm'
             WHERE relnamespace = 'cardest'::regnamespace AND relname IN ('synopses', 'parts', 'models', 'known_joins')"
        )
    };
    format!("{}; {sql}; {}", relabel('r'), relabel('m'))
}

pub fn with_worker(settings: &[(&str, &str)]) -> Database {
    let worker = [("shared_preload_libraries", "cardest"), ("cardest.refresh_interval", "100ms")];
    Database::with_settings(&[&worker, settings].concat())
}
