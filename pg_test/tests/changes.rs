//! Estimates for rows that no synopsis has seen: changed in place, loaded in bulk, or never analyzed.

mod upkeep;

use pg_test::{Database, Session};
use upkeep::{report_changes, statuses};

const JOBS: &str = "CREATE TABLE jobs (id int PRIMARY KEY, state text, target int) WITH (fillfactor = 70);
                    INSERT INTO jobs SELECT i, 'done', i % 5000 FROM generate_series(1, 100000) i";
const WAITING: &str = "SELECT * FROM jobs WHERE state = 'waiting'";

fn analyzed(setup: &str) -> (Database, Session) {
    let database = Database::new();
    let mut session = database.connect();
    session.run(setup);
    report_changes(&mut session);
    session.run("ANALYZE; SELECT cardest_analyze()");
    (database, session)
}

#[track_caller]
fn assert_interval_holds(session: &mut Session, query: &str) {
    let truth = session.count(query);
    let row = session
        .query(&format!("SELECT low, high, upper_bound FROM cardest_estimate($q${query}$q$)"))
        .remove(0);
    let (low, high, bound): (f64, f64, Option<f64>) = (row.get(0), row.get(1), row.get(2));
    assert!(low <= truth && truth <= high, "{truth} is not within {low} to {high}, in: {query}");
    assert!(bound.is_none_or(|bound| truth <= bound), "{truth} exceeds {bound:?}, in: {query}");
}

/// The pages of `table` and of its indexes that planning `query` asks for.
fn pages_read(session: &mut Session, table: &str, query: &str) -> i64 {
    let read = format!(
        "SELECT sum(pg_stat_get_xact_blocks_fetched(oid))::bigint FROM pg_class WHERE relname LIKE '{table}%'"
    );
    session.counted_while_planning(&read, query)
}

#[test]
fn every_changed_row_widens_the_interval_and_the_bound() {
    for change in [
        "UPDATE jobs SET target = 17 WHERE id % 200 = 0",
        "UPDATE jobs SET target = 18 WHERE target = 17",
        "INSERT INTO jobs SELECT -i, 'done', 17 FROM generate_series(1, 300) i",
    ] {
        let (_database, mut session) = analyzed(JOBS);
        session.run(change);
        session.run("SET cardest.disabled_methods = walk");
        assert_interval_holds(&mut session, "SELECT * FROM jobs WHERE target = 17");
        assert_interval_holds(
            &mut session,
            "SELECT * FROM jobs a JOIN jobs b USING (id) WHERE a.target = 17",
        );
    }
}

#[test]
fn rows_in_vacuumed_space_are_found() {
    let (_database, mut session) =
        analyzed(&format!("{JOBS}; CREATE INDEX ON jobs (state); DELETE FROM jobs WHERE id % 10 = 0"));
    session.run("VACUUM jobs");
    session.run("SELECT cardest_analyze()");
    session.run("INSERT INTO jobs SELECT -i, 'waiting', i FROM generate_series(1, 3000) i");
    session.assert_estimate_near(WAITING, 1.3);
    assert_interval_holds(&mut session, WAITING);
}

#[test]
fn a_status_that_flips_is_counted_in_its_index_both_ways() {
    let (_database, mut session) = analyzed(&format!("{JOBS}; CREATE INDEX ON jobs (state)"));
    session.run("UPDATE jobs SET state = 'waiting' WHERE id % 40 = 0");
    session.assert_estimate_near(WAITING, 1.2);
    session.assert_estimate_near(
        "SELECT * FROM jobs w JOIN jobs o USING (target) WHERE w.state = 'waiting'",
        1.3,
    );
    session.run(
        "SELECT cardest_analyze(); UPDATE jobs SET state = 'done' WHERE state = 'waiting' AND id > 8000",
    );
    session.assert_estimate_near(WAITING, 2.0);
}

#[test]
fn without_an_index_a_new_status_is_found_in_the_blocks_or_at_least_expected() {
    let (_database, mut session) = analyzed(JOBS);
    session.run("UPDATE jobs SET state = 'waiting' WHERE id % 20 = 0");
    session.assert_estimate_near(WAITING, 1.5);
    session.run("UPDATE jobs SET state = 'failed' WHERE id = 1");
    assert!(session.estimate("SELECT * FROM jobs WHERE state = 'failed'") > 10.0);
}

#[test]
fn newer_statistics_win_both_ways_and_make_a_refresh_due() {
    let setup = format!("{JOBS}; UPDATE jobs SET state = 'held' WHERE id % 100 < 8");
    let (_database, mut session) = analyzed(&setup);
    session
        .run("SET cardest.disabled_methods = walk; UPDATE jobs SET state = 'waiting' WHERE state = 'held'");
    report_changes(&mut session);
    session.run("ANALYZE jobs");
    assert_eq!(session.count("SELECT FROM cardest_refresh()"), 0.0);
    session.assert_estimate_near(WAITING, 1.2);
    session.assert_estimate_near("SELECT * FROM jobs WHERE state = 'held'", 10.0);
    assert_interval_holds(&mut session, WAITING);
    assert_eq!(statuses(&mut session, "cardest_refresh()"), "jobs: kept whole");
}

#[test]
fn newer_statistics_of_partitions_win_too() {
    let (_database, mut session) = analyzed(
        "CREATE TABLE jobs (id int, state text) PARTITION BY HASH (id);
         CREATE TABLE jobs_0 PARTITION OF jobs FOR VALUES WITH (MODULUS 2, REMAINDER 0) WITH (fillfactor = 70);
         CREATE TABLE jobs_1 PARTITION OF jobs FOR VALUES WITH (MODULUS 2, REMAINDER 1) WITH (fillfactor = 70);
         INSERT INTO jobs SELECT i, 'done' FROM generate_series(1, 100000) i",
    );
    session.run("UPDATE jobs SET state = 'waiting' WHERE id % 100 < 8");
    report_changes(&mut session);
    session.run("ANALYZE jobs");
    session.assert_estimate_near(WAITING, 1.2);
}

#[test]
fn newer_statistics_do_not_undo_a_correlation() {
    let (_database, mut session) = analyzed(
        "CREATE TABLE t AS SELECT i % 50 AS a, i % 50 AS b, 0 AS c FROM generate_series(1, 100000) i",
    );
    session.run("UPDATE t SET c = 1 WHERE a < 3");
    report_changes(&mut session);
    session.run("ANALYZE t");
    session.assert_estimate_near("SELECT * FROM t WHERE a = 7 AND b = 7", 1.2);
}

#[test]
fn lost_counts_mean_that_anything_may_have_changed() {
    let (_database, mut session) = analyzed(&format!("{JOBS}; CREATE INDEX ON jobs (state)"));
    session.run("UPDATE jobs SET state = 'waiting' WHERE id % 20 = 0");
    report_changes(&mut session);
    session.run("SELECT pg_stat_reset()");
    session.assert_estimate_near(WAITING, 1.2);
    assert_eq!(
        session.text(&format!("SELECT upper_bound IS NULL FROM cardest_estimate($q${WAITING}$q$)")),
        "t"
    );
}

#[test]
fn a_bulk_load_or_a_reload_is_sampled_until_analyze_has_seen_it() {
    let load = "INSERT INTO jobs SELECT -i, CASE WHEN i % 3 = 0 THEN 'waiting' ELSE 'new' END, i % 3 FROM generate_series(1, 600000) i";
    for change in [load.to_owned(), format!("TRUNCATE jobs; {load}")] {
        let (_database, mut session) = analyzed(JOBS);
        session.run(&change);
        session.assert_estimate_near(&format!("{WAITING} AND target = 0"), 1.2);
        session.run("ANALYZE jobs");
        session.assert_estimate_is_stock(&format!("{WAITING} AND target = 0"));
    }
}

#[test]
fn temporary_and_new_tables_are_read_for_a_costly_query() {
    let (_database, mut session) = analyzed(JOBS);
    for kind in ["TEMPORARY", ""] {
        session.run(&format!(
            "BEGIN; CREATE {kind} TABLE picked (target int); INSERT INTO picked VALUES (1), (2), (3)"
        ));
        let query = "SELECT * FROM picked JOIN jobs USING (target)";
        session.assert_estimate_near(query, 1.0);
        // The same places in the same file, written by the same transaction.
        session.run("TRUNCATE picked; INSERT INTO picked VALUES (1), (-2), (-3)");
        session.assert_estimate_near(query, 1.0);
        session.run("ROLLBACK");
    }
}

#[test]
fn a_small_table_that_has_changed_is_read_whole() {
    let (_database, mut session) = analyzed(&format!(
        "{JOBS}; CREATE TABLE targets AS SELECT i AS target, 0 AS tier FROM generate_series(1, 100) i"
    ));
    session.run("UPDATE targets SET tier = 1 WHERE target <= 5");
    session.assert_estimate_near("SELECT * FROM targets JOIN jobs USING (target) WHERE tier = 1", 1.0);
}

#[test]
fn cheap_queries_and_databases_without_the_extension_read_no_blocks() {
    let (_database, mut session) = analyzed(JOBS);
    session.run("CREATE TABLE picked AS SELECT i AS target FROM generate_series(1, 50) i");
    let costly = "SELECT * FROM picked JOIN jobs USING (target)";
    assert!(pages_read(&mut session, "picked", costly) > 0);
    assert_eq!(pages_read(&mut session, "picked", "SELECT * FROM picked WHERE target = 3"), 0);
    assert_eq!(pages_read(&mut session, "picked", &format!("{costly} WHERE id = 9")), 0);
    session.run("SET cardest.effort = 0");
    assert_eq!(pages_read(&mut session, "picked", costly), 0);
    session.run("RESET cardest.effort; DROP EXTENSION cardest");
    assert_eq!(pages_read(&mut session, "picked", costly), 0);
}

#[test]
fn blocks_are_read_with_the_rights_and_the_snapshot_of_the_query() {
    let (database, mut session) = analyzed(JOBS);
    session.run(
        "CREATE TABLE picked (target int, secret int); INSERT INTO picked VALUES (1, 1), (2, 2);
         CREATE ROLE reader LOGIN; GRANT SELECT ON jobs TO reader; CREATE VIEW shown AS TABLE picked; GRANT SELECT ON shown TO reader",
    );
    let mut writer = database.connect();
    writer.run("BEGIN; INSERT INTO picked SELECT i, i FROM generate_series(3, 90) i");
    session.assert_estimate_near("SELECT * FROM picked JOIN jobs USING (target)", 1.0);
    let mut reader = database.connect_as("reader");
    assert_eq!(
        pages_read(&mut reader, "picked", "SELECT * FROM shown JOIN jobs USING (target) WHERE secret = 1"),
        0
    );
}

#[test]
fn a_table_with_appended_rows_is_one_table_on_an_inner_side() {
    let (_database, mut session) = analyzed(
        "CREATE TABLE orders (id int, kind int); CREATE TABLE lines (order_id int, kind int);
         INSERT INTO orders SELECT i, i % 2 FROM generate_series(1, 30000) i;
         INSERT INTO lines SELECT i, i % 4 FROM generate_series(1, 30000) i WHERE i % 3 > 0",
    );
    session.run(
        "INSERT INTO orders SELECT i, 7 FROM generate_series(30001, 33000) i;
         INSERT INTO lines SELECT i, 7 FROM generate_series(30001, 33000) i WHERE i % 3 > 0",
    );
    for test in ["EXISTS", "NOT EXISTS"] {
        let query = format!(
            "SELECT * FROM orders o WHERE o.kind = 7 AND {test} (SELECT FROM lines WHERE order_id = o.id)"
        );
        session.assert_estimate_near(&query, 1.1);
    }
    let outer = "SELECT * FROM orders o LEFT JOIN lines l ON l.order_id = o.id WHERE o.kind = 7 AND l.kind IS DISTINCT FROM 7";
    assert_eq!(session.text(&format!("SELECT method ~ 'union' FROM cardest_estimate($q${outer}$q$)")), "f");
}
