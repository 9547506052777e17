//! Estimates of joins, groups and set operations, on whole tables and on samples.

use pg_test::{Database, Session};

/// Ten of 2,000 accounts are large: they own half of the orders, and only those orders are urgent.
const TABLES: &str = "
    CREATE TABLE accounts (id int PRIMARY KEY, code text UNIQUE, token uuid UNIQUE, is_large bool, region int, opened date);
    INSERT INTO accounts SELECT i, 'A' || i, md5(i::text)::uuid, i <= 10, i % 7, date '2020-01-01' + i / 5 FROM generate_series(1, 2000) i;
    CREATE TABLE orders (id int PRIMARY KEY, account_id bigint REFERENCES accounts, code varchar(9) REFERENCES accounts (code),
                         token uuid REFERENCES accounts (token), amount numeric, is_urgent bool, region int, placed date);
    INSERT INTO orders SELECT i, a, 'A' || a, md5(a::text)::uuid, a + 0.0, a <= 10, a % 7, date '2020-01-01' + i / 50
    FROM generate_series(1, 20000) i, LATERAL (SELECT CASE WHEN i % 2 = 0 THEN 1 + i / 2 % 10 ELSE 11 + abs(hashint4(i)) % 1500 END AS a) s;
    CREATE TABLE lines (order_id int REFERENCES orders, number int, product int, PRIMARY KEY (order_id, number));
    INSERT INTO lines SELECT id, n, (id + n) % 50 FROM orders, generate_series(1, CASE WHEN is_urgent THEN 3 ELSE 1 END) n;
    CREATE TABLE returns (order_id int, number int, reason text, FOREIGN KEY (order_id, number) REFERENCES lines);
    INSERT INTO returns SELECT order_id, number, 'reason ' || number FROM lines WHERE number = 3 OR order_id % 41 = 0;
    CREATE TABLE links (a int, b int, PRIMARY KEY (a, b));
    INSERT INTO links SELECT i, i / 5 * 5 + (i + n) % 5 FROM generate_series(0, 2999) i, generate_series(1, 3) n;
    CREATE INDEX ON links (b);
    CREATE VIEW urgent AS SELECT * FROM orders WHERE is_urgent";

fn session(sample_rows: usize) -> Session {
    let mut session = Database::new().connect();
    session.run(TABLES);
    session.run(&format!("ANALYZE; SET cardest.sample_rows = {sample_rows}; SELECT cardest_analyze()"));
    session
}

fn assert_near(queries: &[&str], whole: f64, sampled: f64) {
    for (sample_rows, tolerance) in [(100_000, whole), (4000, sampled)] {
        let mut session = session(sample_rows);
        // Many of these are too cheap to get full estimates at the default effort.
        session.run("SET cardest.effort = 10");
        queries.iter().for_each(|query| session.assert_estimate_near(query, tolerance));
    }
}

#[test]
fn inner_joins() {
    let queries = [
        "SELECT FROM accounts a JOIN orders o ON o.account_id = a.id WHERE a.is_large",
        "SELECT FROM accounts a JOIN orders o ON o.code = a.code WHERE a.is_large AND o.is_urgent",
        "SELECT FROM accounts a JOIN orders o ON o.token = a.token WHERE NOT a.is_large",
        "SELECT FROM accounts a JOIN orders o ON o.amount = a.id WHERE a.is_large",
        "SELECT FROM orders a JOIN orders b USING (account_id) WHERE a.is_urgent",
        "SELECT FROM lines JOIN returns USING (order_id, number) WHERE number = 3",
        "SELECT FROM accounts a JOIN urgent o ON o.account_id = a.id JOIN lines l ON l.order_id = o.id WHERE a.is_large",
        "SELECT FROM (SELECT id FROM accounts WHERE is_large) a, orders o, lines l, returns r
         WHERE o.account_id = a.id AND l.order_id = o.id AND r.order_id = l.order_id AND r.number = l.number",
        "SELECT FROM accounts a JOIN orders o ON o.account_id = a.id WHERE a.id = 3 AND o.is_urgent",
        "SELECT FROM accounts a JOIN orders o ON o.account_id = a.id AND o.region = a.region WHERE a.is_large",
    ];
    assert_near(&queries, 1.1, 1.3);
}

#[test]
fn outer_semi_and_anti_joins() {
    let queries = [
        "SELECT FROM accounts a LEFT JOIN orders o ON o.account_id = a.id AND o.is_urgent WHERE a.region = 1",
        "SELECT FROM orders o RIGHT JOIN accounts a ON o.account_id = a.id WHERE o.placed IS NULL",
        "SELECT FROM orders o LEFT JOIN returns r ON r.order_id = o.id WHERE o.is_urgent AND (r.reason IS NULL OR r.reason = 'reason 3')",
        "SELECT FROM (SELECT * FROM accounts WHERE region < 2) a FULL JOIN urgent o ON o.account_id = a.id",
        "SELECT FROM accounts a LEFT JOIN (orders o JOIN returns r ON r.order_id = o.id) ON o.account_id = a.id WHERE a.is_large",
        "SELECT FROM accounts a LEFT JOIN orders o ON o.account_id = a.id LEFT JOIN lines l ON l.order_id = o.id WHERE a.is_large",
        "SELECT FROM orders o WHERE is_urgent AND EXISTS (SELECT FROM returns r WHERE r.order_id = o.id)",
        "SELECT FROM orders WHERE account_id IN (SELECT a.id FROM accounts a JOIN links ON links.a = a.id WHERE a.is_large)",
        "SELECT FROM accounts a WHERE NOT EXISTS (SELECT FROM orders o WHERE o.account_id = a.id)",
        "SELECT FROM orders WHERE region = 1 AND account_id NOT IN (SELECT id FROM accounts WHERE NOT is_large)",
        "SELECT FROM orders WHERE account_id NOT IN (SELECT nullif(id, 0) FROM accounts WHERE is_large)",
    ];
    assert_near(&queries, 1.15, 1.5);
}

#[test]
fn not_in_passes_nothing_if_the_list_has_a_null() {
    let mut session = session(100_000);
    session.run("INSERT INTO returns VALUES (NULL, NULL, 'lost'); SELECT cardest_analyze('returns')");
    session.assert_estimate_near("SELECT FROM orders WHERE id NOT IN (SELECT order_id FROM returns)", 1.0);
}

#[test]
fn joins_with_other_conditions() {
    let queries = [
        "SELECT FROM accounts a JOIN orders o ON o.account_id = a.id AND o.placed < a.opened",
        "SELECT FROM lines a JOIN lines b ON a.order_id = b.order_id AND a.number <> b.number",
        "SELECT FROM accounts a JOIN orders o ON o.account_id = a.id WHERE a.is_large OR o.region = 0",
        "SELECT FROM accounts a JOIN orders o ON o.placed >= a.opened AND o.placed < a.opened + 2 WHERE a.region = 0",
        "SELECT FROM accounts a JOIN orders o ON lower(a.code) = 'a' || o.account_id WHERE a.is_large AND o.id < 3000",
    ];
    assert_near(&queries[..4], 1.2, 1.4);
    session(100_000).assert_estimate_near(queries[4], 1.1);
}

#[test]
fn cycles() {
    let queries = [
        "SELECT FROM links x, links y, links z WHERE x.b = y.a AND y.b = z.a AND z.b = x.a",
        "SELECT FROM links w, links x, links y, links z WHERE w.b = x.a AND x.b = y.a AND y.b = z.a AND z.b = w.a",
    ];
    assert_near(&queries, 1.2, 1.6);
}

#[test]
fn groups() {
    let queries = [
        "SELECT count(*) FROM orders GROUP BY account_id, code, region",
        "SELECT DISTINCT region, is_urgent, placed FROM orders WHERE placed < '2020-01-05' AND is_urgent",
        "SELECT a.region, count(*) FROM accounts a JOIN urgent o ON o.account_id = a.id GROUP BY a.region, a.code",
        "SELECT DISTINCT o.region, l.number FROM orders o JOIN lines l ON l.order_id = o.id",
        "SELECT date_trunc('month', placed) FROM orders GROUP BY 1",
    ];
    assert_near(&queries, 1.05, 1.3);
}

#[test]
fn the_aggregate_is_chosen_for_the_true_number_of_groups() {
    let mut session = session(100_000);
    session.run("SET work_mem = '64kB'; SET hash_mem_multiplier = 1");
    let query = "SELECT count(*) FROM orders WHERE is_urgent GROUP BY account_id, code, token, amount";
    let plan = session.plan(query);
    assert_eq!((plan["Strategy"].as_str(), plan["Planned Partitions"].as_u64()), (Some("Hashed"), Some(0)));
    session.run("SET cardest.enabled = off");
    assert_ne!(session.plan(query)["Planned Partitions"].as_u64(), Some(0));
}

#[test]
fn subqueries_and_set_operations() {
    let queries = [
        "SELECT FROM (SELECT account_id, count(*) FROM urgent GROUP BY 1) s JOIN orders o USING (account_id)",
        "WITH s AS MATERIALIZED (SELECT * FROM accounts) SELECT FROM s JOIN orders o ON o.account_id = s.id WHERE s.is_large",
        "SELECT FROM (SELECT id FROM accounts WHERE is_large UNION ALL SELECT a FROM links WHERE b < 4) s JOIN orders o ON o.account_id = s.id",
        "SELECT FROM (SELECT id FROM accounts WHERE is_large UNION SELECT id FROM accounts WHERE id < 15) s JOIN orders o ON o.account_id = s.id",
        "SELECT region FROM accounts UNION SELECT region FROM orders",
        "SELECT id FROM accounts EXCEPT SELECT id FROM accounts WHERE NOT is_large",
        "SELECT region FROM orders INTERSECT SELECT id FROM accounts",
    ];
    assert_near(&queries, 1.05, 1.4);
    let joined = "SELECT FROM (SELECT DISTINCT a.id FROM accounts a JOIN urgent o ON o.account_id = a.id) s JOIN orders o ON o.account_id = s.id";
    session(100_000).assert_estimate_near(joined, 1.05);
}

#[test]
fn parallel_and_genetic_planning_get_the_same_estimates() {
    let mut session = session(100_000);
    let query = "SELECT FROM accounts a JOIN orders o ON o.account_id = a.id JOIN lines l ON l.order_id = o.id WHERE a.is_large";
    let serial = session.estimate(query);
    session.run("SET geqo_threshold = 2");
    assert_eq!(session.estimate(query), serial);
    session.run(
        "RESET geqo_threshold; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
         SET min_parallel_table_scan_size = 0; SET max_parallel_workers_per_gather = 4",
    );
    let plan = session.plan(query);
    assert_eq!((plan["Node Type"].as_str(), plan["Plan Rows"].as_f64()), (Some("Gather"), Some(serial)));
    assert!(plan["Plans"][0]["Plan Rows"].as_f64().unwrap() < serial / 1.5);
}

#[test]
fn a_query_with_an_unanalyzed_table_still_gains() {
    let mut session = session(100_000);
    session.run("CREATE TABLE regions AS SELECT generate_series(0, 6) AS region; ANALYZE regions");
    let query = "SELECT FROM regions JOIN orders o USING (region) WHERE o.is_urgent AND o.account_id <= 10";
    session.assert_estimate_near(query, 1.05);
    assert!(session.stock_estimate(query) < 6000.0);
}

#[test]
fn a_query_gets_the_same_plan_in_every_connection() {
    let database = Database::new();
    let mut first = database.connect();
    first.run(TABLES);
    first.run("ANALYZE; SET cardest.sample_rows = 4000; SELECT cardest_analyze()");
    first.estimate(
        "SELECT FROM orders o JOIN lines l ON l.order_id = o.id JOIN returns r ON r.order_id = o.id",
    );
    let query = "SELECT FROM accounts a, orders o, lines l, returns r
                 WHERE a.region > 2 AND o.account_id = a.id AND l.order_id = o.id AND r.order_id = o.id";
    assert_eq!(first.plan(query), database.connect().plan(query));
}

#[test]
fn explain_lists_each_scan_and_join_with_its_method() {
    let mut session = session(100_000);
    session.run("SET enable_nestloop = off; SET enable_mergejoin = off; CREATE TABLE unknown AS SELECT 1 AS id; ANALYZE unknown");
    let query = "$$SELECT FROM accounts a JOIN orders o ON o.account_id = a.id WHERE a.is_large$$";
    let columns = "relations, stock_rows, cardest_rows, low, high, upper_bound, method, actual_rows";
    assert_eq!(
        session.text(&format!("SELECT {columns} FROM cardest_explain({query}, true) ORDER BY 1")),
        "{a}|10|10|10|10|10|sample|10\n{a,o}|100|10000|10000|10000|10000|sample|10000\n{o}|20000|20000|20000|20000|20000|sample|20000"
    );
    assert_eq!(
        session.text(&format!("SELECT * FROM cardest_estimate({query})")),
        "10000|10000|10000|10000|sample"
    );
    assert_eq!(
        session.text("SELECT method, actual_rows FROM cardest_explain('TABLE unknown')"),
        "stock: no synopsis|NULL"
    );
    assert_eq!(
        session.text("SELECT rows, method FROM cardest_estimate('SELECT DISTINCT code, region FROM urgent')"),
        "10|sample"
    );
    let nested = "cardest_explain('SELECT FROM (SELECT account_id, max(id) FROM urgent GROUP BY 1) s JOIN accounts a ON a.id = s.account_id')";
    assert_eq!(
        session.text(&format!("SELECT cardest_rows, method FROM {nested} WHERE node = 'Hash Join'")),
        "10|sample"
    );
}

#[test]
fn a_nested_loop_pays_for_the_heavy_keys_that_it_probes() {
    let mut session = session(100_000);
    session.run("CREATE INDEX ON orders (account_id); SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_memoize = off");
    session.run("SET cardest.effort = 10");
    let mut cost = |first: i32| {
        let query = format!(
            "SELECT placed FROM accounts a JOIN orders o ON o.account_id = a.id WHERE a.id BETWEEN {first} AND {first} + 4"
        );
        session.plan(&query)["Total Cost"].as_f64().unwrap()
    };
    let (heavy, light) = (cost(1), cost(101));
    assert!(heavy > 1.5 * light, "{heavy} for 5,000 rows, {light} for about 30");
}

#[test]
fn a_merge_join_on_a_coarse_part_of_the_key_pays_for_the_pairs_it_rejects() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE stations AS SELECT i AS id, md5(i::text) AS name FROM generate_series(1, 2000) i;
         CREATE TABLE readings AS SELECT 1 + i % 2 AS station, i AS hour FROM generate_series(1, 20000) i;
         CREATE TABLE trips AS SELECT 1 + i % 2 AS station, i AS hour FROM generate_series(1, 20000) i;
         ALTER TABLE stations ADD PRIMARY KEY (id); CREATE INDEX ON readings (station); CREATE INDEX ON trips (station);
         ANALYZE; SELECT cardest_analyze()",
    );
    let query = "SELECT FROM stations s JOIN trips t ON t.station = s.id JOIN readings r ON (r.station, r.hour) = (t.station, t.hour)
                 WHERE s.name = md5('1') ORDER BY s.id";
    let plan = session.plan(query).to_string();
    assert!(
        !plan.contains(r#""Join Filter":"(t.hour"#) && !plan.contains(r#""Join Filter":"(r.hour"#),
        "{plan}"
    );
}
