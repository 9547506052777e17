//! A dump carries declared joins and options, and no sampled data.

mod upkeep;

use pg_test::{Database, output_of};
use upkeep::*;

fn source() -> Database {
    let database = Database::new();
    let mut session = database.connect();
    create_partitioned(&mut session, 2, 5000);
    session.run(&format!(
        "CREATE SCHEMA \"Odd one\"; CREATE TABLE \"Odd one\".t (gone int, id int, a int, b int); {};
         CREATE TABLE dropped (x int);
         SELECT cardest_add_join('\"Odd one\".t', '{{id, a}}', 'p', '{{id, b}}'), cardest_add_join('dropped', '{{x}}', 'p', '{{a}}');
         SELECT cardest_configure('p', 4000, 0.5), cardest_configure('dropped', 5);
         SELECT cardest_analyze();
         ALTER TABLE \"Odd one\".t DROP gone; ALTER TABLE \"Odd one\".t RENAME id TO \"Key\";
         ALTER EVENT TRIGGER cardest_after_drop DISABLE; DROP TABLE dropped",
        fill("\"Odd one\".t", 0..1000)
    ));
    database
}

fn assert_restored(database: &Database) {
    let mut session = database.connect();
    assert_eq!(session.text("TABLE cardest.options"), "p|4000|0.5");
    assert_eq!(session.count("TABLE cardest.parts") + session.count("TABLE cardest_tables"), 0.0);
    assert_eq!(session.count("TABLE cardest.declared_joins"), 1.0);
    session.run("SELECT cardest_analyze()");
    assert_eq!(session.text("TABLE cardest_joins"), "\"Odd one\".t|{Key,a}|p|{id,b}|declared|t");
    assert_eq!(statuses(&mut session, "cardest_analyze('p')"), "p: sampled, p0: unchanged, p1: unchanged");
    assert_in_use(&mut session, "p");
}

#[test]
fn a_script_restores_joins_and_options() {
    let source = source();
    let (target, script) =
        (source.cluster.create_database("copy", ""), source.cluster.directory().join("dump.sql"));
    output_of(source.tool("pg_dump").arg("--file").arg(&script));
    output_of(target.tool("psql").args(["-X", "--set=ON_ERROR_STOP=1", "--file"]).arg(&script));
    assert_restored(&target);
}

#[test]
fn a_parallel_restore_does_too_and_can_replace_an_earlier_one() {
    let source = source();
    let (target, folder) =
        (source.cluster.create_database("copy", ""), source.cluster.directory().join("dump"));
    output_of(source.tool("pg_dump").args(["--format=directory", "--jobs=2", "--file"]).arg(&folder));
    for _ in 0..2 {
        let options = ["--dbname=copy", "--jobs=4", "--exit-on-error", "--clean", "--if-exists"];
        output_of(target.tool("pg_restore").args(options).arg(&folder));
        assert_restored(&target);
    }
}

#[test]
fn a_role_that_may_only_read_can_dump() {
    let source = source();
    source.connect().run("CREATE ROLE backup LOGIN IN ROLE pg_read_all_data");
    assert!(output_of(source.tool("pg_dump").arg("--username=backup")).contains("public.p\t4000\t0.5"));
}
