//! Partitioned and inherited tables.

mod upkeep;

use pg_test::{Database, Session};
use upkeep::*;

fn analyzed(sample_rows: u32) -> Session {
    let mut session = Database::new().connect();
    create_partitioned(&mut session, 3, 20_000);
    session.run(&format!("SET cardest.sample_rows = {sample_rows}; SELECT cardest_analyze()"));
    session
}

#[test]
fn whole_leaves_make_a_whole_parent() {
    let mut session = analyzed(60_000);
    assert_eq!(
        session.text("SELECT total_rows, sampled_rows FROM cardest_tables WHERE relation = 'p'::regclass"),
        "60000|60000"
    );
    for query in [correlated("p"), correlated("p1"), correlated("p") + " AND id >= 30000"] {
        session.assert_estimate_near(&query, 1.01);
    }
}

#[test]
fn leaves_share_the_rows_of_the_parent() {
    let mut session = analyzed(9000);
    let sampled = |filter| {
        format!("SELECT sum(sampled_rows)::int FROM cardest_tables WHERE relation {filter} 'p'::regclass")
    };
    for rows in [session.value::<i32>(&sampled("=")), session.value(&sampled("<>"))] {
        assert!((8000..=9000).contains(&rows), "{rows} rows");
    }
    assert_in_use(&mut session, "p");
    assert_in_use(&mut session, "p2");
    session.run("SET cardest.method = cse");
    assert_in_use(&mut session, "p");
}

#[test]
fn joins_have_the_keys_of_the_parent_whatever_the_column_numbers() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE shops (id int PRIMARY KEY, is_large boolean);
         INSERT INTO shops SELECT i, i < 5 FROM generate_series(0, 1999) i;
         CREATE TABLE sales (day int, shop int REFERENCES shops, note text) PARTITION BY RANGE (day);
         CREATE TABLE early (gone int, note text, shop int, day int);
         ALTER TABLE early DROP gone;
         ALTER TABLE sales ATTACH PARTITION early FOR VALUES FROM (0) TO (50);
         CREATE TABLE late PARTITION OF sales FOR VALUES FROM (50) TO (100) PARTITION BY HASH (shop);
         CREATE TABLE late0 PARTITION OF late FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE late1 PARTITION OF late FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         CREATE TABLE empty PARTITION OF sales DEFAULT;
         INSERT INTO sales SELECT i % 100, CASE WHEN i % 3 > 0 THEN i % 5 ELSE i % 1999 END, 'n' || i % 7
         FROM generate_series(1, 40000) i;
         ANALYZE",
    );
    let join = "SELECT * FROM sales JOIN shops ON shop = id WHERE is_large";
    assert!(session.count(join) > 100.0 * session.stock_estimate(join));
    for sample_rows in [50_000, 4000] {
        session.run(&format!("SET cardest.sample_rows = {sample_rows}"));
        // The second analysis merges from what the first one stored.
        for _ in 0..2 {
            session.run("SELECT cardest_analyze()");
            session.assert_estimate_near(join, 1.1);
            session.assert_estimate_near(&format!("{join} AND day < 50 AND note = 'n3'"), 1.4);
            session.assert_estimate_near(&join.replace("sales", "early"), 1.1);
        }
    }
    assert_eq!(session.text("SELECT a, b, covered FROM cardest_joins"), "sales|shops|t");
    session.run("SET cardest.method = bucket_sketch");
    session.assert_estimate_near("SELECT * FROM sales JOIN shops ON shop = id WHERE day >= 25", 1.5);
}

#[test]
fn partitionwise_joins_are_estimated() {
    let mut session = analyzed(60_000);
    session.run("SET enable_partitionwise_join = on");
    session.assert_estimate_near("SELECT * FROM p x JOIN p y USING (id) WHERE x.a = 7 AND y.b = 7", 1.1);
}

#[test]
fn only_changed_partitions_are_read_again() {
    let mut session = analyzed(9000);
    session.run("UPDATE p SET b = 8 WHERE id >= 40000 AND a = 7");
    assert_eq!(
        statuses(&mut session, "cardest_analyze('p')"),
        "p: sampled, p0: unchanged, p1: unchanged, p2: sampled"
    );
    assert_in_use(&mut session, "p");
    session.run("DELETE FROM p WHERE id = 1");
    assert_eq!(
        statuses(&mut session, "cardest_analyze('p1')"),
        "p: sampled, p0: unchanged, p1: sampled, p2: unchanged"
    );
    session.run("SET cardest.sample_rows = 12000");
    assert_eq!(
        statuses(&mut session, "cardest_analyze('p')"),
        "p: sampled, p0: sampled, p1: sampled, p2: sampled"
    );
}

#[test]
fn an_attached_partition_is_covered_by_the_next_refresh() {
    let mut session = analyzed(9000);
    session.run(&format!("CREATE TABLE p3 (LIKE p); {}", fill("p3", 60_000..80_000)));
    session.run("ALTER TABLE p ATTACH PARTITION p3 FOR VALUES FROM (60000) TO (80000)");
    assert_eq!(status(&mut session, "p"), "in use for 3 of 4 partitions");
    assert_eq!(statuses(&mut session, "cardest_refresh()"), "p: sampled, p3: sampled");
    assert_eq!(status(&mut session, "p"), "in use");
    assert_in_use(&mut session, "p");
}

#[test]
fn a_partition_that_leaves_takes_its_rows_out_of_the_parent() {
    for removal in [
        "DROP TABLE p0",
        "ALTER TABLE p DETACH PARTITION p0",
        "ALTER TABLE p DETACH PARTITION p0 CONCURRENTLY",
    ] {
        let mut session = analyzed(9000);
        session.run(removal);
        assert_eq!(
            session.count("SELECT FROM cardest.parts WHERE relid = 'p'::regclass"),
            0.0,
            "after {removal}"
        );
        assert_eq!(status(&mut session, "p"), "stale: a partition was removed");
        assert_in_use(&mut session, "p");
        session.run("RESET cardest.sample_rows");
        assert_eq!(statuses(&mut session, "cardest_refresh()"), "p: sampled");
        assert_in_use(&mut session, "p");
        assert!(session.take_warnings().is_empty());
    }
}

#[test]
fn a_truncated_partition_is_left_out() {
    let mut session = analyzed(60_000);
    session.run("TRUNCATE p1");
    assert_eq!(status(&mut session, "p"), "in use for 2 of 3 partitions");
    assert_in_use(&mut session, "p");
}

#[test]
fn dropping_a_column_or_forgetting_reaches_every_partition() {
    let mut session = analyzed(9000);
    session.run("ALTER TABLE p DROP b");
    assert_eq!(session.count("SELECT FROM cardest.parts WHERE 3 = ANY (columns)"), 0.0);
    session.run("SELECT cardest_forget('p1')");
    assert_eq!(
        session.count("SELECT FROM cardest.parts WHERE relid IN ('p'::regclass, 'p1'::regclass)"),
        0.0
    );
    session.run("SELECT cardest_forget('p')");
    assert_eq!(stored_rows(&mut session), 0.0);
}

#[test]
fn a_table_without_partitions_or_rows_is_analyzed() {
    let mut session = Database::new().connect();
    session.run("CREATE TABLE p (id int PRIMARY KEY) PARTITION BY RANGE (id)");
    assert_eq!(statuses(&mut session, "cardest_analyze()"), "p: kept whole");
    session.run("CREATE TABLE p0 PARTITION OF p DEFAULT");
    assert_eq!(statuses(&mut session, "cardest_refresh()"), "p: kept whole, p0: kept whole");
    assert_eq!(session.count("SELECT cardest_refresh()"), 0.0);
}

#[test]
fn a_thousand_partitions_stay_small() {
    let mut session = Database::new().connect();
    session.run("SET default_statistics_target = 10");
    create_partitioned(&mut session, 1000, 300);
    session.run("SELECT cardest_add_join('p', '{id}', 'p', '{a}'); SELECT cardest_configure('p', 20000)");
    session.run("SELECT cardest_analyze()");
    let (rows, bytes) = ("sum(sampled_rows) <= 2 * 20000", "sum(stored_bytes) < 6e6");
    assert_eq!(session.text(&format!("SELECT count(*), {rows}, {bytes} FROM cardest_tables")), "1001|t|t");
    session.assert_estimate_near("SELECT * FROM p WHERE a < 10 AND b < 10", 1.2);
    session.run("UPDATE p SET a = a WHERE id < 300");
    assert_eq!(statuses(&mut session, "cardest_refresh()"), "p0: sampled");
}

#[test]
fn a_refresh_of_few_among_many_leaves_leaves_the_merge_until_more_have_changed() {
    let mut session = Database::new().connect();
    create_partitioned(&mut session, 200, 500);
    session.run("SELECT cardest_analyze()");
    let change = |leaves: u32| {
        format!("UPDATE p SET a = 77, b = 77 WHERE id < {leaves} * 500 AND id % 2 = 0 AND a <> 77")
    };
    session.run(&change(1));
    assert_eq!(statuses(&mut session, "cardest_refresh()"), "p0: kept whole");
    assert_eq!(session.count("SELECT cardest_refresh()"), 0.0);
    session.assert_estimate_near("SELECT FROM p WHERE a = 77 AND b = 77 AND id < 2000", 1.1);
    assert_in_use(&mut session, "p");

    session.run(&change(9));
    assert!(statuses(&mut session, "cardest_refresh()").starts_with("p: kept whole, p1: kept whole"));
    session.assert_estimate_near("SELECT FROM p WHERE a = 77 AND b = 77", 1.1);
    for (command, leaf) in [("TRUNCATE p9", "p9"), ("CREATE TABLE rest PARTITION OF p DEFAULT", "rest")] {
        session.run(command);
        assert_eq!(statuses(&mut session, "cardest_refresh()"), format!("p: kept whole, {leaf}: kept whole"));
    }
}

#[test]
fn a_refresh_opens_only_the_leaves_that_something_has_happened_to() {
    let database = Database::new();
    let mut session = database.connect();
    create_partitioned(&mut session, 200, 500);
    report_changes(&mut session);
    session.run("SELECT cardest_analyze()");
    let refresh = || {
        let mut session = database.connect();
        session.run("BEGIN");
        let refreshed = statuses(&mut session, "cardest_refresh()");
        let reads: i64 = session.value("SELECT pg_stat_get_xact_numscans('cardest.parts_pkey'::regclass)");
        session.run("COMMIT");
        assert!(reads < 100, "{reads} reads of stored parts");
        refreshed
    };
    session.run("UPDATE p3 SET a = 77 WHERE id % 2 = 0");
    report_changes(&mut session);
    assert_eq!(refresh(), "p3: kept whole");

    // An open transaction reports no counts, so only the size of the file tells of these rows.
    session.run("BEGIN; INSERT INTO p4 TABLE p4; COMMIT AND CHAIN");
    assert_eq!(refresh(), "p4: kept whole");
    session.run("COMMIT; CREATE INDEX ON p5 ((a + b))");
    assert_eq!(refresh(), "p5: kept whole");

    session.run(&tampering("DELETE FROM cardest.parts WHERE relid = 'p6'::regclass AND sort = 1"));
    database.connect_with("postgres", "-c cardest.effort=10").estimate(&correlated("p6"));
    assert_eq!(refresh(), "p6: kept whole");
}

#[test]
fn ddl_on_another_table_looks_at_no_partition() {
    let mut session = analyzed(9000);
    session.run("CREATE TABLE other (a int); BEGIN");
    let reads = "SELECT pg_stat_get_xact_numscans('pg_inherits'::regclass)
                      + pg_stat_get_xact_numscans('pg_inherits_parent_index'::regclass)";
    let mut reads_of = |table: &str| {
        let before: i64 = session.value(reads);
        session.run(&format!("ALTER TABLE {table} ALTER a SET DEFAULT 1"));
        session.value::<i64>(reads) - before
    };
    // The first command plans the trigger's queries.
    reads_of("other");
    assert_eq!(reads_of("other"), 0);
    assert!(reads_of("p") > 0);
}

#[test]
fn naming_a_parent_analyzes_its_inheritance_children() {
    let mut session = Database::new().connect();
    create(&mut session, "t", 5000);
    session.run(&format!("CREATE TABLE child (c int) INHERITS (t); {}; ANALYZE", fill("child", 0..20_000)));
    assert_eq!(statuses(&mut session, "cardest_analyze('t')"), "child: kept whole, t: kept whole");
    assert_in_use(&mut session, "t");
    assert_in_use(&mut session, "ONLY t");
}
