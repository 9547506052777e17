//! The expressions of indexes and statistics objects are computed by the analysis, and kept as columns.

mod upkeep;

use pg_test::{Database, Session};
use upkeep::*;

/// The stored expressions of a table, each as the column that has the same values, or else as `?`.
fn stored(session: &mut Session, table: &str) -> String {
    session.text(&format!(
        "SELECT coalesce(min(a.attname::text), '?') || e.columns::text
         FROM cardest.parts e
         LEFT JOIN cardest.parts c ON (c.relid, c.sort, c.data::bytea) = (e.relid, 1, e.data::bytea) AND c.number < 2000
         LEFT JOIN pg_attribute a ON (a.attrelid, a.attnum) = (c.relid, c.number)
         WHERE e.relid = '{table}'::regclass AND e.sort = 1 AND e.number >= 2000 GROUP BY e.number, e.columns ORDER BY 1"
    ))
}

#[test]
fn each_expression_is_kept_once_for_plain_and_partitioned_tables() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE t (id int, email text, lowered text, total int);
         CREATE TABLE p (LIKE t) PARTITION BY RANGE (id);
         CREATE TABLE p0 (total int, lowered text, email text, id int);
         ALTER TABLE p ATTACH PARTITION p0 FOR VALUES FROM (0) TO (2000);
         CREATE TABLE p1 PARTITION OF p DEFAULT;
         INSERT INTO t SELECT i, 'U' || nullif(i % 90, 0), 'u' || nullif(i % 90, 0), i + length('U' || nullif(i % 90, 0))
         FROM generate_series(1, 5000) i;
         INSERT INTO p TABLE t",
    );
    for table in ["t", "p"] {
        session.run(&format!(
            "CREATE INDEX ON {table} (lower(email));
             CREATE STATISTICS {table}_s ON lower(email), (id + length(email)), (now() > to_timestamp(id)) FROM {table}"
        ));
    }
    for sample_rows in [0, 700] {
        session.run(&format!("SET cardest.sample_rows = {sample_rows}; SELECT cardest_analyze()"));
        assert_eq!(stored(&mut session, "t"), "lowered{2}\ntotal{1,2}");
        assert_eq!(stored(&mut session, "p"), "lowered{2}\ntotal{1,2}");
        assert_eq!(stored(&mut session, "p0"), "lowered{3}");
        assert_eq!(session.count("SELECT cardest_refresh()"), 0.0);
    }
    session.run("ALTER TABLE t DROP email; ALTER TABLE p DROP email");
    assert_eq!(session.count("SELECT FROM cardest.parts WHERE number >= 2000"), 0.0);
    assert_eq!(session.take_warnings(), [""; 0]);
}

#[test]
fn a_value_too_wide_to_keep_is_read_again() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE t AS
         SELECT 'k' || i % 7 AS kind, jsonb_build_object('kind', 'k' || i % 7, 'body', repeat(md5(i::text), i % 3 * 100)) AS doc
         FROM generate_series(1, 3000) i;
         CREATE INDEX ON t ((doc->>'kind'))",
    );
    for sample_rows in [0, 500] {
        session.run(&format!("SET cardest.sample_rows = {sample_rows}; SELECT cardest_analyze()"));
        assert_eq!(stored(&mut session, "t"), "kind{2}");
    }
}

#[test]
fn an_expression_that_fails_loses_only_those_values() {
    let mut session = Database::new().connect();
    create(&mut session, "t", 10_000);
    session.run(
        "ALTER TABLE t ADD quotient text;
         UPDATE t SET quotient = CASE WHEN a = 0 THEN repeat('too wide', 200) ELSE (100 / a)::text END;
         CREATE STATISTICS sometimes ON ((100 / a)::text) FROM t;
         CREATE STATISTICS always ON (id / (a - b)) FROM t;
         CREATE STATISTICS at_once ON (id + 1 / 0) FROM t",
    );
    assert_eq!(statuses(&mut session, "cardest_analyze()"), "t: kept whole");
    assert_eq!(stored(&mut session, "t"), "?{1,2,3}\nquotient{2}");
    assert_eq!(session.count("SELECT cardest_refresh()"), 0.0);
}

#[test]
fn functions_run_as_the_owner_and_only_on_the_rows_kept() {
    let mut session = Database::new().connect();
    create(&mut session, "t", 20_000);
    session.run(
        "CREATE ROLE owner; ALTER TABLE t OWNER TO owner;
         CREATE FUNCTION told(a int) RETURNS int IMMUTABLE LANGUAGE plpgsql
         AS $$ BEGIN RAISE NOTICE 'run by %', current_user; RETURN a; END $$;
         CREATE STATISTICS s ON told(a) FROM t; SET cardest.sample_rows = 300",
    );
    let sampled: i64 = session.value("SELECT sampled_rows FROM cardest_analyze()");
    let notices = session.take_notices();
    assert_eq!(notices.iter().filter(|notice| notice.text.ends_with("run by owner")).count() as i64, sampled);
    assert!(!notices.iter().any(|notice| notice.text.ends_with("run by postgres")));
}

#[test]
fn a_new_declaration_or_a_replaced_function_makes_a_refresh_due() {
    let database = Database::new();
    let (mut session, mut other) = (database.connect(), database.connect());
    create(&mut session, "t", 2000);
    let define = |body| {
        format!(
            "CREATE OR REPLACE FUNCTION f(x int, y int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN {body}; END'"
        )
    };
    session.run(&format!("{}; SELECT cardest_analyze()", define("x")));
    session.run("CREATE FUNCTION inlined(x int, y int) RETURNS int IMMUTABLE LANGUAGE sql RETURN f(x, y)");
    let changes = [
        ("CREATE INDEX i ON t (inlined(id, a))".into(), "id{1,2}"),
        (define("y"), "a{1,2}"),
        ("DROP INDEX i; CREATE STATISTICS s ON (id + 0) FROM t".into(), "id{1}"),
    ];
    for (change, expected) in changes {
        assert_eq!(other.count("SELECT cardest_refresh()"), 0.0);
        session.run(&change);
        assert_eq!(statuses(&mut other, "cardest_refresh()"), "t: kept whole", "after {change}");
        assert_eq!(stored(&mut session, "t"), expected);
    }
}
