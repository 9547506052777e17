//! What later versions of PostgreSQL plan differently. Each test runs on every version that has its syntax.

mod upkeep;

use pg_test::{Database, Installation, Session};
use upkeep::*;

fn is_18() -> bool {
    Installation::from_env().major >= 18
}

fn analyzed(setup: &str) -> Session {
    let mut session = Database::with_settings(&[("max_parallel_workers_per_gather", "0")]).connect();
    create(&mut session, "t", 50_000);
    session.run(&format!("{setup}; SELECT pg_stat_force_next_flush()"));
    session.run("VACUUM ANALYZE");
    session.run("SELECT cardest_analyze()");
    session
}

fn with_generated_column() -> Session {
    let kind = if is_18() { "VIRTUAL" } else { "STORED" };
    analyzed(&format!(
        "CREATE TABLE g (id int, a int, b int, c int GENERATED ALWAYS AS (a + 1) {kind}); {}",
        fill("g", 0..50_000)
    ))
}

#[test]
fn the_reports_follow_a_query_that_the_planner_has_copied() {
    let mut session = with_generated_column();
    for query in [
        &correlated("g"),
        "SELECT * FROM t x LEFT JOIN t y USING (id) WHERE y.a = 7 AND y.b = 7",
        "SELECT * FROM t LEFT JOIN (SELECT 1) one ON true WHERE a = 7 AND b = 7",
    ] {
        let reported = format!("SELECT method, rows::int FROM cardest_estimate($q${query}$q$)");
        assert_eq!(session.text(&reported), "sample|1000", "{query}");
        let unexplained =
            format!("SELECT FROM cardest_explain($q${query}$q$) WHERE node ~ 'Scan' AND stock_rows IS NULL");
        assert_eq!(session.count(&unexplained), 0.0, "{query}");
    }
}

#[test]
fn grouping_sets_over_a_generated_column_are_estimated() {
    let query =
        "SELECT g.a, count(*) FROM g JOIN t USING (id) WHERE g.a = 7 AND g.b = 7 GROUP BY ROLLUP (g.a)";
    let join = format!(
        "SELECT method, cardest_rows::int FROM cardest_explain($q${query}$q$) WHERE node ~ 'Join|Loop'"
    );
    assert_eq!(with_generated_column().text(&join), "sample|1000");
}

#[test]
fn an_or_that_an_index_applies_is_corrected_like_a_list() {
    let mut session = analyzed(
        "CREATE TABLE items AS SELECT i AS id, g AS a, g AS b, g AS c, g AS d
         FROM (SELECT i, CASE WHEN i % 8 = 0 THEN 0 ELSE 1 + i % 301 END g FROM generate_series(1, 150000) i) s;
         ALTER TABLE items ADD PRIMARY KEY (id); CREATE INDEX wide ON items (a, b, c, d)",
    );
    let ids = (1..300).map(|id| (id * 401).to_string()).collect::<Vec<_>>().join(",");
    for last in ["d IN (0, 999)", "(d = 0 OR d = 999)"] {
        let query = format!(
            "EXPLAIN SELECT id FROM items WHERE a = 0 AND b = 0 AND c = 0 AND {last} AND id IN ({ids})"
        );
        let [before, after] = ["off", "on"].map(|setting| {
            session.run(&format!("SET cardest.correct_costs = {setting}"));
            session.text(&query)
        });
        assert!(before.contains("wide") && !after.contains("wide"), "{last}");
    }
}

#[test]
fn a_lookup_by_a_skip_scan_is_cheap() {
    let mut session = analyzed(
        "CREATE TABLE codes AS SELECT i % 4 AS kind, i AS code FROM generate_series(1, 200000) i;
         CREATE INDEX ON codes (kind, code); ALTER TABLE t ADD PRIMARY KEY (id)",
    );
    let tier =
        "SELECT max(tier) FROM cardest_explain('SELECT * FROM codes JOIN t ON id = code WHERE code = 77')";
    assert_eq!(session.value::<i32>(tier) == 1, is_18());
}

#[test]
fn no_disabled_node_takes_the_place_of_an_enabled_one() {
    let mut session = Database::with_settings(&[("min_parallel_table_scan_size", "0")]).connect();
    session.load_shop(0.1);
    session.run("SELECT cardest_analyze()");
    let query = "SELECT count(*) FROM customers c JOIN orders o ON o.customer_id = c.id JOIN order_items i ON i.order_id = o.id
                 JOIN products p ON p.id = i.product_id WHERE c.segment = 'wholesale'";
    for (setting, node) in [
        ("seqscan", "Seq Scan"),
        ("hashjoin", "Hash Join"),
        ("nestloop", "Nested Loop"),
        ("mergejoin", "Merge Join"),
    ] {
        session.run(&format!("RESET ALL; SET enable_{setting} = off"));
        let [stock, ours] = ["off", "on"].map(|enabled| {
            session.run(&format!("SET cardest.enabled = {enabled}"));
            session.text(&format!("EXPLAIN {query}")).matches(node).count()
        });
        assert!(ours <= stock, "{ours} of {node}, and PostgreSQL has {stock}");
    }
}
