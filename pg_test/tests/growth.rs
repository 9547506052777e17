//! Estimates for tables that have grown since their analysis.

use pg_test::{Database, Session};

fn session() -> Session {
    session_in(&Database::new())
}

fn session_in(database: &Database) -> Session {
    let mut session = database.connect();
    session.run(
        "CREATE TABLE orders (id int PRIMARY KEY, day int, twin int);
         CREATE TABLE lines (order_id int REFERENCES orders, number int);
         CREATE PROCEDURE add(first int, last int, day int) LANGUAGE sql AS $$
             INSERT INTO orders SELECT i, coalesce(day, i % 10), coalesce(day, i % 10) FROM generate_series(first, last) i;
             INSERT INTO lines SELECT i, n FROM generate_series(first, last) i, generate_series(1, 2) n $$;
         CALL add(1, 20000, NULL); ANALYZE; SELECT cardest_analyze()",
    );
    session
}

const SCAN: &str = "SELECT FROM orders WHERE day = 3 AND twin = 3";
const JOIN: &str = "SELECT FROM orders JOIN lines ON order_id = id WHERE day = 3 AND twin = 3";

#[test]
fn estimates_scale_with_the_tables() {
    let mut session = session();
    session.run("CALL add(20001, 50000, NULL)");
    session.assert_estimate_near(SCAN, 1.1);
    session.assert_estimate_near(JOIN, 1.1);
}

#[test]
fn rows_with_new_values_are_not_taken_for_absent() {
    let mut session = session();
    session.run("CALL add(20001, 22000, 77)");
    session.assert_estimate_near(&SCAN.replace('3', "77"), 1.3);
    session.assert_estimate_near(&JOIN.replace('3', "77"), 1.5);
    session.assert_estimate_near(SCAN, 1.12);
}

#[test]
fn a_partition_whose_rows_were_all_updated_is_not_estimated_from_the_old_ones() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE t (id int, a int, b int) PARTITION BY RANGE (id);
         CREATE TABLE old PARTITION OF t FOR VALUES FROM (0) TO (5000) WITH (fillfactor = 40);
         CREATE TABLE new PARTITION OF t DEFAULT;
         INSERT INTO t SELECT i, i % 10, i % 10 FROM generate_series(0, 9999) i; ANALYZE; SELECT cardest_analyze()",
    );
    session.run("UPDATE old SET a = 77; ANALYZE");
    session.assert_estimate_near("SELECT FROM t WHERE id < 5000 AND a = 77", 1.1);
}

#[test]
fn connections_agree_on_appended_rows_whatever_they_planned_before() {
    let database = Database::new();
    let (mut early, query) = (session_in(&database), SCAN.replace('3', "77"));
    early.run("CALL add(20001, 30000, 77)");
    early.estimate(&query);
    early.run("CALL add(30001, 30700, 78); SELECT pg_stat_force_next_flush()");
    early.run("SELECT");
    for query in [query, SCAN.replace('3', "78")] {
        assert_eq!(early.estimate(&query), database.connect().estimate(&query), "{query}");
    }
}
