//! Hot standbys use the primary's synopses, and subscribers never see them.

mod upkeep;

use pg_test::{Cluster, Database, wait_until};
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
        wait_until_in_use(&mut reader, "t");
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
fn a_subscriber_of_all_tables_gets_nothing_of_ours() {
    for publishes_first in [true, false] {
        let [publisher, subscriber] =
            [(); 2].map(|()| Cluster::start(&[("wal_level", "logical")]).database("postgres"));
        let (mut writer, mut reader) = (publisher.connect(), subscriber.connect());
        create(&mut writer, "t", 5000);
        reader.run("CREATE TABLE t (id int, a int, b int)");
        let mut steps = ["CREATE PUBLICATION everything FOR ALL TABLES", "CREATE EXTENSION cardest"];
        steps.rotate_left(usize::from(!publishes_first));
        steps.into_iter().for_each(|step| writer.run(step));
        assert_eq!(writer.text("SELECT tablename FROM pg_publication_tables"), "t");
        reader.run(&format!(
            "CREATE SUBSCRIPTION s CONNECTION '{}' PUBLICATION everything",
            publisher.connection_string()
        ));
        wait_until("the table is copied", || {
            reader.count("SELECT FROM pg_subscription_rel WHERE srsubstate = 'r'") == 1.0
        });

        writer.run("SELECT cardest_add_join('t', '{a}', 't', '{b}'), cardest_configure('t', 900), cardest_exclude('t', '{id}')");
        writer.run(&format!(
            "SELECT cardest_analyze(); SELECT cardest_analyze(), cardest_configure('t'); {}",
            fill("t", 0..7)
        ));
        wait_until("the new rows have arrived", || reader.count("TABLE t") == 5007.0);
        assert!(!subscriber.cluster.log().contains("ERROR"));
        writer.run("DROP PUBLICATION everything");
        assert_eq!(
            writer.text("SELECT relpersistence FROM pg_class WHERE oid = 'cardest.dumped'::regclass"),
            "p"
        );
    }
}

#[test]
fn no_decoding_plugin_sees_a_sampled_row() {
    if pg_test::skip_without(&["test_decoding"]) {
        return;
    }
    let mut session = Database::with_settings(&[("wal_level", "logical")]).connect();
    create(&mut session, "t", 5000);
    session.run("SELECT pg_create_logical_replication_slot('s', 'test_decoding')");
    session.run(&format!("SELECT cardest_analyze(); {}", fill("t", 0..1)));
    let inserts =
        session.text("SELECT data FROM pg_logical_slot_get_changes('s', NULL, NULL) WHERE data ~ 'INSERT'");
    assert!(inserts.starts_with("table public.t") && inserts.lines().count() == 1, "{inserts}");
}

#[test]
fn the_rows_of_an_unlogged_table_reach_neither_the_wal_nor_a_standby() {
    let primary = Database::new();
    let mut writer = primary.connect();
    create(&mut writer, "t", 5000);
    create_partitioned(&mut writer, 2, 2500);
    writer.run("SELECT cardest_analyze(); ALTER TABLE t SET UNLOGGED; ALTER TABLE p1 SET UNLOGGED");
    writer.run("SELECT cardest_add_join('t', '{a}', 't', '{b}'); SELECT cardest_analyze(); SELECT cardest_train('t')");
    let logged = "SELECT DISTINCT relid::regclass FROM cardest.parts UNION SELECT relid FROM cardest.models";
    assert_eq!(writer.text(logged), "p0");
    ["t", "p"].into_iter().for_each(|table| assert_in_use(&mut writer, table));

    let mut reader = primary.cluster.standby().database("postgres").connect();
    assert!(status(&mut reader, "t").starts_with("stale: an unlogged table"));
    assert_eq!(reader.count("TABLE cardest_joins"), 1.0);
    assert_in_use(&mut reader, "p0");

    primary.cluster.kill_backend(writer.backend_pid());
    let mut writer = primary.connect();
    writer.run(&fill("t", 0..5000));
    assert!(statuses(&mut writer, "cardest_refresh()").ends_with("t: kept whole"));
    assert_in_use(&mut writer, "t");
    assert_eq!(writer.take_warnings(), [""; 0]);
}
