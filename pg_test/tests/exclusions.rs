//! What is excluded is in no synopsis, from that moment on.

mod upkeep;

use pg_test::{Database, Session};
use upkeep::*;

fn analyzed() -> Session {
    let mut session = Database::new().connect();
    create(&mut session, "t", 20_000);
    create_partitioned(&mut session, 2, 5000);
    session.run("CREATE INDEX ON t ((b + 1)); CREATE INDEX ON t (b); SELECT cardest_analyze()");
    session
}

/// The tables of which a part derives from the column `b`.
fn holders(session: &mut Session) -> String {
    session.text("SELECT coalesce(string_agg(DISTINCT relid::regclass::text, ' '), '') FROM cardest.parts WHERE 3 = ANY (columns)")
}

#[test]
fn an_excluded_table_is_not_stored_nor_sampled_while_planning() {
    let mut session = analyzed();
    session.run("SELECT cardest_exclude('t')");
    assert_eq!(holders(&mut session), "p p0 p1");
    assert!(statuses(&mut session, "cardest_analyze('t')").starts_with("t: skipped: it is excluded"));
    session.run(&format!("SELECT cardest_analyze(); SET cardest.effort = 10; {}", fill("t", 0..60_000)));
    assert_eq!(holders(&mut session), "p p0 p1");
    assert_unused(&mut session, "t");
    session.run("SELECT cardest_include('t')");
    assert_in_use(&mut session, "t");
    assert_eq!(statuses(&mut session, "cardest_analyze('t')"), "t: kept whole");
}

#[test]
fn an_excluded_column_goes_at_once_and_the_others_come_back() {
    for (exclude, include) in [
        ("SELECT cardest_exclude('{}', '{b}')", "SELECT cardest_include('{}', '{b}')"),
        ("ALTER TABLE {} ALTER b SET STATISTICS 0", "ALTER TABLE {} ALTER b SET STATISTICS -1"),
    ] {
        let mut session = analyzed();
        ["t", "p"].into_iter().for_each(|table| session.run(&exclude.replace("{}", table)));
        assert_eq!(holders(&mut session), "", "after {exclude}");
        assert_eq!(status(&mut session, "t"), "stale: a column was excluded");
        assert_eq!(session.count("SELECT cardest_refresh()"), 4.0);
        assert_eq!((holders(&mut session), session.count("SELECT cardest_refresh()")), (String::new(), 0.0));
        session.assert_estimate_near("SELECT FROM t WHERE a = 7 AND id % 50 = 7", 1.2);

        ["t", "p"].into_iter().for_each(|table| session.run(&include.replace("{}", table)));
        session.run("SELECT cardest_refresh()");
        assert_eq!(holders(&mut session), "p p0 p1 t", "after {include}");
        assert_eq!(session.take_warnings(), [""; 0]);
    }
}

#[test]
fn a_partition_takes_its_rows_out_of_the_merged_synopsis() {
    let mut session = analyzed();
    session.run("SELECT cardest_exclude('p1'); SELECT cardest_analyze()");
    assert_eq!(holders(&mut session), "p0 t");
    session.run("SELECT cardest_include('p1'), cardest_exclude('p1', '{b}'); SELECT cardest_analyze()");
    assert_eq!((holders(&mut session), status(&mut session, "p")), ("t".into(), "in use".into()));
}

#[test]
fn a_schema_covers_later_tables_and_a_parent_its_heirs() {
    let mut session = analyzed();
    session
        .run("CREATE SCHEMA vault; SELECT cardest_exclude_schema('vault'); ALTER TABLE t SET SCHEMA vault");
    assert_eq!(holders(&mut session), "p p0 p1");
    create(&mut session, "vault.later", 100);
    session.run("CREATE TABLE heir () INHERITS (vault.later); SELECT cardest_analyze()");
    assert_eq!(holders(&mut session), "p p0 p1");
    session.run("SELECT cardest_exclude_schema('public')");
    assert_eq!(holders(&mut session), "");
    session.run("SELECT cardest_include_schema('public'), cardest_exclude('heir', '{a}'), cardest_exclude('p', '{b}')");
    session.run("ALTER TABLE p DROP b; DROP SCHEMA vault CASCADE");
    assert_eq!(session.count("TABLE cardest.stored_exclusions"), 0.0);
}

#[test]
fn forgetting_covers_heirs_at_any_depth() {
    let mut session = analyzed();
    session.run(
        "CREATE TABLE heir () INHERITS (t); CREATE TABLE last () INHERITS (heir); SELECT cardest_analyze()",
    );
    assert_eq!(holders(&mut session), "heir last p p0 p1 t");
    session.run("SELECT cardest_forget('t', 'p')");
    assert_eq!(holders(&mut session), "");
}

#[test]
fn bad_exclusions_are_refused() {
    let mut session = analyzed();
    session.run("CREATE VIEW v AS SELECT; CREATE TEMP TABLE own (); CREATE ROLE guest");
    for (call, reason) in [
        ("exclude(NULL)", "must not be null"),
        ("exclude('t', '{a, x}')", "column \"x\" of t does not exist"),
        ("exclude('t', '{}')", "the list of columns is empty"),
        ("exclude('v')", "it is not a table"),
        ("exclude('own')", "temporary table"),
        ("include('t')", "there is no such exclusion"),
        ("include_schema('public')", "there is no such exclusion"),
        ("exclude_schema(7)", "schema with OID 7 does not exist"),
    ] {
        let error = session.error(&format!("SELECT cardest_{call}"));
        assert!(error.contains(reason), "{error}");
    }
    assert!(
        session
            .error("SET ROLE guest; SELECT cardest_exclude_schema('public')")
            .contains("must be owner of schema public")
    );
    assert_eq!(session.count("TABLE cardest_exclusions"), 0.0);
}
