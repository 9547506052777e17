//! Whatever stock PostgreSQL plans, cardest plans, and it gives no confident wrong answer.

mod upkeep;

use pg_test::{Database, Session, wait_until};
use upkeep::*;

/// Trusted functions that sleep, and that wait for a lock, stand for any long evaluation.
const STALLING: &str = "
    CREATE FUNCTION nap(float8) RETURNS bool STABLE STRICT LANGUAGE internal AS 'pg_sleep';
    CREATE FUNCTION wait_for(int8) RETURNS bool STABLE STRICT LANGUAGE internal AS 'pg_advisory_xact_lock_int8';
    ALTER DATABASE postgres SET cardest.trusted_functions = 'nap, wait_for'";

fn analyzed(database: &Database) -> Session {
    let mut session = database.connect();
    create(&mut session, "t", 5000);
    session.run(&format!("SELECT cardest_analyze(); {STALLING}"));
    database.connect()
}

fn interval(session: &mut Session, query: &str) -> (f64, f64) {
    let row = session.query(&format!("SELECT low, high FROM cardest_estimate($q${query}$q$)")).remove(0);
    (row.get(0), row.get(1))
}

#[test]
fn long_chains_and_deep_expressions_are_planned() {
    let mut session = analyzed(&Database::new());
    for filter in ["", "WHERE a >= 0", "UNION SELECT 1"] {
        let link = |n: usize| format!(", c{n} AS MATERIALIZED (SELECT a FROM c{} {filter})", n - 1);
        let length = if filter.is_empty() { 4000 } else { 600 };
        let chain: String = (1..=length).map(link).collect();
        let query =
            format!("WITH c0 AS MATERIALIZED (SELECT a FROM t){chain} SELECT * FROM c{length} WHERE a > 5");
        assert!(session.count(&query) >= 44.0);
    }
    let sum = format!("x.a{}", "+1".repeat(1500));
    assert_eq!(session.count(&format!("SELECT FROM t x WHERE {sum} > 5")), 5000.0);
    assert_eq!(session.count(&format!("SELECT FROM t x JOIN t y ON {sum} = y.id")), 5000.0);
    assert_eq!(session.count(&format!("SELECT FROM t x GROUP BY {sum}")), 50.0);
    let unions = (0..100)
        .fold("TABLE t".to_owned(), |inner, _| format!("SELECT * FROM ({inner}) u UNION ALL TABLE t"));
    assert_eq!(session.count(&format!("SELECT FROM ({unions}) u WHERE id = 1")), 101.0);
}

#[test]
fn a_dropped_column_fails_no_role() {
    let mut session = analyzed(&Database::new());
    session.run(
        "ALTER TABLE t DROP id; CREATE VIEW v AS TABLE t; CREATE ROLE viewer; CREATE ROLE reader; CREATE ROLE writer;
         GRANT SELECT ON v TO viewer; GRANT SELECT (a, b) ON t TO reader; GRANT UPDATE ON t TO writer",
    );
    session.run("SET ROLE viewer; SELECT count(*) FROM v; SET ROLE writer; EXPLAIN UPDATE t SET a = 1; SET ROLE reader");
    assert_in_use(&mut session, "t");
}

#[test]
fn every_security_barrier_is_left_alone() {
    let mut session = analyzed(&Database::new());
    session.run(
        "CREATE VIEW barrier WITH (security_barrier, security_invoker) AS SELECT * FROM t WHERE id % 50 = a;
         CREATE VIEW nested WITH (security_barrier) AS SELECT * FROM (SELECT * FROM t WHERE a = b OFFSET 0) u",
    );
    for view in ["barrier", "nested"] {
        session.assert_estimate_is_stock(&correlated(view));
        session.assert_estimate_is_stock(&format!(
            "SELECT FROM {view} v JOIN t USING (a, b) WHERE v.id + 0 < 9"
        ));
    }
    let beside =
        "SELECT cardest_rows FROM cardest_explain($$SELECT FROM barrier v, t WHERE t.a = 7 AND t.b = 7$$)";
    assert!(session.text(beside).lines().any(|rows| rows == "100"));
}

#[test]
fn timeouts_are_not_swallowed() {
    let database = Database::new();
    let (mut session, mut other) = (analyzed(&database), database.connect());
    other.run("SELECT pg_advisory_lock(7)");
    for (timeout, test) in [("statement", "nap(a + 600)"), ("lock", "wait_for(a)")] {
        let error =
            session.error(&format!("SET {timeout}_timeout = '300ms'; EXPLAIN SELECT FROM t WHERE {test}"));
        assert!(error.contains(&format!("{timeout} timeout")), "{error}");
        session.assert_estimate_near("SELECT FROM t WHERE a = 1 AND b + 0 = 1", 1.0);
    }
}

#[test]
fn a_conflict_on_a_standby_cancels_the_statement_and_not_the_connection() {
    let database = Database::with_settings(&[("max_standby_streaming_delay", "0")]);
    let (mut primary, standby) = (analyzed(&database), database.cluster.standby());
    let is_asleep = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep')";
    let mut survives = |round: usize| {
        database.cluster.wait_for_replay(&standby);
        let (mut reader, mut observer) =
            (standby.database("postgres").connect(), standby.database("postgres").connect());
        let planning = std::thread::spawn(move || {
            let error = reader.error("EXPLAIN SELECT FROM t WHERE nap(a + 600)");
            assert!(error.contains("due to conflict"), "{error}");
            (error.starts_with("ERROR") && reader.try_rows("SELECT").is_ok(), reader)
        });
        wait_until("the standby is planning", || observer.value(is_asleep));
        primary.run(&format!("BEGIN; LOCK t; CREATE TABLE flushed{round} (); COMMIT"));
        let (has_survived, mut reader) = planning.join().unwrap();
        if has_survived {
            database.cluster.wait_for_replay(&standby);
            assert_in_use(&mut reader, "t");
        }
        has_survived
    };
    // The server itself ends a connection whose second cancel, 5 ms after the first, beats the rollback. A busy
    // machine does that now and then. A subtransaction, or a slow report of the error, would do it every time.
    let survivors = (0..12).filter(|&round| survives(round)).count();
    assert!(survivors >= 6, "{survivors} of 12");
}

#[test]
fn a_join_clause_that_cannot_be_run_keeps_its_selectivity_as_a_join_clause() {
    let mut session = analyzed(&Database::new());
    session.run("SET plan_cache_mode = force_generic_plan");
    let estimates = ["on", "off"].map(|enabled| {
        session.run(&format!(
            "DEALLOCATE ALL; SET cardest.enabled = {enabled};
             PREPARE q (int) AS SELECT FROM t x JOIN t y ON x.id = y.id OR y.id = $1"
        ));
        session.estimate("EXECUTE q (1)")
    });
    assert!(pg_test::q_error(estimates[0], estimates[1]) < 1.01, "{estimates:?}");
}

#[test]
fn a_parameterized_append_keeps_its_childrens_rows() {
    let mut session = analyzed(&Database::new());
    session.run(
        "CREATE INDEX ON t (a); CREATE TABLE d AS SELECT generate_series(1, 3) AS a; ANALYZE d; SELECT cardest_analyze();
         SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off; SET enable_memoize = off",
    );
    let plan = session
        .plan("SELECT * FROM d JOIN (TABLE t UNION ALL TABLE t) u USING (a) WHERE b < 25 AND id % 50 < 25");
    let append = &plan["Plans"][1];
    let children: f64 =
        append["Plans"].as_array().unwrap().iter().filter_map(|child| child["Plan Rows"].as_f64()).sum();
    assert_eq!(
        (append["Node Type"].as_str(), append["Plan Rows"].as_f64()),
        (Some("Append"), Some(children))
    );
}

#[test]
fn long_numerics_and_special_values_are_compared_exactly() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE n AS
         SELECT 89014103211118510720 + i AS card, 1e26 + i AS account, ('{NaN,Infinity,1,-Infinity}'::numeric[])[1 + i % 4] AS x
         FROM generate_series(1, 5000) i;
         ANALYZE; SELECT cardest_analyze()",
    );
    for test in [
        "card = 89014103211118512720",
        "card > 89014103211118512720 AND card < 89014103211118513720",
        "account > 1e26 + 7",
        "account IN (1e26 + 7, 1e26 + 8.0, 1e26 + 8.5)",
        "x = 'NaN'",
        "x > 'Infinity'",
        "x <= 'Infinity'",
        "x > '-Infinity'",
    ] {
        session.assert_estimate_near(&format!("SELECT FROM n WHERE {test}"), 1.0);
    }
    session.assert_estimate_near(
        "SELECT FROM n a, n b WHERE a.card < b.card AND b.account < 1e26 + 9 AND a.account < 1e26 + 9",
        1.0,
    );
}

#[test]
fn wide_values_are_unknown_and_not_like_the_others() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE log AS
         SELECT CASE WHEN i % 5 = 0 THEN 'Traceback ' || repeat('x', 2000) ELSE 'ok ' || i END AS line FROM generate_series(1, 15000) i;
         ANALYZE; SELECT cardest_analyze()",
    );
    for test in ["line LIKE 'Traceback%'", "length(line) > 1500", "line LIKE 'ok%'"] {
        let query = format!("SELECT FROM log WHERE {test}");
        let ((low, high), truth) = (interval(&mut session, &query), session.count(&query));
        assert!(low <= truth && truth <= high, "{truth} is outside [{low}, {high}]: {test}");
    }
    session.assert_estimate_near("SELECT FROM log WHERE length(line) > 1500", 3.1);
}
