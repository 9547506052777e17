//! The stored format: damaged and unknown blobs are ignored, and released ones stay readable.

mod upkeep;

use pg_test::{Cluster, Database, Session};
use upkeep::*;

#[test]
fn a_damaged_or_unknown_blob_means_stock_estimates_and_one_warning() {
    let database = Database::new();
    let mut admin = database.connect();
    create(&mut admin, "t", 20_000);
    let flipped = |blob| format!("{blob} = set_byte({blob}, 20, get_byte({blob}, 20) # 1)");
    let damages = [
        (format!("UPDATE cardest.synopses SET {}", flipped("descriptor")), "checksum does not match"),
        ("UPDATE cardest.synopses SET descriptor = set_byte(descriptor, 2, 9)".into(), "format version 9"),
        ("UPDATE cardest.synopses SET descriptor = ''::bytea".into(), "malformed"),
        (format!("UPDATE cardest.parts SET {} WHERE sort = 0", flipped("data")), "checksum does not match"),
        (format!("UPDATE cardest.parts SET {} WHERE sort = 1", flipped("data")), "checksum does not match"),
        ("UPDATE cardest.parts SET data = (SELECT descriptor FROM cardest.synopses)".into(), "malformed"),
        ("DELETE FROM cardest.parts WHERE sort = 1".into(), "missing"),
    ];
    for (damage, reason) in damages {
        admin.run("SELECT cardest_analyze()");
        assert_in_use(&mut admin, "t");
        admin.run(&tampering(&damage));
        let mut session = database.connect();
        for _ in 0..3 {
            assert_unused(&mut session, "t");
            session.run("GRANT SELECT ON t TO PUBLIC");
        }
        let warnings = session.take_warnings();
        assert!(matches!(&warnings[..], [only] if only.contains(reason)), "after {damage}: {warnings:?}");
        assert!(status(&mut session, "t").starts_with("damaged"), "after {damage}");
        assert_eq!(statuses(&mut database.connect(), "cardest_refresh()"), "t: kept whole", "after {damage}");
        assert_in_use(&mut session, "t");
    }
}

#[test]
fn a_damaged_partition_is_read_again() {
    let database = Database::new();
    let mut admin = database.connect();
    create_partitioned(&mut admin, 2, 5000);
    admin.run("SELECT cardest_analyze()");
    admin.run(&tampering(
        "UPDATE cardest.parts SET data = ''::bytea WHERE relid = 'p1'::regclass AND sort = 1",
    ));
    report_changes(&mut admin);
    let reported = statuses(&mut database.connect(), "cardest_analyze()");
    assert_eq!(reported, "p: kept whole, p0: unchanged, p1: kept whole");
}

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures");

fn with_fixture_tables() -> Session {
    let mut session = Cluster::start(&[]).database("postgres").connect();
    session.run(include_str!("../fixtures/tables.sql"));
    session.run("CREATE EXTENSION cardest VERSION '0.1.0'; SELECT cardest_add_join('sales', '{code}', 'shops', '{code}')");
    session
}

#[test]
fn synopses_of_format_1_are_read() {
    let mut session = with_fixture_tables();
    session.run(&std::fs::read_to_string(format!("{FIXTURES}/format-1.sql")).unwrap());
    session.run("ALTER EXTENSION cardest UPDATE");
    assert_eq!(session.count("SELECT FROM cardest_tables WHERE status = 'in use'"), 5.0);
    assert_in_use(&mut session, "visits");
    assert_in_use(&mut session, "late");
    let filter = "code = 'c1' AND price = 1.50 AND weight < 0.3 AND sold = '2020-01-02' AND region = 'r0'";
    let join = |key| format!("SELECT * FROM sales JOIN shops USING ({key}) WHERE shops.region = 'r0'");
    // A new synopsis joins an old one only if keys still hash as they did.
    for partner in ["SELECT", "SELECT cardest_analyze('shops')"] {
        session.run(partner);
        for method in ["sample", "cse"] {
            session.run(&format!("SET cardest.method = {method}"));
            for query in [format!("SELECT * FROM sales WHERE {filter}"), join("shop_id"), join("code")] {
                session.assert_estimate_near(&query, 1.2);
            }
        }
    }
    assert_eq!(session.take_warnings(), [""; 0]);
}

#[test]
#[ignore = "run it once for each new format, before its release"]
fn write_the_fixture_of_the_current_format() {
    let mut session = with_fixture_tables();
    session.run("SELECT cardest_configure('sales', 500); SELECT cardest_analyze()");
    let format = session.text("SELECT DISTINCT get_byte(descriptor, 2) FROM cardest.synopses");
    let inserts = session.text(
        "SELECT format('INSERT INTO cardest.synopses VALUES (%s, %L, now(), %s, %L);',
                       relid, descriptor, stored_bytes, partitions) FROM cardest.synopses
         UNION ALL
         SELECT format('INSERT INTO cardest.parts VALUES (%s, %s, %s, %L, %L);', relid, sort, number, data, columns)
         FROM cardest.parts",
    );
    let heading =
        format!("-- The synopses of tables.sql in format {format}. Once released, this file never changes.");
    std::fs::write(format!("{FIXTURES}/format-{format}.sql"), format!("{heading}\n{inserts}\n")).unwrap();
}
