//! Walks over live indexes: what they find, and what they must never do.

use pg_test::{Database, Session, q_error, skip_without};

/// Customer 7777 is too ordinary to be sampled. All 12 of the orders are returns, which are rare.
const SHOP: &str = "
    CREATE TABLE customers AS SELECT i AS id, 'Customer ' || i AS name FROM generate_series(1, 20000) i;
    CREATE TABLE orders AS
    SELECT i AS id, (1 + i % 20000)::bigint AS customer_id, i % 97 = 0 AS is_return, 1 + i % 5 AS pieces
    FROM generate_series(1, 60000) i WHERE 1 + i % 20000 <> 7777;
    INSERT INTO orders SELECT 60000 + i, 7777, true, 1 FROM generate_series(1, 12) i;
    ALTER TABLE customers ADD PRIMARY KEY (id);
    ALTER TABLE orders ADD PRIMARY KEY (id), ADD FOREIGN KEY (customer_id) REFERENCES customers;
    CREATE INDEX by_name ON customers (name);
    CREATE INDEX by_customer ON orders (customer_id)";
const ANALYZE: &str = "ANALYZE; SET cardest.sample_rows = 200; SELECT cardest_analyze()";

fn returns_of(customers: &str) -> String {
    format!(
        "SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id WHERE o.is_return AND {customers}"
    )
}

fn named() -> String {
    returns_of("c.name = 'Customer 7777'")
}

/// Its lookups are too cheap to be probed at the default effort.
fn shop() -> (Database, Session) {
    let database = Database::with_settings(&[("cardest.effort", "10")]);
    let mut session = database.connect();
    session.run(SHOP);
    session.run(ANALYZE);
    (database, session)
}

/// The estimate, if it comes from probes that counted every row.
fn counted(session: &mut Session, query: &str) -> Option<f64> {
    let sql =
        format!("SELECT rows FROM cardest_estimate($q${query}$q$) WHERE method = 'walk' AND high - low <= 1");
    session.query(&sql).first().map(|row| row.get(0))
}

/// The entries that planning `query` reads from an index.
fn entries_read(session: &mut Session, index: &str, query: &str) -> i64 {
    let read = format!("SELECT pg_stat_get_xact_tuples_returned('{index}'::regclass)");
    // Merge joins make PostgreSQL itself read the ends of indexes.
    session.run("SET enable_mergejoin = off");
    let entries = session.counted_while_planning(&read, query);
    session.run("RESET enable_mergejoin");
    entries
}

#[test]
fn a_named_customer_is_looked_up_unless_probes_are_off() {
    let (_database, mut session) = shop();
    assert_eq!(counted(&mut session, &named()), Some(12.0));
    assert_eq!(session.estimate(&named()), 12.0);
    assert_eq!(entries_read(&mut session, "by_customer", &named()), 12);
    for off in ["cardest.effort = 0", "cardest.disabled_methods = 'walk'", "cardest.method = sample"] {
        session.run(&format!("RESET ALL; SET {off}"));
        assert_eq!(entries_read(&mut session, "by_name", &named()), 0, "{off}");
        assert!(session.q_error(&named()) > 3.0, "{off}");
    }
}

#[test]
fn lists_ranges_expressions_and_parameters_are_looked_up() {
    let (_database, mut session) = shop();
    session.run("DROP INDEX by_name; CREATE INDEX ON customers (lower(name) DESC); ANALYZE customers");
    for customers in [
        "lower(c.name) = 'customer 7777'",
        "'customer 7777' = lower(c.name)",
        "lower(c.name) IN ('customer 7777', 'nobody', NULL, 'customer 7777', 'customer 98')",
        "c.id > 7770::bigint AND c.id <= 7780::smallint AND c.id > 7775",
        "lower(c.name) = lower(concat('Customer ', 7777))",
    ] {
        let query = returns_of(customers);
        assert_eq!(counted(&mut session, &query), Some(session.count(&query)), "{customers}");
    }
    session.run(&format!("PREPARE returns (text) AS {}", returns_of("lower(c.name) = $1")));
    assert_eq!(session.estimate("EXECUTE returns ('customer 7777')"), 12.0);
}

#[test]
fn outer_and_anti_joins_are_walked() {
    let (_database, mut session) = shop();
    let few = "c.id BETWEEN 7770 AND 7780";
    let returns = "o.customer_id = c.id AND o.is_return";
    for query in [
        format!("SELECT * FROM customers c LEFT JOIN orders o ON {returns} WHERE {few}"),
        format!(
            "SELECT * FROM customers c WHERE {few} AND NOT EXISTS (SELECT FROM orders o WHERE {returns})"
        ),
    ] {
        assert_eq!(counted(&mut session, &query), Some(session.count(&query)), "{query}");
    }
}

#[test]
fn a_cycle_over_a_sampled_table_is_closed_through_its_index() {
    let mut session = Database::new().connect();
    // Cliques of five, whose vertices look alike to a sample.
    session.run(
        "CREATE TABLE edge AS SELECT 5 * clique + a AS src, 5 * clique + b AS dst
         FROM generate_series(1, 4000) clique, generate_series(0, 4) a, generate_series(0, 4) b WHERE a <> b;
         ALTER TABLE edge ADD PRIMARY KEY (src, dst)",
    );
    session.run(ANALYZE);
    let triangles =
        "SELECT * FROM edge a, edge b, edge c WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src";
    for query in [triangles.to_owned(), format!("{triangles} AND a.src < b.src")] {
        session.assert_estimate_near(&query, 1.5);
        assert_eq!(session.estimate(&query), session.estimate(&query));
    }
    session.run("SET cardest.effort = 0");
    assert!(session.q_error(triangles) > 3.0);
}

#[test]
fn rows_added_since_the_analysis_are_found() {
    let mut session = Database::new().connect();
    session.run(SHOP);
    session.run("ANALYZE; SELECT cardest_analyze(); SET cardest.effort = 10");
    session.run(
        "INSERT INTO customers SELECT i, 'Customer ' || i FROM generate_series(20001, 40000) i;
         INSERT INTO orders SELECT 100000 + i, 20001 + i / 15, true, 1 FROM generate_series(1, 60000) i",
    );
    assert_eq!(counted(&mut session, &returns_of("c.name = 'Customer 20100'")), Some(15.0));
}

#[test]
fn only_rows_that_the_statement_sees_are_counted() {
    let (database, mut session) = shop();
    let (mut writer, mut reader) = (database.connect(), database.connect());
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    writer.run(
        "BEGIN; DELETE FROM orders WHERE id BETWEEN 60001 AND 60004;
         UPDATE orders SET is_return = false WHERE id = 60005; UPDATE orders SET pieces = 2 WHERE id > 60005",
    );
    assert_eq!(counted(&mut writer, &named()), Some(7.0));
    assert_eq!(counted(&mut session, &named()), Some(12.0));
    writer.run("COMMIT");
    assert_eq!(counted(&mut session, &named()), Some(7.0));
    assert_eq!(counted(&mut reader, &named()), Some(12.0));
}

#[test]
fn dead_entries_count_against_the_budget() {
    let (_database, mut session) = shop();
    session
        .run("BEGIN; INSERT INTO orders SELECT -i, 7777, true, 1 FROM generate_series(1, 50000) i; ROLLBACK");
    // Marks the entries as dead, so that an ordinary scan would pass over them unseen.
    session.run("SET enable_seqscan = off; SET enable_bitmapscan = off");
    assert_eq!(session.count("SELECT pieces FROM orders WHERE customer_id = 7777"), 12.0);
    session.run("RESET ALL; SET cardest.method = walk");
    let mut pages_at = |effort: f64| {
        session.run(&format!("SET cardest.effort = {effort}"));
        let entries = entries_read(&mut session, "by_customer", &named());
        assert!(
            (100.0..=4096.0 * effort).contains(&(entries as f64)),
            "{entries} entries at effort {effort}"
        );
        let planning = session.explain("BUFFERS", &named())["Planning"].take();
        ["Shared Hit Blocks", "Shared Read Blocks"]
            .iter()
            .filter_map(|name| planning[name].as_f64())
            .sum::<f64>()
    };
    let (few, more) = (pages_at(0.5), pages_at(2.0));
    assert!(few < more && few <= 3500.0 && more <= 14_000.0, "{few} and {more} pages");
}

#[test]
fn walks_that_find_nothing_prove_nothing_unless_they_saw_every_row() {
    let (_database, mut session) = shop();
    assert_eq!(counted(&mut session, &returns_of("c.name = 'Nobody'")), Some(1.0));
    session.run("SET cardest.effort = 2; SET cardest.method = walk");
    let needle = "SELECT * FROM orders WHERE customer_id BETWEEN 7000 AND 8200 AND id + 0 > 60010";
    assert!(entries_read(&mut session, "by_customer", needle) > 3000);
    assert_eq!(counted(&mut session, needle), None);
}

#[test]
fn cheap_queries_are_not_probed() {
    let (_database, mut session) = shop();
    session.run("SET cardest.effort = 1; SET cardest.sample_rows = 10000; SELECT cardest_analyze()");
    assert_eq!(
        entries_read(&mut session, "by_name", "SELECT * FROM customers WHERE name = 'Customer 7777'"),
        0
    );
    let one_order = "SELECT * FROM orders o JOIN customers c ON c.id = o.customer_id WHERE o.id = 5";
    assert_eq!(entries_read(&mut session, "orders_pkey", one_order), 0);
}

#[test]
fn probes_wait_for_no_lock() {
    let (database, mut session) = shop();
    // A wide row pushes even a short note out of line.
    session.run(
        "ALTER TABLE orders ADD note text, ADD padding char(8000);
         ALTER TABLE orders ALTER note SET STORAGE EXTERNAL, ALTER padding SET STORAGE PLAIN;
         UPDATE orders SET note = repeat('n', 900), padding = '' WHERE customer_id = 7777",
    );
    session.run(ANALYZE);
    let toast = session.text("SELECT reltoastrelid::regclass FROM pg_class WHERE relname = 'orders'");
    assert_eq!(session.count(&format!("SELECT * FROM {toast}")), 12.0);
    let mut other = database.connect();
    other.run(&format!(
        "BEGIN; SELECT FROM orders WHERE customer_id = 7777 FOR UPDATE; REINDEX INDEX {toast}_index"
    ));
    session.run("SET statement_timeout = '60s'");
    assert_eq!(counted(&mut session, &named()), Some(12.0));
    assert!(entries_read(&mut session, "by_customer", &format!("{} AND o.note LIKE 'n%'", named())) >= 12);
}

#[test]
fn probes_take_no_predicate_lock() {
    let (_database, mut session) = shop();
    let locks = "SELECT * FROM pg_locks WHERE mode = 'SIReadLock'";
    session.run("BEGIN ISOLATION LEVEL SERIALIZABLE");
    assert_eq!(session.estimate(&named()), 12.0);
    assert_eq!(session.count(locks), 0.0);
    session.count(&named());
    assert!(session.count(locks) > 0.0);
}

#[test]
fn probes_read_only_what_the_user_may() {
    let (database, mut session) = shop();
    session.run(&format!(
        "CREATE ROLE clerk LOGIN; GRANT SELECT ON customers TO clerk; GRANT SELECT (customer_id) ON orders TO clerk;
         CREATE VIEW returns AS {}; GRANT SELECT ON returns TO clerk",
        named().replace('*', "c.name")
    ));
    let mut clerk = database.connect_as("clerk");
    assert_eq!(entries_read(&mut clerk, "by_customer", "SELECT * FROM returns"), 0);
    session.run("GRANT SELECT (is_return) ON orders TO clerk");
    assert_eq!(entries_read(&mut clerk, "by_customer", "SELECT * FROM returns"), 12);
    session.run("GRANT SELECT ON orders TO clerk; ALTER TABLE orders ENABLE ROW LEVEL SECURITY");
    session.run("CREATE POLICY others ON orders USING (customer_id <> 7777)");
    assert_eq!(entries_read(&mut clerk, "by_customer", &named()), 0);
}

#[test]
fn invalid_and_partial_indexes_are_used_only_if_they_hold_the_rows() {
    let (_database, mut session) = shop();
    session.run("DROP INDEX by_customer");
    session.error("CREATE UNIQUE INDEX CONCURRENTLY invalid ON orders (customer_id)");
    session.run("CREATE INDEX large ON orders (customer_id) WHERE pieces > 1");
    assert_eq!(entries_read(&mut session, "invalid", &named()), 0);
    assert_eq!(entries_read(&mut session, "large", &named()), 0);
    session.run("CREATE INDEX returned ON orders (customer_id) WHERE is_return");
    assert_eq!(counted(&mut session, &named()), Some(12.0));
}

#[test]
fn hypothetical_indexes_are_not_read() {
    if skip_without(&["hypopg"]) {
        return;
    }
    let (_database, mut session) = shop();
    session.run("DROP INDEX by_name; CREATE EXTENSION hypopg");
    session.run("SELECT hypopg_create_index('CREATE INDEX ON customers (name)')");
    assert!(session.plan(&named()).to_string().contains("btree_customers_name"));
    // Opening the hypothetical index would fail, and end the probes before they came to the real one.
    session.run("CREATE INDEX by_name ON customers (name)");
    assert_eq!(session.estimate(&named()), 12.0);
}

#[test]
fn probes_work_on_a_standby() {
    let (database, _session) = shop();
    let standby = database.cluster.standby();
    database.cluster.wait_for_replay(&standby);
    assert_eq!(counted(&mut standby.database("postgres").connect(), &named()), Some(12.0));
}

#[test]
fn errors_on_live_rows_stay_out_of_sight() {
    let (_database, mut session) = shop();
    let dividing = format!("{} AND 10 / (o.id - 60001) >= 0", named());
    assert_eq!(session.estimate(&dividing), 11.0);
    session.run(
        "CREATE FUNCTION touchy(a text, b text) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
         BEGIN RETURN bttextcmp(a, b); END $$;
         CREATE OPERATOR CLASS touchy FOR TYPE text USING btree AS OPERATOR 3 =, FUNCTION 1 touchy(text, text);
         DROP INDEX by_name; CREATE INDEX ON customers (name touchy) WHERE name = 'Customer 7777'",
    );
    // The index's order is a user's code, so it is not searched.
    assert_eq!(entries_read(&mut session, "customers_name_idx", &named()), 0);
    assert!(q_error(session.estimate(&named()), 12.0) > 1.0);
    assert_eq!(session.take_warnings(), Vec::<String>::new());
}
