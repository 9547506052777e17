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
        "LOCK cardest.parts".into(),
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
