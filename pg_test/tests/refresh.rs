//! Synopses follow their tables: drift, `cardest_refresh`, the background worker, and a table's options.

mod upkeep;

use pg_test::{Database, Session, wait_until};
use upkeep::*;

fn analyzed() -> Session {
    let mut session = Database::new().connect();
    create(&mut session, "t", 20_000);
    session.run("SELECT cardest_analyze()");
    session
}

#[track_caller]
fn wait_for_rows(session: &mut Session, table: &str, rows: u32) {
    let known = format!("SELECT total_rows FROM cardest_tables WHERE relation = '{table}'::regclass");
    wait_until("the worker has refreshed the table", || session.text(&known) == rows.to_string());
}

#[test]
fn estimates_follow_inserts_deletes_and_vacuum() {
    let mut session = analyzed();
    let history = [
        &fill("t", 20_000..30_000),
        "DELETE FROM t WHERE id / 50 % 3 = 0",
        "VACUUM t",
        &fill("t", 30_000..60_000),
    ];
    for step in history {
        session.run(step);
        session.assert_estimate_near(&correlated("t"), if step.starts_with("DELETE") { 1.6 } else { 1.3 });
    }
}

#[test]
fn updates_are_not_taken_for_growth_and_in_the_end_make_it_stale() {
    let mut session = analyzed();
    session.run("UPDATE t SET id = id WHERE id < 10000");
    session.assert_estimate_near(&correlated("t"), 1.05);
    session.run("UPDATE t SET b = b + 1 WHERE id >= 10000");
    assert_eq!(status(&mut session, "t"), "stale: most rows have changed");
    assert_unused(&mut session, "t");
}

#[test]
fn changes_count_again_after_a_reset_of_the_statistics() {
    let mut session = analyzed();
    session.run("UPDATE t SET id = id; UPDATE t SET id = id; SELECT cardest_analyze()");
    report_changes(&mut session);
    session.run("SELECT pg_stat_reset()");
    assert_eq!(status(&mut session, "t"), "in use");
    session.run("DELETE FROM t WHERE id < 15000");
    assert_eq!(status(&mut session, "t"), "stale: most rows have changed");
}

#[test]
fn a_small_table_that_fills_its_block_is_stale() {
    let mut session = Database::new().connect();
    create(&mut session, "t", 5);
    session.run(&format!("SELECT cardest_analyze(); {}", fill("t", 5..200)));
    assert_eq!(status(&mut session, "t"), "stale: the table has grown too much");
}

#[test]
fn a_refresh_takes_the_tables_that_changed_enough_at_their_own_size() {
    let mut session = analyzed();
    session.run("SET cardest.adopt_tables = off");
    ["u", "never_analyzed"].into_iter().for_each(|table| create(&mut session, table, 20_000));
    session.run("SET cardest.sample_rows = 1000; SELECT cardest_analyze('u'); SET cardest.sample_rows = 5");
    let refresh = "SELECT relation, total_rows, (sampled_rows + 99) / 100 * 100 FROM cardest_refresh()";
    session.run(&format!("{}; {}", fill("t", 0..1000), fill("u", 0..3000)));
    assert_eq!(session.text(refresh), "u|23000|1000");
    assert_eq!(session.text(refresh), "");
    session.run("SET cardest.refresh_threshold = 0.01");
    assert_eq!(session.text(refresh), "t|21000|21000");
}

#[test]
fn options_outrank_the_setting_until_they_are_cleared() {
    let mut session = analyzed();
    session.run("SELECT cardest_configure('t', sample_rows => 500)");
    assert_eq!(statuses(&mut session, "cardest_refresh()"), "t: sampled");
    assert_eq!(statuses(&mut session, "cardest_analyze()"), "t: sampled");
    session.run("SELECT cardest_configure('t')");
    assert_eq!(statuses(&mut session, "cardest_refresh()"), "t: kept whole");
}

#[test]
fn bad_options_are_refused() {
    let mut session = analyzed();
    create_partitioned(&mut session, 1, 10);
    session.run("CREATE VIEW v AS SELECT; CREATE TEMP TABLE own ()");
    let refusals = [
        ("NULL", "must not be null"),
        ("'t', 0", "sample_rows must be between 1 and"),
        ("'t', block_share => 0", "block_share must be greater than 0"),
        ("'t', block_share => 'NaN'", "block_share must be greater than 0"),
        ("'v', 5", "it is not a table"),
        ("'own', 5", "temporary table"),
        ("'p0', 5", "Partitions follow the options of p."),
    ];
    for (arguments, reason) in refusals {
        let error = session.error(&format!("SELECT cardest_configure({arguments})"));
        assert!(error.contains(reason), "{error}");
    }
}

#[test]
fn a_share_of_the_blocks_stands_for_the_table() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE orders AS SELECT i AS order_id, i % 10 AS kind FROM generate_series(0, 24999) i;
         CREATE TABLE t (id int, a int, b int, order_id int) WITH (fillfactor = 10);
         INSERT INTO t SELECT i, i % 50, i % 50, i / 4 FROM generate_series(0, 99999) i;
         ALTER TABLE orders ADD PRIMARY KEY (order_id); ANALYZE;
         SELECT cardest_configure('t', block_share => 0.1)",
    );
    let blocks_read = "SELECT pg_stat_get_xact_blocks_fetched('t'::regclass)::float8 / relpages FROM pg_class WHERE relname = 't'";
    report_changes(&mut session);
    session.run("BEGIN");
    assert_eq!(
        statuses(&mut session, "cardest_analyze()"),
        "orders: kept whole, t: sampled from a share of the blocks"
    );
    assert!((0.15..0.25).contains(&session.value::<f64>(blocks_read)), "each pass reads a tenth");
    session.run("COMMIT");
    assert_in_use(&mut session, "t");
    for query in ["t JOIN orders USING (order_id) WHERE kind = 3", "t JOIN orders ON a = orders.order_id"] {
        session.assert_estimate_near(&format!("SELECT * FROM {query}"), 1.2);
    }
    session.assert_estimate_near("SELECT * FROM t x JOIN t y USING (order_id)", 1.5);
}

#[test]
fn the_worker_refreshes_every_database_that_has_the_extension_unless_it_is_turned_off() {
    let first = with_worker(&[]);
    let [_, off, last] = ["without", "off", "last"].map(|name| first.cluster.create_database(name, ""));
    first.connect().run("ALTER DATABASE off SET cardest.auto_refresh = off");
    let mut sessions = [&off, &first, &last].map(|database| {
        let mut session = database.connect();
        create(&mut session, "t", 2000);
        create_partitioned(&mut session, 2, 1000);
        session.run("CREATE EXTENSION IF NOT EXISTS cardest; SELECT cardest_analyze()");
        session.run(&format!("{}; DROP TABLE p0", fill("t", 2000..3000)));
        session
    });
    for session in &mut sessions[1..] {
        wait_for_rows(session, "t", 3000);
        wait_for_rows(session, "p", 1000);
        assert_in_use(session, "t");
    }
    assert_eq!(
        sessions[0].text("SELECT total_rows FROM cardest_tables WHERE relation = 't'::regclass"),
        "2000"
    );
    assert!(!first.cluster.log().contains("ERROR"));
}
