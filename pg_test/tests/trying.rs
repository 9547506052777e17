//! Trying cardest on one query or on live traffic, watching it, and turning it off for one query.

mod upkeep;

use pg_test::{Database, Session, skip_without};
use upkeep::*;

/// PostgreSQL expects one row of each side, and so joins them in a loop.
const JOIN: &str = "SELECT count(*) FROM t x JOIN t y ON x.id = y.id + 50 WHERE (x.a, x.b, y.a, y.b) = (7, 7, 7, 7) AND x.id % 50 = 7 AND y.id % 50 = 7";

fn analyzed(libraries: &str) -> (Database, Session) {
    let database =
        Database::with_settings(&[("shared_preload_libraries", libraries), ("cardest.auto_refresh", "off")]);
    let mut session = database.connect();
    create(&mut session, "t", 20_000);
    session.run("SELECT cardest_analyze(); CREATE ROLE guest LOGIN; GRANT SELECT ON t TO guest");
    (database, session)
}

#[test]
fn a_comparison_runs_both_plans_whatever_the_settings() {
    let (_database, mut session) = analyzed("");
    session.run("SET cardest.enabled = off");
    let compare = |query: &str| {
        format!(
            "SELECT planner, planning_ms > 0 AND execution_ms > 0, timed_out, plans_differ, plan ~ 'Nested Loop' FROM cardest_compare($${query}$$)"
        )
    };
    assert_eq!(session.text(&compare(JOIN)), "stock|t|f|t|t\ncardest|t|f|t|f");
    assert_eq!(session.text(&compare("TABLE t")), "stock|t|f|f|f\ncardest|t|f|f|f");
}

#[test]
fn a_comparison_ends_at_its_limit_and_changes_nothing() {
    let (database, mut session) = analyzed("");
    let slow =
        "SELECT execution_ms, timed_out, plans_differ FROM cardest_compare('SELECT pg_sleep(600)', '50 ms')";
    assert_eq!(session.text(slow), "NULL|t|f\nNULL|t|f");
    let cancelled =
        session.error("SET statement_timeout = 50; SELECT cardest_compare('SELECT pg_sleep(600)', '1 h')");
    assert!(cancelled.contains("statement timeout"), "{cancelled}");
    session.run("CREATE FUNCTION wipe() RETURNS int LANGUAGE sql AS 'DELETE FROM t RETURNING 1'; CREATE TABLE secret ()");
    for (arguments, reason) in [
        ("'SELECT $1::int'", "has 1 parameters, but 0 values"),
        ("'SELECT $1::int', parameters => '{x}'", "invalid input syntax"),
        ("'EXECUTE missing'", "does not exist"),
        ("'DROP TABLE t'", "A utility statement has no plan"),
        ("'SELECT wipe()'", "read-only transaction"),
        ("'SELECT FROM t FOR UPDATE'", "read-only transaction"),
        ("'SELECT; SELECT'", "exactly one query"),
        ("'SELECT', '-1 s'", "time_limit must be greater than zero"),
        ("'SELECT', runs => 0", "runs must be at least 1"),
    ] {
        let error = session.error(&format!("SELECT cardest_compare({arguments})"));
        assert!(error.contains(reason), "{error}");
    }
    assert!(
        database
            .connect_as("guest")
            .error("SELECT cardest_compare('TABLE secret')")
            .contains("permission denied")
    );
    session.run("BEGIN; SELECT cardest_compare('SELECT set_config(''work_mem'', ''77MB'', false)'); DELETE FROM t WHERE id = 0");
    assert_eq!(session.text("SELECT current_setting('work_mem'), count(*) FROM t"), "4MB|19999");
}

#[test]
fn both_functions_take_parameters_prepared_statements_and_writes() {
    let (_database, mut session) = analyzed("");
    session.run("PREPARE q (int, bigint) AS SELECT * FROM t WHERE a = $1 AND b = $2");
    for arguments in [
        "'SELECT * FROM t WHERE a = $1 AND b = $2 AND $3::text IS NULL', parameters => '{7,7,NULL}'",
        "$$EXECUTE q ('7', 3 + 4)$$",
        "'DELETE FROM t WHERE a = $1 AND b = 7', parameters => '{7}'",
        "'WITH d AS (UPDATE t SET a = 0 WHERE a = 7 AND b = 7) SELECT'",
        "'CREATE TABLE made AS SELECT * FROM t WHERE a = 7 AND b = 7'",
    ] {
        let compared = format!(
            "SELECT count(execution_ms), sum(jit_ms), sum(workers) FROM cardest_compare({arguments})"
        );
        assert_eq!(session.text(&compared), "2|0|0", "{arguments}");
        let explained =
            format!("SELECT max(cardest_rows) FROM cardest_explain({arguments}, execute => true)");
        assert_eq!(session.text(&explained), "400", "{arguments}");
        let untouched = "SELECT count(*), to_regclass('made') FROM t WHERE a = 7";
        assert_eq!(session.text(untouched), "400|NULL", "{arguments}");
    }
    session.run("SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0; SET jit = on; SET jit_above_cost = 0");
    let used = "SELECT DISTINCT workers > 0, (jit_ms > 0) = pg_jit_available() FROM cardest_compare('SELECT sum(a + b) FROM t')";
    assert_eq!(session.text(used), "t|t");
}

#[test]
fn a_trial_times_both_sides_and_joins_to_pg_stat_statements() {
    if skip_without(&["pg_stat_statements"]) {
        return;
    }
    for libraries in ["cardest, pg_stat_statements", "pg_stat_statements, cardest"] {
        let (database, mut admin) = analyzed(libraries);
        admin.run(&format!("CREATE EXTENSION pg_stat_statements; {JOIN}"));
        assert_eq!(admin.count("TABLE cardest_queries"), 0.0);
        admin.run("ALTER ROLE guest SET cardest.trial_share = 0.5");
        let mut guest = database.connect_as("guest");
        (0..60).for_each(|_| guest.run(&correlated("t")));
        guest.run(&format!("EXPLAIN {}", correlated("t")));
        let sides = "SELECT stock_calls + cardest_calls, calls, least(stock_calls, cardest_calls) > 10, stock_plans = stock_calls,
                            abs(stock_exec_time + cardest_exec_time - total_exec_time) < 0.01 AND shared_blks_hit > 0, time_ratio > 0
                     FROM cardest_queries JOIN pg_stat_statements USING (userid, dbid, queryid) WHERE calls > 10";
        assert_eq!(admin.text(sides), "60|60|t|t|t|t", "with {libraries}");

        admin.run("SET cardest.trial_share = 0; SELECT 1; RESET cardest.trial_share");
        let hidden = "SELECT DISTINCT userid::regrole::text, queryid IS NULL FROM cardest_queries ORDER BY 1";
        assert_eq!(guest.text(hidden), "guest|f\npostgres|t");
        assert!(guest.error("SELECT cardest_reset_counts()").contains("permission denied"));
        admin.run("SELECT cardest_reset_counts()");
        assert_eq!(admin.count("TABLE cardest_queries"), 0.0);
    }
}

#[test]
fn a_cached_plan_counts_for_the_side_that_made_it_until_the_share_changes() {
    let (database, mut session) = analyzed("cardest");
    session.run(&format!("PREPARE q AS {JOIN}; EXECUTE q; SET cardest.trial_share = 0"));
    (0..3).for_each(|_| session.run("EXECUTE q"));
    let counts = "SELECT stock_plans, stock_calls, cardest_calls FROM cardest_queries";
    assert_eq!(database.connect().text(counts), "1|3|0");
    session.run("RESET cardest.trial_share; EXECUTE q");
    assert_eq!(database.connect().text(counts), "1|3|0");
    assert!(!session.text("EXPLAIN EXECUTE q").contains("Nested Loop"));
}

#[test]
fn a_costly_query_outlasts_any_number_of_cheap_ones_and_is_private_without_preloading() {
    for (libraries, seen_by_others) in [("cardest", 1.0), ("", 0.0)] {
        let (database, mut session) = analyzed(libraries);
        session.run("SET cardest.trial_share = 0");
        session.run("SELECT pg_sleep(1)");
        for number in 0..6000 {
            // The types of constants count for a query's identifier.
            let columns: Vec<_> = (0..13).map(|bit| ["1", "true"][number >> bit & 1]).collect();
            session.run(&format!("SELECT {}", columns.join(", ")));
        }
        assert!((4750.0..=5000.0).contains(&session.count("TABLE cardest_queries")), "with {libraries:?}");
        let costly = "SELECT max(stock_exec_time) FROM cardest_queries HAVING max(stock_exec_time) >= 1000";
        assert_eq!(session.count(costly), 1.0);
        assert_eq!(database.connect().count(costly), seen_by_others);
    }
}

#[test]
fn a_query_is_turned_off_by_its_identifier() {
    let (database, mut session) = analyzed("cardest");
    let id = database.connect_with("postgres", "-c compute_query_id=on").explain("VERBOSE", &correlated("t"))
        ["Query Identifier"]
        .take();
    session.run(&format!("PREPARE q AS {}; EXECUTE q", correlated("t")));
    database.cluster.configure(&[("cardest.disabled_queries", &format!("-5, {id}"))]);
    session.run("SELECT pg_reload_conf()");
    pg_test::wait_until("the setting has arrived", || {
        session.text("SHOW cardest.disabled_queries").starts_with("-5")
    });
    assert_unused(&mut session, "t");
    session.assert_estimate_near("SELECT id FROM t WHERE a = 7 AND b = 7", 1.1);
    let method = session.text(&format!("SELECT method FROM cardest_estimate('{}')", correlated("t")));
    assert_eq!(method, "stock: the query is in cardest.disabled_queries");
    assert!(session.error("SET cardest.disabled_queries = 'q7'").contains("separated by commas"));
}

#[test]
fn the_reasons_to_step_aside_are_counted_across_connections() {
    let (database, mut session) = analyzed("cardest");
    create(&mut session, "unknown", 20_000);
    session.run("SELECT cardest_reset_counts()");
    (0..3).for_each(|_| {
        database.connect().run("SELECT FROM unknown x JOIN unknown y USING (id) WHERE x.a = 1")
    });
    assert_eq!(session.text("SELECT plans FROM cardest_stepped_aside WHERE reason = 'no synopsis'"), "3");
    let mut guest = database.connect_as("guest");
    for view in [
        "cardest_stepped_aside",
        "cardest_worker",
        "cardest.worker_state()",
        "cardest_cache",
        "cardest.cache_state()",
    ] {
        assert!(guest.error(&format!("SELECT * FROM {view}")).contains("permission denied"), "{view}");
    }
    session.run("GRANT pg_monitor TO guest");
    guest.run("TABLE cardest_stepped_aside; TABLE cardest_worker; TABLE cardest_cache");
}

#[test]
fn explain_has_an_option_from_version_18_on() {
    let (database, mut session) = analyzed("");
    if database.cluster.installation().major < 18 {
        return assert!(session.error("EXPLAIN (CARDEST) TABLE t").contains("unrecognized EXPLAIN option"));
    }
    let plan = session.explain("CARDEST, ANALYZE", &correlated("t"))["Plan"].take();
    let numbers =
        ["Stock Rows", "Low Rows", "Plan Rows", "High Rows"].map(|label| plan[label].as_f64().unwrap());
    assert_eq!((numbers, plan["Estimate Method"].as_str()), ([8.0, 400.0, 400.0, 400.0], Some("sample")));
    assert_eq!(session.text(&format!("EXPLAIN (CARDEST) {JOIN}")).matches("Stock Rows: 1\n").count(), 3);
    assert!(!session.text(&format!("EXPLAIN (CARDEST off) {JOIN}")).contains("Stock Rows"));
    assert!(
        session.error("EXPLAIN (CARDEST, ANALYZE) SELECT 1 / (a - a) FROM t").contains("division by zero")
    );
    assert_in_use(&mut session, "t");
}
