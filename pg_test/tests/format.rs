//! The stored format: damaged and unknown blobs are ignored, and released ones stay readable.

mod upkeep;

use pg_test::Database;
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
        ("UPDATE cardest.synopses SET descriptor = ''".into(), "malformed"),
        (format!("UPDATE cardest.parts SET {} WHERE sort = 0", flipped("data")), "checksum does not match"),
        (format!("UPDATE cardest.parts SET {} WHERE sort = 1", flipped("data")), "checksum does not match"),
        ("UPDATE cardest.parts SET data = (SELECT descriptor FROM cardest.synopses)".into(), "malformed"),
        ("DELETE FROM cardest.parts WHERE sort = 1".into(), "missing"),
    ];
    for (damage, reason) in damages {
        admin.run("SELECT cardest_analyze()");
        assert_in_use(&mut admin, "t");
        admin.run(&damage);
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
    admin.run("SELECT cardest_analyze(); UPDATE cardest.parts SET data = '' WHERE relid = 'p1'::regclass AND sort = 1");
    report_changes(&mut admin);
    let reported = statuses(&mut database.connect(), "cardest_analyze()");
    assert_eq!(reported, "p: kept whole, p0: unchanged, p1: kept whole");
}
