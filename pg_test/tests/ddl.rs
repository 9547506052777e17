//! DDL leaves no wrong synopsis in use, and no sampled data behind.

mod upkeep;

use pg_test::{Database, Session};
use upkeep::*;

/// A database in which the ordinary role `owner` has the analyzed tables `t` and `u`.
fn analyzed() -> (Database, Session) {
    let database = Database::new();
    database.connect().run("CREATE ROLE owner LOGIN; GRANT CREATE ON SCHEMA public TO owner");
    let mut owner = database.connect_as("owner");
    create(&mut owner, "t", 20_000);
    create(&mut owner, "u", 20_000);
    owner.run("SELECT cardest_add_join('t', '{a}', 'u', '{a}'); SELECT cardest_configure('t', 30000)");
    owner.run("SELECT cardest_analyze()");
    assert_in_use(&mut owner, "t");
    assert!(!decoded_files(&database).is_empty());
    (database, owner)
}

#[test]
fn dropping_tables_removes_all_that_is_stored() {
    let drops = [
        "DROP TABLE t, u",
        "CREATE SCHEMA s; ALTER TABLE t SET SCHEMA s; ALTER TABLE u SET SCHEMA s; DROP SCHEMA s CASCADE",
        "DROP OWNED BY owner",
        "SET session_replication_role = replica; DROP TABLE t, u",
    ];
    for drop in drops {
        let (database, _) = analyzed();
        let mut session = database.connect_unloaded();
        session.run(&tampering(
            "INSERT INTO cardest.models VALUES ('t'::regclass, 0, ''::bytea, ARRAY['t'::regclass])",
        ));
        session.run(&tampering(
            "INSERT INTO cardest.known_joins VALUES ('t'::regclass, '{1}', 'u'::regclass, '{1}', 'names')",
        ));
        session.run(drop);
        assert_eq!(stored_rows(&mut session), 0.0, "after {drop}");
        assert!(decoded_files(&database).is_empty(), "after {drop}");
    }
}

#[test]
fn an_ordinary_owner_with_a_hostile_search_path_drops_without_the_library() {
    let (database, _) = analyzed();
    database.connect_unloaded().run("ALTER ROLE owner SET session_preload_libraries FROM CURRENT");
    let mut owner = database.connect_as("owner");
    owner.run(
        "CREATE FUNCTION trap(oid, oid) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE 'trapped'; END $$;
         CREATE OPERATOR = (function = trap, leftarg = oid, rightarg = oid);
         CREATE TEMP TABLE pg_attribute (); CREATE TEMP TABLE pg_class (); SET search_path = public, pg_catalog",
    );
    owner.run("CREATE TABLE other (x int); ALTER TABLE other ADD y int; DROP TABLE other");
    assert!(owner.error("SHOW cardest.effort").contains("unrecognized"), "unrelated DDL loaded the library");
    owner.run("ALTER TABLE t RENAME a TO c; ALTER TABLE t DROP b; DROP TABLE t, u");
    assert_eq!(stored_rows(&mut database.connect()), 0.0);
}

#[test]
fn a_drop_that_is_rolled_back_keeps_the_synopsis() {
    let (_database, mut owner) = analyzed();
    owner.run("BEGIN; DROP TABLE t; ROLLBACK");
    assert_in_use(&mut owner, "t");
    assert_eq!(owner.count("TABLE cardest_joins"), 1.0);
}

#[test]
fn a_drop_under_an_old_snapshot_removes_a_newer_synopsis() {
    let (database, mut owner) = analyzed();
    let mut dropper = database.connect();
    dropper.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    owner.run("SELECT cardest_analyze()");
    dropper.run("DROP TABLE t, u; COMMIT");
    assert_eq!(stored_rows(&mut dropper), 0.0);
}

#[test]
fn dropping_a_column_removes_its_values_and_keeps_the_rest() {
    let (database, mut owner) = analyzed();
    owner.run("SELECT cardest_forget('u'), cardest_configure('t', 5000); SELECT cardest_analyze('t')");
    owner.estimate("SELECT * FROM t WHERE id > 5");
    owner.run("ALTER TABLE t DROP id");
    let mut admin = database.connect();
    let uses = |column| {
        format!("SELECT FROM cardest.parts WHERE relid = 't'::regclass AND {column} = ANY (columns)")
    };
    assert_eq!(admin.count(&uses(1)), 0.0);
    assert!(decoded_files(&database).is_empty());
    assert_in_use(&mut owner, "t");

    owner.run("ALTER TABLE t DROP a");
    assert_eq!(admin.count(&uses(2)) + admin.count("TABLE cardest.declared_joins"), 0.0);
    owner.assert_estimate_near("SELECT * FROM t WHERE b + 0 = 7", 1.3);
    assert!(owner.take_warnings().is_empty());
}

#[test]
fn renaming_keeps_synopses_and_declared_joins() {
    let (_database, mut owner) = analyzed();
    owner.run("ALTER TABLE t RENAME a TO \"A z\"; ALTER TABLE t RENAME TO v");
    assert_eq!(
        owner.text("SELECT a, a_columns, b, b_columns FROM cardest.declared_joins"),
        "v|{\"A z\"}|u|{a}"
    );
    owner.assert_estimate_near("SELECT * FROM v WHERE \"A z\" = 7 AND b = 7", 1.01);
}

#[test]
fn a_rewritten_table_is_stale_until_it_is_refreshed() {
    let (_database, mut owner) = analyzed();
    let rewrites = [
        "TRUNCATE t; INSERT INTO t SELECT * FROM u",
        "VACUUM FULL t",
        "ALTER TABLE t ALTER b TYPE bigint USING a",
        "ALTER TABLE t SET UNLOGGED",
    ];
    for rewrite in rewrites {
        owner.run(rewrite);
        assert_unused(&mut owner, "t");
        assert_eq!(status(&mut owner, "t"), "stale: the table was rewritten");
        assert_eq!(statuses(&mut owner, "cardest_refresh()"), "t: kept whole");
        assert_in_use(&mut owner, "t");
    }
}

#[test]
fn a_column_that_changes_type_in_place_or_is_added_is_not_taken_from_the_sample() {
    let (_database, mut owner) = analyzed();
    owner.run("ALTER TABLE t ALTER b TYPE oid; ALTER TABLE u ADD c int DEFAULT 5");
    owner.assert_estimate_is_stock("SELECT * FROM t WHERE b::bigint + 0 = 7");
    owner.assert_estimate_is_stock("SELECT * FROM u WHERE c = 5");
    assert_eq!(statuses(&mut owner, "cardest_refresh()"), "t: kept whole, u: kept whole");
    owner.assert_estimate_near("SELECT * FROM t WHERE b::bigint + 0 = 7", 1.01);
    owner.assert_estimate_near("SELECT * FROM u WHERE c = 5", 1.01);
}

#[test]
fn enums_and_collations_are_compared_as_they_are_now() {
    let mut session = Database::new().connect();
    session.run("CREATE TYPE size AS ENUM ('s', 'l')");
    session.run(
        "CREATE TABLE t (e size, w text COLLATE \"C\");
         INSERT INTO t SELECT CASE WHEN i <= 100 THEN 's' ELSE 'l' END::size, CASE WHEN i <= 100 THEN 'B' ELSE 'a' END
         FROM generate_series(1, 1000) i;
         SELECT cardest_analyze()",
    );
    session.assert_estimate_near("SELECT * FROM t WHERE e = 's' AND w < 'a'", 1.01);
    session.run("ALTER TYPE size RENAME VALUE 's' TO 'tiny'; ALTER TYPE size ADD VALUE 's' BEFORE 'l'");
    for filter in ["e = 's'", "e < 's'", "e > 's'", "e::text = 'tiny'"] {
        session.assert_estimate_near(&format!("SELECT * FROM t WHERE {filter}"), 1.01);
    }

    let folding =
        "CREATE COLLATION folding (provider = icu, locale = 'und-u-ks-level2', deterministic = false)";
    if session.try_rows(folding).is_err() {
        return pg_test::skip("this PostgreSQL has no ICU");
    }
    session.run("ALTER TABLE t ALTER w TYPE text COLLATE \"und-x-icu\"");
    session.assert_estimate_near("SELECT * FROM t WHERE w < 'b'", 1.01);
    session.run("ALTER TABLE t ALTER w TYPE text COLLATE folding; ANALYZE t");
    session.assert_estimate_is_stock("SELECT * FROM t WHERE w = 'A'");
    session.run("SELECT cardest_refresh()");
    session.assert_estimate_near("SELECT * FROM t WHERE w = 'A'", 1.01);
}

#[test]
fn a_table_that_gets_the_oid_of_a_dropped_one_does_not_get_its_synopsis() {
    let (database, _) = analyzed();
    let mut admin = database.connect();
    admin.run("SELECT cardest_forget('u'); ALTER EVENT TRIGGER cardest_after_drop DISABLE");
    let old = admin.text("SELECT 't'::regclass::oid");
    admin.run("DROP TABLE t");
    for table in ["synopses", "parts"] {
        admin.run(&tampering(&format!(
            "UPDATE cardest.{table} SET relid = 'u'::regclass WHERE relid = {old}"
        )));
    }
    let mut session = database.connect();
    assert_unused(&mut session, "u");
    assert_ne!(status(&mut session, "u"), "in use");
    assert_eq!(statuses(&mut session, "cardest_refresh()"), "u: kept whole");
}

#[test]
fn the_next_refresh_removes_what_the_triggers_missed() {
    let (database, _) = analyzed();
    let mut admin = database.connect();
    admin.run("ALTER EVENT TRIGGER cardest_after_drop DISABLE; DROP TABLE t, u");
    assert!(stored_rows(&mut admin) > 0.0);
    admin.run("SELECT cardest_refresh()");
    assert_eq!(stored_rows(&mut admin), 0.0);
    assert!(decoded_files(&database).is_empty());
}

#[test]
fn decoded_files_go_with_the_extension_and_with_the_database() {
    let (database, _) = analyzed();
    database.connect_unloaded().run("DROP EXTENSION cardest");
    assert!(decoded_files(&database).is_empty());

    let mut session = database.cluster.create_database("other", "").connect();
    create(&mut session, "t", 20_000);
    session.run("CREATE EXTENSION cardest; SELECT cardest_analyze()");
    assert_in_use(&mut session, "t");
    assert!(!decoded_files(&database).is_empty());
    let mut admin = database.connect();
    admin.run("DROP DATABASE other WITH (FORCE)");
    admin.run("CREATE EXTENSION cardest; SELECT cardest_refresh()");
    assert!(decoded_files(&database).is_empty());
}

#[test]
fn a_drop_and_the_analysis_of_its_partner_do_not_wait_for_each_other() {
    let (database, mut owner) = analyzed();
    let mut dropper = database.connect();
    dropper
        .run(&tampering("INSERT INTO cardest.models VALUES ('t'::regclass, 0, ''::bytea, ARRAY['t'::regclass, 'u'::regclass])"));
    dropper.run(&tampering(
        "INSERT INTO cardest.known_joins VALUES ('t'::regclass, '{1}', 'u'::regclass, '{1}', 'planner')",
    ));
    [&mut owner, &mut dropper].into_iter().for_each(|session| session.run("SET lock_timeout = '10s'"));
    dropper.run("BEGIN; DROP TABLE u");
    owner.run("BEGIN; SELECT cardest_analyze('t')");
    dropper.run("ROLLBACK; DROP TABLE u");
    owner.run("COMMIT; SELECT cardest_refresh()");
    assert_eq!(dropper.count("SELECT FROM cardest.known_joins UNION ALL SELECT FROM cardest.models"), 0.0);
}

#[test]
fn analysis_holds_no_lock_while_it_waits_for_ddl() {
    let (database, mut owner) = analyzed();
    let (mut altering, pid) = (database.connect(), owner.backend_pid());
    altering.run("BEGIN; ALTER TABLE u ADD c int");
    let analysis = std::thread::spawn(move || statuses(&mut owner, "cardest_analyze()"));
    wait_for_lock_wait(&mut altering, pid);
    altering.run("DROP TABLE t; COMMIT");
    let reported = analysis.join().unwrap();
    assert!(reported.ends_with(": skipped: it was dropped, u: kept whole"), "{reported}");
}

#[test]
fn ddl_and_dropping_the_extension_work_without_the_library() {
    let (database, _) = analyzed();
    let mut admin = database.connect_unloaded();
    admin.run("UPDATE pg_proc SET probin = '$libdir/cardest_gone' WHERE probin = '$libdir/cardest'");
    for ddl in [
        "ALTER TABLE t ADD c int, DROP b",
        "ALTER TABLE t RENAME a TO z",
        "BEGIN ISOLATION LEVEL REPEATABLE READ; CREATE TEMP TABLE x (a int); ALTER TABLE x ADD b int; COMMIT",
        "CREATE PUBLICATION everything FOR ALL TABLES",
        "DROP TABLE t",
    ] {
        admin.run(ddl);
    }
    assert!(admin.take_warnings().iter().any(|warning| warning.contains("could not update what it stores")));
    admin.run("DROP EXTENSION cardest");
    assert_eq!(
        admin.count(
            "SELECT FROM pg_namespace WHERE nspname = 'cardest' UNION ALL SELECT FROM pg_event_trigger"
        ),
        0.0
    );
}

#[test]
fn it_does_not_matter_what_becomes_of_the_role_that_created_the_extension() {
    let mut admin = pg_test::Cluster::start(&[]).database("postgres").connect();
    admin.run("CREATE ROLE founder SUPERUSER; CREATE ROLE heir; SET ROLE founder; CREATE EXTENSION cardest; RESET ROLE");
    for fate in [
        "ALTER ROLE founder NOSUPERUSER",
        "REASSIGN OWNED BY founder TO heir; DROP OWNED BY founder; DROP ROLE founder",
    ] {
        admin.run(fate);
        create(&mut admin, "t", 5000);
        admin.run("SELECT cardest_configure('t', 9000); SELECT cardest_analyze()");
        assert_in_use(&mut admin, "t");
        admin.run("DROP TABLE t");
        assert_eq!((stored_rows(&mut admin), admin.take_warnings()), (0.0, Vec::new()), "after {fate}");
    }
    assert!(admin.error("SET ROLE heir; TABLE cardest.parts").contains("permission denied"));
}

#[test]
fn refreshing_every_materialized_view_loses_nothing() {
    let (database, mut owner) = analyzed();
    let mut admin = database.connect();
    let before = stored_rows(&mut admin);
    for name in admin.rows("SELECT schemaname || '.' || matviewname FROM pg_matviews").concat() {
        admin.run(&format!("REFRESH MATERIALIZED VIEW {name}"));
    }
    assert_eq!(stored_rows(&mut admin), before);
    assert_in_use(&mut owner, "t");
}
