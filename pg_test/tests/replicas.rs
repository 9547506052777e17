//! Hot standbys use the primary's synopses.

mod upkeep;

use pg_test::{Database, wait_until};
use upkeep::*;

#[test]
fn a_standby_uses_synopses_and_notices_new_and_forgotten_ones() {
    let primary = Database::new();
    let mut writer = primary.connect();
    create(&mut writer, "t", 20_000);
    create_partitioned(&mut writer, 2, 5000);
    writer.run("UPDATE t SET id = id; SELECT cardest_analyze()");
    let standby = primary.cluster.standby();
    let mut reader = standby.database("postgres").connect();
    for table in ["t", "p"] {
        assert_in_use(&mut reader, table);
        assert_eq!(status(&mut reader, table), "in use");
    }
    assert!(reader.error("SELECT cardest_refresh()").contains("read-only transaction"));
    reader.run(&format!("TABLE cardest_joins; PREPARE q AS {}", correlated("t")));
    assert_eq!(reader.estimate("EXECUTE q"), 400.0);

    writer.run("UPDATE t SET b = 0 WHERE id >= 5000; SELECT cardest_analyze('t')");
    primary.cluster.wait_for_replay(&standby);
    assert_eq!(reader.estimate("EXECUTE q"), 100.0);
    writer.run("SELECT cardest_forget('t')");
    primary.cluster.wait_for_replay(&standby);
    assert_unused(&mut reader, "t");

    reader.run("SELECT pg_promote()");
    reader.run("SELECT cardest_analyze()");
    assert_in_use(&mut reader, "t");
}

#[test]
fn a_standby_removes_the_decoded_files_of_dropped_tables() {
    let with_worker = [("shared_preload_libraries", "cardest"), ("cardest.refresh_interval", "100ms")];
    for settings in [&[][..], &with_worker] {
        let primary = Database::with_settings(settings);
        let mut writer = primary.connect();
        create(&mut writer, "t", 20_000);
        create(&mut writer, "other", 10);
        writer.run("SELECT cardest_analyze('t')");
        let standby = primary.cluster.standby().database("postgres");
        let mut reader = standby.connect();
        assert_in_use(&mut reader, "t");
        assert!(!decoded_files(&standby).is_empty());
        writer.run("DROP TABLE t");
        primary.cluster.wait_for_replay(&standby.cluster);
        if settings.is_empty() {
            reader.estimate(&correlated("other"));
        }
        wait_until("the files are gone", || decoded_files(&standby).is_empty());
        assert!(!standby.cluster.log().contains("ERROR"));
    }
}

#[test]
fn a_publication_of_all_tables_does_not_keep_synopses_from_being_replaced() {
    let mut session = Database::with_settings(&[("wal_level", "logical")]).connect();
    create(&mut session, "t", 5000);
    session.run("CREATE PUBLICATION everything FOR ALL TABLES");
    session.run("SELECT cardest_analyze(); SELECT cardest_analyze(); DROP TABLE t");
    assert_eq!(stored_rows(&mut session), 0.0);
}

#[test]
fn the_views_work_on_a_standby_that_has_an_unlogged_table() {
    let primary = Database::new();
    let mut writer = primary.connect();
    create(&mut writer, "t", 5000);
    writer.run("ALTER TABLE t SET UNLOGGED; SELECT cardest_add_join('t', '{a}', 't', '{b}'); SELECT cardest_analyze()");
    let mut reader = primary.cluster.standby().database("postgres").connect();
    assert!(status(&mut reader, "t").starts_with("stale"));
    assert_eq!(reader.count("TABLE cardest_joins"), 1.0);
}
