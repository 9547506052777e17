//! CSE, bucket sketches and translation grids, as a client sees them.

use pg_test::{Database, Session};

/// A sample of 300 rows, so that the sketches must do the work. Old customers have the most orders.
fn shop() -> Session {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE customers AS SELECT i AS id, i / 10 AS signup_day FROM generate_series(0, 4999) i;
         CREATE TABLE orders AS
             SELECT i AS id, (5000 * (i * 7919 % 40000 / 40000.0) ^ 3 - 0.49)::int AS customer_id,
                    date '2020-01-01' + i / 100 AS ordered, date '2020-01-01' + i / 100 + i % 5 AS shipped,
                    (i % 997 / 4.0)::numeric(6, 2) AS total, 'city ' || i % 40 AS city, 'land ' || i % 8 AS land,
                    CASE WHEN i % 100 = 0 THEN repeat(md5(i::text), 50) END AS note
             FROM generate_series(0, 39999) i;
         CREATE TABLE items AS SELECT i / 2 AS order_id FROM generate_series(0, 79999) i;
         ALTER TABLE customers ADD PRIMARY KEY (id);
         ALTER TABLE orders ADD PRIMARY KEY (id), ADD FOREIGN KEY (customer_id) REFERENCES customers;
         ALTER TABLE items ADD FOREIGN KEY (order_id) REFERENCES orders;
         ANALYZE;
         SET cardest.sample_rows = 300;
         SET cardest.effort = 0",
    );
    session.run("SELECT cardest_analyze()");
    session
}

#[track_caller]
fn assert_answered(session: &mut Session, method: &str, query: &str, max_q_error: f64) {
    session.run(&format!("SET cardest.method = {method}"));
    session.assert_estimate_near(query, max_q_error);
    let truth = session.count(query);
    let row =
        session.query(&format!("SELECT method, low, high FROM cardest_estimate($q${query}$q$)")).remove(0);
    let (low, high): (f64, f64) = (row.get("low"), row.get("high"));
    assert_eq!(row.get::<_, String>("method"), method, "{query}");
    assert!(low <= truth && truth <= high, "{truth} is outside [{low}, {high}] for {query}");
}

#[test]
fn cse_counts_filters_that_the_sample_hardly_sees() {
    let mut session = shop();
    let filters = [
        ("ordered BETWEEN '2020-06-01' AND '2020-06-02'", 1.1),
        ("total > 248.1", 1.3),
        ("customer_id IN (1000, 2000, 3000)", 1.3),
        ("city = 'city 3' AND land = 'land 3'", 1.01),
        ("city <> 'city 3' AND land = 'land 3' AND total < 10", 1.3),
        ("ordered >= '2020-06-01' AND shipped < '2020-06-21'", 1.3),
        ("note IS NOT NULL", 1.01),
        ("city LIKE 'city 1%' AND ordered < '2020-03-01'", 1.6),
    ];
    for (filter, max_q_error) in filters {
        assert_answered(&mut session, "cse", &format!("SELECT * FROM orders WHERE {filter}"), max_q_error);
    }
    assert_eq!(session.estimate("SELECT * FROM orders WHERE city = 'city 3' AND land = 'land 4'"), 1.0);
}

#[test]
fn the_scan_estimate_of_cse_feeds_the_join_above_it() {
    let mut session = shop();
    let query = "SELECT * FROM orders o JOIN items i ON i.order_id = o.id WHERE o.ordered = '2020-06-01'";
    for method in ["cse", "auto"] {
        session.run(&format!("SET cardest.method = {method}"));
        session.assert_estimate_near(query, 1.5);
    }
}

#[test]
fn bucket_sketches_and_grids_count_joins_of_sampled_and_of_whole_tables() {
    let mut session = shop();
    let queries = [
        "SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.signup_day < 20",
        "SELECT * FROM orders a JOIN orders b USING (customer_id) WHERE a.total < 100",
        "SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id JOIN items i ON i.order_id = o.id
         WHERE c.signup_day < 100 AND o.land <> 'land 1'",
    ];
    for (sample_rows, max_q_error) in [(2000, 1.8), (100_000, 1.15)] {
        session.run(&format!("SET cardest.sample_rows = {sample_rows}; SELECT cardest_analyze()"));
        for method in ["bucket_sketch", "translation_grid"] {
            queries.iter().for_each(|query| assert_answered(&mut session, method, query, max_q_error));
        }
    }
}
