//! What may have changed is refreshed, at a cost in proportion to the change.

mod upkeep;

use pg_test::{Database, Session, wait_until};
use upkeep::*;

const CHANGED_SHARE: &str = "SELECT changed_share FROM cardest_tables";

fn analyzed(database: &Database) -> Session {
    let mut session = database.connect();
    session.run(&format!(
        "CREATE TABLE t (id int, a int, b int) WITH (fillfactor = 40); {}",
        fill("t", 0..5000)
    ));
    session.run("ANALYZE t; SELECT cardest_analyze()");
    session
}

#[test]
fn lost_counts_mean_unknown_changes_until_a_refresh() {
    let database = Database::new();
    analyzed(&database);
    for loss in ["pg_stat_reset()", "pg_stat_reset_single_table_counters('t'::regclass)", "crash", "crash"] {
        let mut session = database.connect();
        session.run("UPDATE t SET b = b + 1");
        report_changes(&mut session);
        session.run("CHECKPOINT");
        match loss {
            "crash" => database.cluster.kill_backend(session.backend_pid()),
            reset => session.run(&format!("SELECT {reset}")),
        }
        let mut session = database.connect();
        assert_eq!(session.text(CHANGED_SHARE), "NULL", "after {loss}");
        session.run("ANALYZE t");
        assert_eq!(status(&mut session, "t"), "stale: its changes are unknown, and ANALYZE is newer");
        assert_eq!(statuses(&mut session, "cardest_refresh()"), "t: kept whole");
        assert_eq!(session.text(CHANGED_SHARE), "0");
    }
}

#[test]
fn a_restart_loses_no_count_and_a_standby_has_none() {
    let database = Database::new();
    analyzed(&database);
    database.cluster.restart();
    assert_eq!(database.connect().text(CHANGED_SHARE), "0");
    assert_eq!(database.cluster.standby().database("postgres").connect().text(CHANGED_SHARE), "NULL");
}

#[test]
fn any_change_is_refreshed_at_the_maximum_age() {
    let mut session = analyzed(&Database::new());
    create_partitioned(&mut session, 2, 1000);
    session.run("SELECT cardest_analyze(); SET cardest.max_age = 0");
    assert_eq!(session.count("SELECT cardest_refresh()"), 0.0);
    session.run("RESET cardest.max_age; DELETE FROM t WHERE id = 1; DELETE FROM p WHERE id = 1");
    assert_eq!(session.count("SELECT cardest_refresh()"), 0.0);
    session.run("SET cardest.max_age = 0");
    assert_eq!(statuses(&mut session, "cardest_refresh()"), "p: kept whole, p0: kept whole, t: kept whole");
}

#[test]
fn a_note_of_contradiction_makes_one_refresh_due() {
    let database = Database::new();
    let mut session = analyzed(&database);
    let prepared = decoded_files(&database).into_iter().find_map(|path| {
        path.to_str()?.strip_suffix("Prepared").map(|synopsis| format!("{synopsis}Contradicted"))
    });
    std::fs::write(prepared.unwrap(), "").unwrap();
    assert_eq!(statuses(&mut session, "cardest_refresh()"), "t: kept whole");
    assert_eq!(session.count("SELECT cardest_refresh()"), 0.0);
}

#[test]
fn an_analysis_reads_a_partition_whose_changes_were_never_counted() {
    let database = Database::new();
    let mut session = database.connect();
    create_partitioned(&mut session, 3, 1000);
    session.run("SELECT cardest_analyze()");
    let mut silent = database.connect_with("postgres", "-c track_counts=off");
    for (change, call) in
        [("DELETE FROM p", "cardest_analyze('p')"), ("UPDATE p SET b = 0", "cardest_analyze()")]
    {
        silent.run(&format!("{change} WHERE id = (SELECT max(id) FROM p1)"));
        silent.run("VACUUM FREEZE p0");
        assert_eq!(
            statuses(&mut session, call),
            "p: kept whole, p0: unchanged, p1: kept whole, p2: unchanged"
        );
    }
}

#[test]
fn forgetting_a_parent_reaches_its_inheritance_children() {
    let mut session = analyzed(&Database::new());
    session
        .run("CREATE TABLE child () INHERITS (t); SELECT cardest_analyze('t'); SELECT cardest_forget('t')");
    assert_eq!(stored_rows(&mut session), 0.0);
}

#[test]
fn a_refresh_rewrites_only_the_columns_that_changed() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE t (id int PRIMARY KEY, hits int, token text);
         INSERT INTO t SELECT i, 0, md5(i::text) FROM generate_series(1, 20000) i; SELECT cardest_analyze()",
    );
    session.run("UPDATE t SET hits = 1 WHERE id % 8 = 0");
    assert_eq!(statuses(&mut session, "cardest_refresh()"), "t: kept whole");
    let rewritten = "SELECT number FROM cardest.parts p JOIN cardest.synopses s USING (relid) WHERE p.xmin = s.xmin AND sort = 1";
    assert_eq!(session.text(rewritten), "2");
    session.assert_estimate_near("SELECT FROM t WHERE hits = 1 AND id <= 800", 1.0);
}

#[test]
fn the_worker_leaves_a_queue_alone_and_spaces_out_large_refreshes() {
    let database = Database::with_settings(&[
        ("shared_preload_libraries", "cardest"),
        ("cardest.refresh_interval", "1h"),
    ]);
    let mut session = database.connect();
    session.run(
        "CREATE TABLE queue (id int);
         CREATE TABLE large AS SELECT i AS id, md5(i::text) AS token FROM generate_series(1, 20000) i;
         CREATE TABLE stale AS SELECT generate_series(1, 1000) AS id; SELECT cardest_analyze()",
    );
    session.run("INSERT INTO queue VALUES (1), (2), (3); DELETE FROM large WHERE id <= 4000; DELETE FROM stale WHERE id > 100");
    report_changes(&mut session);
    // A round begins with each start.
    let rows_after_round = |awaited: &str| {
        database.cluster.restart();
        let mut session = database.connect();
        let rows = "SELECT string_agg(total_rows::text, ' ' ORDER BY relation) FROM cardest_tables";
        wait_until("the worker has refreshed a table", || session.text(rows) == awaited);
        session
    };
    rows_after_round("0 20000 100")
        .run(&tampering("UPDATE cardest.synopses SET analyzed_at = now() - interval '2 hours'"));
    rows_after_round("0 16000 100")
        .run(&tampering("UPDATE cardest.synopses SET analyzed_at = now() - interval '61 hours'"));
    rows_after_round("3 16000 100");
}

fn add_sales(session: &mut Session, ids: std::ops::Range<u32>, day: u32) {
    session.run(&format!(
        "INSERT INTO t SELECT i, i % 50, i % 50, {day}, CASE WHEN i % 2 = 0 THEN i % 5 ELSE i % 1999 END
         FROM generate_series({}, {}) i",
        ids.start,
        ids.end - 1
    ));
}

fn large_table() -> Session {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE shops (id int PRIMARY KEY, is_large boolean);
         INSERT INTO shops SELECT i, i < 5 FROM generate_series(0, 1999) i;
         CREATE TABLE t (id int PRIMARY KEY, a int, b int, day int, shop_id int) WITH (fillfactor = 25);
         CREATE STATISTICS s ON (a + b) FROM t",
    );
    add_sales(&mut session, 0..50_000, 0);
    session.run("ANALYZE; SELECT cardest_configure('t', 8000); SELECT cardest_analyze()");
    session
}

const REFRESH: &str = "SELECT total_rows, sampled_rows BETWEEN 7000 AND 8000, status FROM cardest_refresh()";

#[test]
fn a_table_that_has_only_grown_is_refreshed_from_its_new_blocks_until_it_has_doubled() {
    let mut session = large_table();
    let blocks_read =
        "SELECT pg_stat_get_xact_blocks_fetched('t'::regclass) * 8192.0::float8 / pg_relation_size('t')";
    for day in 1..=4 {
        let rows = 50_000 + day * 11_000;
        add_sales(&mut session, rows - 11_000..rows, day);
        report_changes(&mut session);
        session.run("BEGIN");
        assert_eq!(session.text(REFRESH), format!("{rows}|t|sampled from the new blocks"));
        assert!(session.value::<f64>(blocks_read) < 0.4, "two passes over less than a fifth");
        session.run("COMMIT");
        assert_eq!(session.text(&format!("{CHANGED_SHARE} WHERE relation = 't'::regclass")), "0");
        assert_in_use(&mut session, "t");
        session.assert_estimate_near(&format!("SELECT FROM t WHERE day = {day}"), 1.1);
        session.assert_estimate_near("SELECT FROM t JOIN shops s ON s.id = shop_id WHERE is_large", 1.1);
    }
    assert_eq!(session.count("SELECT FROM cardest.parts WHERE sort = 1 AND number = 2000"), 1.0);
    add_sales(&mut session, 94_000..110_000, 5);
    assert_eq!(session.text(REFRESH), "110000|t|sampled");
}

#[test]
fn a_table_that_has_changed_in_any_other_way_is_read_whole() {
    let mut session = large_table();
    add_sales(&mut session, 50_000..60_000, 1);
    session.run("DELETE FROM t WHERE id < 10000");
    assert_eq!(session.text(REFRESH), "50000|t|sampled");
    session.run("VACUUM t");
    // Most of these go into the space of the deleted rows.
    add_sales(&mut session, 60_000..72_000, 2);
    assert_eq!(session.text(REFRESH), "62000|t|sampled");
    add_sales(&mut session, 72_000..80_000, 3);
    session.run("SET cardest.max_age = 0");
    assert_eq!(session.text(REFRESH), "70000|t|sampled");
}

#[test]
fn an_analyze_from_before_a_crash_outranks_an_older_synopsis() {
    let database = Database::new();
    let mut session = database.connect();
    session.run(
        "CREATE TABLE t WITH (fillfactor = 40) AS SELECT i AS id, i % 600 AS a FROM generate_series(1, 40000) i;
         ANALYZE t; SELECT cardest_analyze()",
    );
    database.cluster.kill_backend(session.backend_pid());
    let mut session = database.connect();
    assert_eq!(status(&mut session, "t"), "in use");
    session.run("SELECT cardest_analyze()");
    session.run("UPDATE t SET a = 7");
    session.run("ANALYZE t");
    database.cluster.kill_backend(session.backend_pid());
    let mut session = database.connect();
    assert_eq!(status(&mut session, "t"), "stale: its changes are unknown, and ANALYZE is newer");
    session.assert_estimate_near("SELECT * FROM t WHERE a = 7", 1.1);
}
