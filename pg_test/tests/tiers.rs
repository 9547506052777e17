//! Planning spends what a query can repay.

mod upkeep;

use pg_test::{Database, Session};

/// Customer 7 has a tenth of the orders, and every other one has a few. Both tables are sampled.
fn shop() -> (Database, Session) {
    let database = Database::new();
    let mut session = database.connect();
    session.run(
        "CREATE TABLE customers AS SELECT i AS id, i % 20 AS region, i % 20 AS zone FROM generate_series(1, 40000) i;
         CREATE TABLE orders AS
         SELECT i AS id, CASE WHEN i % 10 = 0 THEN 7 ELSE 1 + i % 39989 END AS customer_id, i % 100 AS shelf
         FROM generate_series(1, 200000) i;
         ALTER TABLE customers ADD PRIMARY KEY (id);
         ALTER TABLE orders ADD PRIMARY KEY (id), ADD FOREIGN KEY (customer_id) REFERENCES customers;
         CREATE INDEX ON orders (customer_id);
         SELECT pg_stat_force_next_flush()",
    );
    session.run("ANALYZE; SET cardest.sample_rows = 8000; SELECT cardest_analyze()");
    (database, session)
}

fn orders_of(customers: &str) -> String {
    format!("SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id WHERE {customers}")
}

/// The highest tier of the plan's nodes, and their steps together.
fn spent(session: &mut Session, query: &str) -> (i32, i64) {
    let sql = format!("SELECT max(tier), sum(steps)::bigint FROM cardest_explain($q${query}$q$)");
    let row = session.query(&sql).remove(0);
    (row.get(0), row.get(1))
}

#[test]
fn a_lookup_stops_at_the_keys_and_a_heavy_key_does_not() {
    let (_database, mut session) = shop();
    for cheap in ["c.id = 12", "c.id IN (12, 13, 14)", "o.id = 70", "o.id BETWEEN 100 AND 104"] {
        assert_eq!(spent(&mut session, &orders_of(cheap)), (1, 0), "{cheap}");
    }
    for heavy in ["c.id = 7", "c.id IN (12, 7)"] {
        assert!(spent(&mut session, &orders_of(heavy)).0 > 1, "{heavy}");
        session.assert_estimate_near(&orders_of(heavy), 1.5);
    }
}

#[test]
fn a_lookup_by_an_expression_of_another_table_is_cheap() {
    let (_database, mut session) = shop();
    let query = "SELECT * FROM orders o JOIN orders next ON next.id = o.id + 1 WHERE o.id = 70";
    assert_eq!(spent(&mut session, query), (1, 0));
}

#[test]
fn a_rare_element_is_cheap_however_it_is_asked_for() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE routes AS SELECT i AS id, ARRAY[2 * i, 2 * i + 1] AS stops FROM generate_series(1, 300000) i;
         CREATE INDEX ON routes USING gin (stops); CREATE INDEX ON routes (id);
         ANALYZE routes; SELECT cardest_analyze()",
    );
    for filter in ["stops @> '{70}'", "'{70}' <@ stops", "stops && '{70}' AND id > 5"] {
        let query = format!("SELECT * FROM routes WHERE {filter}");
        assert_eq!(spent(&mut session, &query), (1, 0), "{filter}");
        session.assert_estimate_near(&query, 1.1);
    }
}

#[test]
fn few_rows_on_a_nullable_side_do_not_make_a_query_cheap() {
    let (_database, mut session) = shop();
    for (query, tier) in [
        ("customers c JOIN orders o ON o.customer_id = c.id AND o.id = 70", 1),
        ("orders o LEFT JOIN customers c ON o.customer_id = c.id WHERE o.id = 70", 1),
        ("customers c LEFT JOIN orders o ON o.customer_id = c.id AND o.id = 70", 2),
        (
            "customers c JOIN orders o ON o.customer_id = c.id LEFT JOIN orders p ON p.id = 70 AND p.shelf = o.id WHERE c.id = 7",
            2,
        ),
        ("customers c FULL JOIN (SELECT * FROM orders WHERE id = 70) o ON o.customer_id = c.id", 2),
        ("customers c WHERE NOT EXISTS (SELECT FROM orders o WHERE o.customer_id = c.id AND o.id = 70)", 2),
    ] {
        assert_eq!(spent(&mut session, &format!("SELECT * FROM {query}")).0.min(2), tier, "{query}");
    }
}

#[test]
fn a_lookup_reads_no_sample() {
    let (database, mut session) = shop();
    session.run(&upkeep::tampering("UPDATE cardest.parts SET data = ''::bytea WHERE sort IN (0, 1)"));
    let mut fresh = database.connect();
    fresh.estimate(&orders_of("c.id = 12"));
    assert_eq!(fresh.take_warnings(), [""; 0]);
    fresh.estimate(&orders_of("c.region = 3"));
    assert!(!fresh.take_warnings().is_empty(), "the damage must show once a sample is read");
}

#[test]
fn a_page_in_the_order_of_an_index_is_cheap_only_if_its_rows_come_soon() {
    let (database, mut session) = shop();
    let page = |filter| format!("{} ORDER BY o.id DESC LIMIT 10", orders_of(filter));
    assert_eq!(spent(&mut session, &page("o.shelf < 50 OR o.shelf > 70")), (1, 0));
    assert!(spent(&mut session, &page("o.shelf + o.id < 300")).0 > 1);
    for (filter, is_tried) in
        [("o.shelf < 60", false), ("o.shelf < 20", true), ("o.shelf < 60 AND o.customer_id > 99", true)]
    {
        let mut fresh = database.connect();
        fresh.run(&format!("SET enable_mergejoin = off; BEGIN; EXPLAIN {}", page(filter)));
        assert_eq!(
            fresh.text("SELECT pg_stat_get_xact_tuples_returned('orders_pkey'::regclass) > 4") == "t",
            is_tried,
            "{filter}"
        );
    }
}

#[test]
fn effort_scales_the_work_and_at_ten_reaches_cheap_queries() {
    let (_database, mut session) = shop();
    let costly = orders_of("c.region = 3 AND c.zone = 3 AND o.shelf < 30");
    let steps = [0.1, 1.0, 10.0].map(|effort| {
        session.run(&format!("SET cardest.effort = {effort}"));
        spent(&mut session, &costly).1
    });
    assert!(0 < steps[0] && steps[0] < steps[1] && steps[1] < steps[2], "{steps:?}");
    assert_eq!(spent(&mut session, &orders_of("c.id = 12")).0, 3);
    session.assert_estimate_near(&orders_of("c.id = 12"), 1.0);
}

#[test]
fn remembered_counts_are_those_that_a_new_connection_makes() {
    let (database, mut session) = shop();
    let queries = [
        orders_of("c.region = 3 AND c.zone = 3"),
        orders_of("c.region = 3 AND c.zone = 3 AND o.shelf < 30"),
        orders_of("c.region = 3 AND c.zone = 4"),
        "SELECT FROM orders p JOIN orders o USING (customer_id) JOIN customers c ON c.id = customer_id
         WHERE c.region = 3 AND c.zone = 3 AND o.shelf < 30"
            .into(),
        "SELECT FROM customers c LEFT JOIN orders o ON o.customer_id = c.id AND o.shelf < 30 WHERE c.region = 3".into(),
        orders_of("c.region % 2 = 1 AND o.shelf * 2 < 30"),
        orders_of("c.region % 3 = 1 AND o.shelf * 2 < 30"),
        orders_of("c.region % 3 = 1 AND c.zone < 4 AND o.shelf + c.zone < 30"),
        orders_of("c.region % 3 = 1 AND c.zone < 4 AND o.shelf + c.region < 30"),
        orders_of("c.region < 5 GROUP BY o.shelf / 2").replace("SELECT *", "SELECT"),
        orders_of("c.region < 5 GROUP BY o.shelf / 3").replace("SELECT *", "SELECT"),
    ];
    let explain = |session: &mut Session, query: &str| {
        session.text(&format!("TABLE cardest_explain($q${query}$q$)").replace("TABLE", "SELECT * FROM"))
    };
    for query in queries.iter().chain(queries.iter().rev()) {
        assert_eq!(explain(&mut session, query), explain(&mut database.connect(), query), "{query}");
    }
    session.run("UPDATE customers SET zone = 4 WHERE region = 3; SELECT cardest_analyze()");
    session.assert_estimate_near(&queries[2], 1.3);
}

#[test]
fn an_expression_that_depends_on_a_setting_is_not_remembered() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE t AS SELECT timestamptz '2024-01-01 00:00+00' + i * interval '10 s' AS at FROM generate_series(0, 8639) i;
         ANALYZE t; SELECT cardest_analyze(); SET cardest.effort = 10",
    );
    for zone in ["UTC", "UTC+12", "UTC-18"] {
        session.run(&format!("SET TimeZone = '{zone}'"));
        session.assert_estimate_near("SELECT FROM t WHERE at::date = '2024-01-01'", 1.1);
    }
}

/// Both tables are too large to keep whole. Owner 7 has a tenth of the items, 150 have 140 each, and the others a few.
fn large_shop() -> (Database, Session) {
    let database = Database::new();
    let mut session = database.connect();
    session.run(
        "CREATE TABLE owners AS SELECT i AS id FROM generate_series(1, 410000) i;
         CREATE TABLE items AS
         SELECT i AS id, i % 10 AS kind,
                CASE WHEN i % 10 = 0 THEN 7 WHEN i % 20 = 1 THEN 1000 + i / 20 % 150 ELSE 1 + i % 119989 END AS owner_id
         FROM generate_series(1, 420000) i;
         ALTER TABLE owners ADD PRIMARY KEY (id);
         CREATE INDEX ON items (owner_id);
         SELECT pg_stat_force_next_flush()",
    );
    session.run("ANALYZE; SET cardest.sample_rows = 8000; SELECT cardest_analyze()");
    (database, session)
}

#[test]
fn a_lookup_in_large_tables_opens_no_synopsis_and_still_notices_a_new_heavy_key() {
    const READS: &str = "SELECT pg_stat_get_xact_numscans('cardest.synopses_pkey'::regclass) > 0,
                                pg_stat_get_xact_numscans('items_owner_id_idx'::regclass) > 0";
    let (database, mut session) = large_shop();
    let items_of =
        |owners: &str| format!("SELECT * FROM owners o JOIN items i ON i.owner_id = o.id WHERE {owners}");
    let reads = |owners: &str| {
        let mut fresh = database.connect();
        fresh.run(&format!("BEGIN; EXPLAIN {}", items_of(owners)));
        fresh.text(READS)
    };
    assert_eq!(reads("o.id = 12"), "f|f");
    assert_eq!(spent(&mut session, &items_of("o.id = 12")), (1, 0));
    assert!(reads("o.id = 7").starts_with('t'));
    session.assert_estimate_near(&items_of("o.id IN (7, 12)"), 1.5);

    // These changes are seen before they are reported, and after.
    session.run("BEGIN; UPDATE items SET owner_id = 500 WHERE id < 30000 AND kind > 0");
    assert!(spent(&mut session, &items_of("o.id = 500")).0 > 1);
    session.run("COMMIT; SELECT pg_stat_force_next_flush()");
    assert!(spent(&mut database.connect(), &items_of("o.id = 500")).0 > 1);
    assert_eq!(reads("o.id = 40000"), "f|t");
}

#[test]
fn a_key_that_the_statistics_bound_too_loosely_is_counted_once_in_its_index() {
    const READS: &str = "SELECT pg_stat_get_xact_numscans('cardest.synopses_pkey'::regclass) > 0,
                                pg_stat_get_xact_numscans('items_owner_id_idx'::regclass)";
    let (database, mut session) = large_shop();
    session.run(
        "CREATE TABLE notes AS SELECT i % 4200 AS item_id FROM generate_series(1, 420000) i;
         CREATE INDEX ON notes (item_id); SELECT pg_stat_force_next_flush()",
    );
    session.run("ANALYZE notes; SELECT cardest_analyze('notes')");
    let notes_of = |owner: u32| {
        format!("SELECT * FROM items i JOIN notes n ON n.item_id = i.id WHERE owner_id = {owner}")
    };
    let mut fresh = database.connect();
    fresh.run(&format!("BEGIN; EXPLAIN {}", notes_of(12)));
    assert_eq!(fresh.text(READS), "f|1");
    assert_eq!(spent(&mut session, &notes_of(12)), (1, 0));
    assert!(spent(&mut session, &notes_of(7)).0 > 1);
}

#[test]
fn an_equality_narrows_the_indexes_of_partitions_too() {
    let (_database, mut session) = shop();
    session.run(
        "CREATE TABLE notes (order_id int, month int) PARTITION BY LIST (month);
         CREATE TABLE notes_0 PARTITION OF notes FOR VALUES IN (0);
         CREATE TABLE notes_1 PARTITION OF notes FOR VALUES IN (1);
         INSERT INTO notes SELECT i / 2, i % 2 FROM generate_series(1, 200000) i;
         CREATE INDEX ON notes (order_id); ANALYZE notes; SELECT cardest_analyze('notes')",
    );
    let query =
        "SELECT (SELECT count(*) FROM notes WHERE order_id = o.id) FROM orders o WHERE o.customer_id = 12";
    assert_eq!(spent(&mut session, query), (1, 0));
}
