//! Reading a synopsis while planning leaves no trace, waits for nothing, and trusts no changed type.

mod upkeep;

use pg_test::Database;
use upkeep::*;

#[test]
fn planning_leaves_the_statistics_snapshot_alone() {
    let database = Database::new();
    let (mut reader, mut writer) = (database.connect(), database.connect());
    create(&mut writer, "t", 1000);
    writer.run("SELECT cardest_analyze()");
    let mut update = || {
        writer.run("UPDATE t SET id = id WHERE id < 10");
        report_changes(&mut writer);
    };
    let updated = "SELECT pg_stat_get_tuples_updated('t'::regclass)";
    for (consistency, expected) in [("cache", 10), ("snapshot", 30)] {
        reader.run(&format!("BEGIN; SET LOCAL stats_fetch_consistency = {consistency}"));
        assert_in_use(&mut reader, "t");
        update();
        assert_eq!(reader.value::<i64>(updated), expected);
        // Nor does it discard a snapshot that the transaction has taken.
        update();
        assert_in_use(&mut reader, "t");
        assert_eq!(reader.value::<i64>(updated), expected);
        reader.run("COMMIT");
    }
}

#[test]
fn planning_waits_for_no_lock_on_what_holds_the_synopsis() {
    let database = Database::new();
    let mut holder = database.connect();
    holder.run(
        "CREATE TABLE t AS SELECT i % 50 AS a, i % 50 AS b, md5(i::text) AS note FROM generate_series(1, 5000) i;
         ANALYZE t; SELECT cardest_analyze()",
    );
    let toast =
        holder.text("SELECT reltoastrelid::regclass FROM pg_class WHERE oid = 'cardest.parts'::regclass");
    let query = "SELECT FROM t WHERE a = 7 AND b = 7 AND note < 'c'";
    for lock in [
        "REFRESH MATERIALIZED VIEW cardest.parts".into(),
        "REINDEX INDEX cardest.parts_pkey".into(),
        format!("REINDEX TABLE {toast}"),
    ] {
        remove_decoded_files(&database);
        holder.run(&format!("BEGIN; {lock}"));
        let mut session = database.connect_with("postgres", "-c statement_timeout=20s -c cardest.effort=10");
        assert!(session.estimate(query) >= 1.0);
        holder.run("ROLLBACK");
        session.assert_estimate_near(query, 1.0);
        assert_eq!(session.take_warnings(), [""; 0]);
    }
}

#[test]
fn tables_that_only_have_the_names_of_ours_are_not_read() {
    let database = Database::new();
    let mut session = database.connect();
    create(&mut session, "t", 5000);
    session.run(
        "SELECT cardest_analyze(); ALTER SCHEMA cardest RENAME TO moved; CREATE SCHEMA cardest;
         CREATE TABLE cardest.synopses (LIKE moved.synopses INCLUDING ALL);
         CREATE TABLE cardest.parts (LIKE moved.parts INCLUDING ALL);
         INSERT INTO cardest.synopses TABLE moved.synopses; INSERT INTO cardest.parts TABLE moved.parts",
    );
    assert_unused(&mut database.connect(), "t");
}

#[test]
fn values_of_a_type_whose_definition_has_changed_are_not_used() {
    if pg_test::skip_without(&["file_fdw"]) {
        return;
    }
    let database = Database::new();
    let mut session = database.connect();
    let file = database.cluster.directory().join("pairs").display().to_string();
    session.run("CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw");
    let forms = [
        ("pair", "p"),
        ("pair[]", "ARRAY[p]"),
        ("checked[]", "ARRAY[p]"),
        ("span", "span(p, NULL)"),
        ("span_multirange", "span_multirange(span(p, NULL))"),
        ("nest", "ROW(ARRAY[p])"),
    ];
    for (form, value) in forms {
        session.run(
            "CREATE TYPE pair AS (code int, label text); CREATE DOMAIN checked AS pair;
             CREATE TYPE span AS RANGE (subtype = pair); CREATE TYPE nest AS (inside pair[])",
        );
        session.run(&format!(
            "COPY (SELECT CASE WHEN i % 2 = 0 THEN {value} END
                   FROM generate_series(1, 100) i, LATERAL (VALUES (ROW(i, 'x')::pair)) v (p)) TO '{file}';
             CREATE FOREIGN TABLE f (v {form}) SERVER files OPTIONS (filename '{file}'); SELECT cardest_analyze('f')"
        ));
        let query = "SELECT FROM f WHERE v IS NOT DISTINCT FROM NULL";
        session.assert_estimate_near(query, 1.0);
        // A foreign table is not rewritten.
        session.run("ALTER FOREIGN TABLE f ALTER v TYPE text");
        session.run("ALTER TYPE pair ALTER ATTRIBUTE code TYPE text");
        session.run(&format!("ALTER FOREIGN TABLE f ALTER v TYPE {form}"));
        assert_ne!(session.estimate(query), 50.0, "{form}");
        assert_eq!(statuses(&mut session, "cardest_refresh()"), "f: kept whole");
        session.assert_estimate_near(query, 1.0);
        session.run("DROP FOREIGN TABLE f; DROP TYPE pair, nest CASCADE");
    }
}

#[test]
fn an_open_synopsis_notices_a_new_attribute_of_a_type() {
    let database = Database::new();
    let mut session = database.connect();
    session.run(
        "CREATE TYPE pair AS (code int, label text);
         CREATE TABLE t AS SELECT CASE WHEN i % 2 = 0 THEN ROW(i, 'x')::pair END AS p FROM generate_series(1, 100) i;
         SELECT cardest_analyze()",
    );
    assert_eq!(session.count("SELECT cardest_refresh()"), 0.0);
    database.connect().run("ALTER TYPE pair ADD ATTRIBUTE extra int");
    assert_eq!(statuses(&mut session, "cardest_refresh()"), "t: kept whole");
}
