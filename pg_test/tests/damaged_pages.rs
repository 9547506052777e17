//! A damaged page of the extension's own storage is reported, fails no query, and can be repaired.

mod upkeep;

use pg_test::{Database, Session};
use std::os::unix::fs::FileExt;
use upkeep::*;

const TOAST: &str = "(SELECT reltoastrelid FROM pg_class WHERE oid = 'cardest.parts'::regclass)";

#[derive(Clone, Copy, Debug)]
enum Damage {
    Truncated,
    Overwritten,
}

/// Damages the middle of a relation's file, in a database where only `t` is analyzed.
fn damaged(relation: &str, damage: Damage) -> Session {
    let database = Database::new();
    let mut session = database.connect();
    create(&mut session, "t", 50_000);
    session.run("ALTER TABLE t ADD note text; UPDATE t SET note = md5(id::text); ANALYZE t");
    session.run(
        "SELECT cardest_analyze(); SELECT cardest_add_join('t', '{a}', 't', '{b}'); SELECT cardest_analyze()",
    );
    session.run("VACUUM FULL cardest.parts, cardest.synopses");
    let path = session.text(&format!("SELECT pg_relation_filepath({relation})"));
    drop(session);
    remove_decoded_files(&database);
    database.cluster.stop();
    let file =
        std::fs::File::options().write(true).open(database.cluster.data_directory().join(path)).unwrap();
    let middle = file.metadata().unwrap().len() / 8192 / 2 * 8192;
    match damage {
        Damage::Truncated => file.set_len(middle).unwrap(),
        Damage::Overwritten => file.write_all_at(&[0xff; 8192], middle).unwrap(),
    }
    database.cluster.start_again();
    database.connect()
}

fn cases() -> [(&'static str, Damage); 4] {
    [
        (TOAST, Damage::Truncated),
        (TOAST, Damage::Overwritten),
        ("'cardest.parts'", Damage::Overwritten),
        ("(SELECT indexrelid FROM pg_index WHERE indrelid = 'cardest.parts'::regclass)", Damage::Overwritten),
    ]
}

#[test]
fn it_is_reported_and_an_analysis_or_a_refresh_repairs_it() {
    for (relation, damage) in cases() {
        for repair in ["cardest_analyze('t')", "cardest_refresh()"] {
            let mut session = damaged(relation, damage);
            assert_eq!(session.rows(&format!("{} AND note > ''", correlated("t"))).len(), 1000);
            let reported = status(&mut session, "t");
            assert!(reported.starts_with("damaged: "), "{reported} for {damage:?} {relation}");
            session.run(&format!("SELECT {repair}"));
            assert_eq!(status(&mut session, "t"), "in use", "{repair} for {damage:?} {relation}");
            assert_in_use(&mut session, "t");
            assert_eq!(session.count("TABLE cardest.declared_joins"), 1.0);
            session.run("VACUUM");
        }
    }
}

#[test]
fn the_table_can_be_forgotten_or_dropped() {
    for (relation, damage) in cases() {
        for removal in ["SELECT cardest_forget('t')", "DROP TABLE t"] {
            let mut session = damaged(relation, damage);
            session.run(removal);
            assert_eq!(session.count("TABLE cardest.parts"), 0.0, "{removal} for {damage:?} {relation}");
            assert_eq!(session.count("TABLE cardest_tables"), 0.0);
        }
    }
}

#[test]
fn a_damaged_list_of_synopses_is_repaired_too() {
    for (repair, expected) in [("cardest_forget('t')", ""), ("cardest_analyze('t')", "in use")] {
        let mut session = damaged("'cardest.synopses'", Damage::Overwritten);
        assert_unused(&mut session, "t");
        session.run(&format!("SELECT {repair}"));
        assert_eq!(status(&mut session, "t"), expected);
        session.run("DROP TABLE t");
        assert_eq!(stored_rows(&mut session), 0.0);
    }
}

#[test]
fn a_damaged_list_of_synopses_fails_no_command() {
    let mut session = damaged("'cardest.synopses'", Damage::Overwritten);
    session.run("CREATE TABLE other (a int); ALTER TABLE t DROP note; DROP TABLE t");
    assert_eq!(session.text("SELECT to_regclass('t') IS NULL"), "t");
    session.run("SELECT cardest_refresh()");
    assert_eq!(stored_rows(&mut session), 0.0);
}
