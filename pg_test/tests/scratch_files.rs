//! The files of decoded synopses are only a cache: no damage to them changes an estimate.

mod upkeep;

use pg_test::{Database, Session};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use upkeep::*;

const QUERY: &str = "SELECT FROM t WHERE a < 10 AND b < 10 AND list @> '{3}'";

fn analyzed(database: &Database) -> Session {
    let mut session = database.connect();
    session.run(
        "CREATE TABLE t AS SELECT i % 50 AS a, i % 50 AS b, ARRAY[i % 50, i % 1000] AS list
         FROM generate_series(1, 20000) i;
         ANALYZE t; SELECT cardest_analyze(); SET cardest.effort = 10",
    );
    session
}

fn open(path: &Path) -> File {
    File::options().write(true).open(path).unwrap()
}

fn length(path: &Path) -> u64 {
    fs::metadata(path).unwrap().len()
}

#[test]
fn damage_to_files_changes_no_estimate_whether_they_are_mapped_or_not() {
    let database = Database::new();
    let mut session = analyzed(&database);
    let damages: [fn(&Path); 6] = [
        |path| fs::remove_file(path).unwrap(),
        |path| open(path).set_len(0).unwrap(),
        |path| open(path).set_len(5000).unwrap(),
        |path| open(path).set_len(length(path) - 8).unwrap(),
        |path| fs::write(path, vec![0xa5; length(path) as usize]).unwrap(),
        |path| open(path).write_all_at(&[0xff; 4000], 4096).unwrap(),
    ];
    for damage in damages {
        for is_mapped in [true, false] {
            session.assert_estimate_near(QUERY, 1.0);
            let files = decoded_files(&database);
            assert!(files.len() >= 3);
            files.iter().filter(|path| length(path) > 0).for_each(|path| damage(path));
            if is_mapped {
                session.assert_estimate_near(QUERY, 1.0);
            }
            session = database.connect_with("postgres", "-c cardest.effort=10");
            session.assert_estimate_near(QUERY, 1.0);
        }
    }
    assert_eq!(status(&mut session, "t"), "in use");
}

#[test]
fn a_connection_that_cannot_write_files_keeps_its_own_copy() {
    let database = Database::new();
    let folder = database.cluster.data_directory().join("base/pgsql_tmp");
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join("pgsql_tmp.cardest"), "not a folder").unwrap();
    analyzed(&database).assert_estimate_near(QUERY, 1.0);
    assert!(decoded_files(&database).is_empty());
}

const JOIN: &str = "SELECT FROM t JOIN u USING (id) WHERE t.a = 7 AND u.b = 7";

fn joined(database: &Database) -> Session {
    let mut session = database.connect();
    ["t", "u"].into_iter().for_each(|table| create(&mut session, table, 30_000));
    session.run("SELECT cardest_add_join('t', '{id}', 'u', '{id}'); SELECT cardest_configure('u', 10000)");
    session
}

/// Plans in a new connection, and tells the estimate and whether that decoded anything large.
fn first_plan(database: &Database) -> (f64, bool) {
    let files = decoded_files(database).len();
    let estimate = database.connect_with("postgres", "-c cardest.effort=10").estimate(JOIN);
    (estimate, decoded_files(database).len() > files)
}

#[test]
fn an_analysis_leaves_nothing_to_decode_and_estimates_are_the_same_without_that() {
    let database = Database::new();
    joined(&database).run("SELECT cardest_analyze()");
    let (estimate, has_decoded) = first_plan(&database);
    assert!(!has_decoded);
    assert!(estimate > 10.0 * database.connect().stock_estimate(JOIN));
    database.cluster.restart();
    assert_eq!(first_plan(&database), (estimate, true));
    database.cluster.restart();
    database.connect().run("SELECT cardest_refresh()");
    assert_eq!(first_plan(&database), (estimate, false));
}

#[test]
fn the_worker_decodes_synopses_when_the_server_starts() {
    let database = Database::with_settings(&[
        ("shared_preload_libraries", "cardest"),
        ("cardest.refresh_interval", "1h"),
    ]);
    joined(&database).run("SELECT cardest_analyze()");
    let files = decoded_files(&database).len();
    database.cluster.restart();
    pg_test::wait_until("the files are back", || decoded_files(&database).len() == files);
}

fn preloaded(refresh_interval: &str) -> Database {
    Database::with_settings(&[
        ("shared_preload_libraries", "cardest"),
        ("cardest.refresh_interval", refresh_interval),
    ])
}

#[test]
fn with_a_worker_planning_decodes_nothing_and_keeps_no_count_that_lacked_a_part() {
    let database = preloaded("1h");
    let mut session = joined(&database);
    session.run("SELECT cardest_analyze(); SET cardest.effort = 10");
    let (estimate, _) = first_plan(&database);
    decoded_files(&database).iter().for_each(|path| fs::remove_file(path).unwrap());
    assert!(session.estimate(JOIN) < estimate / 10.0 && decoded_files(&database).is_empty());
    assert_eq!(
        session.text("SELECT plans > 0 FROM cardest_stepped_aside WHERE reason ~ 'not decoded yet'"),
        "t"
    );
    pg_test::wait_until("the worker has built what was wanted, without waiting for its round", || {
        pg_test::q_error(session.estimate(JOIN), estimate) < 1.1
    });
}

#[test]
fn the_sketches_of_a_whole_table_are_made_once_by_the_worker() {
    let database = preloaded("1h");
    let mut session = database.connect();
    // Both filters keep the same tenth of the keys, which only the sketches of their keys tell.
    session.run(
        "CREATE TABLE t AS SELECT i % 5000 AS k, i % 10 AS a FROM generate_series(1, 20000) i;
         CREATE TABLE u AS SELECT i % 5000 AS k, i % 10 AS b FROM generate_series(1, 20000) i;
         SELECT cardest_add_join('t', '{k}', 'u', '{k}'); ANALYZE; SELECT cardest_analyze()",
    );
    let first_estimate = || {
        let mut session = database.connect_with("postgres", "-c cardest.method=bucket_sketch");
        session.estimate("SELECT FROM t JOIN u USING (k) WHERE a = 7 AND b = 7")
    };
    let (files, independent) = (decoded_files(&database).len(), first_estimate());
    assert!(pg_test::q_error(independent, 800.0) < 1.2, "{independent}");
    pg_test::wait_until("a new connection sees the overlap", || first_estimate() > 4.0 * independent);
    assert_eq!(decoded_files(&database).len(), files + 4);
}

#[test]
fn a_cache_that_cannot_be_written_is_logged_once_and_shown() {
    let database = preloaded("100ms");
    let mut session = joined(&database);
    let folder = database.cluster.data_directory().join("base/pgsql_tmp");
    fs::create_dir_all(&folder).unwrap();
    fs::write(folder.join("pgsql_tmp.cardest"), "not a folder").unwrap();
    session.run("SELECT cardest_analyze()");
    let failure = "SELECT last_error_at FROM cardest_worker WHERE last_error ~ 'cannot write its cache'";
    pg_test::wait_until("the worker complains", || !session.text(failure).is_empty());
    let (first, round) = (session.text(failure), "SELECT round_began_at FROM cardest_worker");
    for _ in 0..2 {
        let before = session.text(round);
        pg_test::wait_until("another round begins", || session.text(round) != before);
    }
    assert_eq!(session.text(failure), first);
    assert_eq!(session.text("SELECT write_error ~ 'directory', partly_held FROM cardest_cache"), "t|{t,u}");
}

#[test]
fn without_a_worker_one_connection_at_a_time_decodes() {
    let database = Database::new();
    joined(&database).run("SELECT cardest_analyze()");
    let (estimate, _) = first_plan(&database);
    decoded_files(&database).iter().for_each(|path| fs::remove_file(path).unwrap());
    let decoding =
        File::open(database.cluster.data_directory().join("base/pgsql_tmp/pgsql_tmp.cardest")).unwrap();
    decoding.lock().unwrap();
    assert!(!first_plan(&database).1);
    drop(decoding);
    assert_eq!(first_plan(&database), (estimate, true));
}

#[test]
fn decoding_ahead_stays_within_the_cache_and_goes_with_a_rollback() {
    let database = Database::new();
    let mut session = joined(&database);
    for rollback in ["ROLLBACK", "ROLLBACK TO s; COMMIT"] {
        session.run("BEGIN; SAVEPOINT s; SET LOCAL cardest.cache_size = 1; SELECT cardest_analyze()");
        session.run("SAVEPOINT later; ROLLBACK TO later");
        let bytes: u64 = decoded_files(&database).iter().map(|path| length(path)).sum();
        assert!((1..1 << 20).contains(&bytes), "{bytes} bytes");
        session.run(rollback);
        assert!(decoded_files(&database).is_empty());
    }
}

#[test]
fn with_a_worker_even_the_narrowest_column_of_a_large_sample_is_there() {
    let mut session = preloaded("1h").connect();
    session.run(
        "CREATE TABLE t AS SELECT i % 2 = 0 AS a, i % 2 = 0 AS b FROM generate_series(1, 5000) i;
         ANALYZE t; SELECT cardest_analyze(); SET cardest.effort = 10",
    );
    session.assert_estimate_near("SELECT FROM t WHERE a AND b", 1.0);
}

#[test]
fn a_sample_of_a_few_pages_has_files_too_and_is_used_at_once_without_them() {
    let database = preloaded("1h");
    let mut session = database.connect();
    create(&mut session, "t", 2000);
    session.run("SELECT cardest_analyze()");
    let reads_of_parts = || {
        let mut session = database.connect_with("postgres", "-c cardest.effort=10");
        session.run("BEGIN");
        assert_in_use(&mut session, "t");
        session.value::<i64>("SELECT pg_stat_get_xact_numscans('cardest.parts_pkey'::regclass)")
    };
    // The one read is that of the parts' versions.
    assert_eq!(reads_of_parts(), 1);
    remove_decoded_files(&database);
    assert!(reads_of_parts() > 1);
    assert_eq!(session.text("SELECT partly_held FROM cardest_cache"), "{}");
}

#[test]
fn of_the_keys_that_nothing_joins_only_a_composite_one_with_repeats_gets_no_index() {
    let database = Database::new();
    let mut session = database.connect();
    create(&mut session, "t", 60_000);
    let mut files_after = |command: &str| {
        session.run(&format!("{command}; SET cardest.sample_rows = 20000; SELECT cardest_analyze()"));
        // An index has at least a slot and a place, of two bytes each, for every sampled row.
        decoded_files(&database).iter().filter(|path| length(path) > 70_000).count()
    };
    let files = files_after("ALTER TABLE t ADD PRIMARY KEY (id); CREATE INDEX ON t (a)");
    assert_eq!(files_after("CREATE INDEX ON t (a, b)"), files);
    assert_eq!(files_after("CREATE UNIQUE INDEX ON t (a, id)"), files + 1);

    let all_files = decoded_files(&database).len();
    database.connect_with("postgres", "-c cardest.effort=10").estimate("SELECT FROM t x JOIN t y USING (id)");
    assert_eq!(decoded_files(&database).len(), all_files);
}

#[test]
fn a_view_shows_the_use_of_the_cache_and_the_tables_that_do_not_fit() {
    let database = Database::new();
    let mut session = joined(&database);
    for (megabytes, is_short) in [(100, "f"), (1, "t")] {
        session.run(&format!("SET cardest.cache_size = {megabytes}; SELECT cardest_analyze()"));
        let bytes: u64 = decoded_files(&database).iter().map(|path| length(path)).sum();
        assert_eq!(
            session.text("SELECT size_bytes, used_bytes, 't'::regclass = ANY (partly_held), write_error FROM cardest_cache"),
            format!("{}|{bytes}|{is_short}|NULL", megabytes << 20)
        );
    }
}

#[test]
fn when_not_all_fits_each_table_keeps_the_first_rows_of_its_sample() {
    let database = Database::new();
    let mut session = database.connect();
    session.run("SET cardest.cache_size = 5");
    let tables = ["t1", "t2", "t3", "t4"];
    for table in tables {
        create(&mut session, table, 100_000);
        session.run(&format!("SELECT cardest_analyze('{table}')"));
    }
    let files = decoded_files(&database);
    assert!(files.iter().map(|path| length(path)).sum::<u64>() <= 5 << 20);
    assert_ne!(session.text("SELECT partly_held FROM cardest_cache"), "{}");
    for mut session in [session, database.connect()] {
        tables.into_iter().for_each(|table| assert_in_use(&mut session, table));
    }
    assert_eq!(decoded_files(&database).len(), files.len());
}

#[test]
fn a_superseded_file_serves_until_the_commit_and_then_takes_no_space_in_any_connection() {
    let database = preloaded("1h");
    let (mut session, mut idle) =
        (joined(&database), database.connect_with("postgres", "-c cardest.effort=10"));
    session.run("SELECT cardest_analyze()");
    let (estimate, files): (_, Vec<File>) =
        (idle.estimate(JOIN), decoded_files(&database).iter().map(|path| open(path)).collect());
    session.run("BEGIN; SELECT cardest_analyze()");
    assert_eq!(first_plan(&database), (estimate, false));
    session.run("COMMIT");
    assert!(files.iter().all(|file| file.metadata().unwrap().len() == 0));
    assert_eq!(idle.estimate(JOIN), estimate);
}
