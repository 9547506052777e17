//! A dump carries declared joins, options and exclusions, and no sampled data.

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
         CREATE SCHEMA private; SELECT cardest_exclude_schema('private'), cardest_adopt('private', false), cardest_exclude('\"Odd one\".t', '{{b}}');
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
    assert_eq!(session.text("TABLE cardest_exclusions"), "private|NULL|NULL\n\"Odd one\"|\"Odd one\".t|b");
    assert_eq!(session.text("TABLE cardest_adoptions"), "private|f");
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
    assert!(
        output_of(source.tool("pg_dump").arg("--username=backup"))
            .contains("public.p\t\\N\t\\N\t\\N\t4000\t0.5")
    );
}

/// Dumps `source`, and restores that in one transaction into a new database of `role`'s that has the extension.
fn copy_as(role: &str, source: &Database, name: &str, options: &[&str]) -> Database {
    let (target, file) = (
        source.cluster.create_database(name, &format!("OWNER {role}")),
        source.cluster.directory().join(name),
    );
    target.connect().run("CREATE EXTENSION cardest");
    output_of(source.tool("pg_dump").args(["--format=custom", "--file"]).arg(&file).args(options));
    let restoring =
        ["--single-transaction", "--no-comments", "--no-owner", "--username", role, "--dbname", name];
    output_of(target.tool("pg_restore").args(restoring).arg(&file));
    target
}

#[test]
fn the_owner_of_a_database_restores_its_dump() {
    let source = source();
    source.connect().run("CREATE ROLE app LOGIN");
    assert_restored(&copy_as("app", &source, "whole", &[]));
    let partial = copy_as("app", &source, "partial", &["--exclude-schema=\"Odd one\""]);
    assert_eq!(
        partial.connect().text("SELECT kind FROM cardest.declarations() ORDER BY 1"),
        "excluded schema\nignored schema\noptions"
    );
}

#[test]
fn a_dump_of_the_first_release_restores() {
    let source = pg_test::Cluster::start(&[]).database("postgres");
    let mut session = source.connect();
    create(&mut session, "t", 100);
    session.run(
        "CREATE ROLE app LOGIN; CREATE EXTENSION cardest VERSION '0.1.0';
         SELECT cardest_add_join('t', '{a}', 't', '{b}'), cardest_configure('t', 50)",
    );
    let mut copy = copy_as("app", &source, "copy", &[]).connect();
    assert_eq!(copy.text("TABLE cardest.options"), "t|50|NULL");
    assert_eq!(copy.text("TABLE cardest_joins"), "t|{a}|t|{b}|declared|f");
}

#[test]
fn a_dump_keeps_the_exclusions_of_a_published_database_and_with_disabled_triggers() {
    let source = source();
    source.connect().run("CREATE PUBLICATION everything FOR ALL TABLES");
    let (target, file) =
        (source.cluster.create_database("copy", ""), source.cluster.directory().join("dump"));
    output_of(source.tool("pg_dump").args(["--format=custom", "--file"]).arg(&file));
    for options in [&["--schema-only"][..], &["--data-only", "--disable-triggers"]] {
        output_of(
            target.tool("pg_restore").args(["--dbname=copy", "--exit-on-error"]).args(options).arg(&file),
        );
    }
    target.connect().run("SELECT cardest_refresh()");
    assert_restored(&target);
}
