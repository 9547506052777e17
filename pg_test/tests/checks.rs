//! The search runs on sketches, the chosen plan is checked on the samples, and its counts agree with each other.

use pg_test::{Database, Session, q_error};
use serde_json::Value;

fn analyzed(setup: &str) -> Session {
    let mut session = Database::with_settings(&[("max_parallel_workers_per_gather", "0")]).connect();
    session.run(&format!("{setup}; SELECT pg_stat_force_next_flush()"));
    session.run("VACUUM ANALYZE");
    session.run("SELECT cardest_analyze()");
    session
}

fn nodes(plan: &Value) -> Vec<&Value> {
    [plan].into_iter().chain(plan["Plans"].as_array().into_iter().flatten().flat_map(nodes)).collect()
}

/// The worst q-error among the plan's nodes that ran to their end.
fn worst_error(session: &mut Session, query: &str, is_counted: fn(&Value) -> bool) -> f64 {
    let plan = session.explain("ANALYZE, TIMING OFF", query)["Plan"].clone();
    let error =
        |node: &Value| q_error(node["Plan Rows"].as_f64().unwrap(), node["Actual Rows"].as_f64().unwrap());
    nodes(&plan)
        .into_iter()
        .filter(|node| is_counted(node))
        .map(error)
        .reduce(f64::max)
        .expect("a counted node")
}

fn is_join(node: &Value) -> bool {
    node["Join Type"].is_string() && node["Actual Loops"] == 1
}

/// Each dimension keeps a tenth of the facts, and all keep the same ones, which no sketch of one join shows.
fn star(dimensions: usize) -> (Session, String) {
    let each = |text: &dyn Fn(usize) -> String| (0..dimensions).map(text).collect::<String>();
    let session = analyzed(&format!(
        "CREATE TABLE facts AS SELECT i AS id {} FROM generate_series(1, 200000) i; {}",
        each(&|n| format!(", i % 100 AS d{n}_id")),
        each(&|n| format!(
            "CREATE TABLE d{n} AS SELECT i AS id, i % 10 AS kind FROM generate_series(0, 99) i; ALTER TABLE d{n} ADD PRIMARY KEY (id);"
        )),
    ));
    (
        session,
        format!(
            "SELECT count(*) FROM facts {}",
            each(&|n| format!(" JOIN d{n} ON d{n}.id = d{n}_id AND d{n}.kind = 3"))
        ),
    )
}

#[test]
fn every_join_of_the_chosen_plan_is_counted_in_any_kind_of_search() {
    let (mut session, query) = star(5);
    for setting in ["geqo_threshold = 12", "geqo_threshold = 2", "join_collapse_limit = 3"] {
        session.run(&format!("RESET ALL; SET {setting}"));
        assert!(worst_error(&mut session, &query, is_join) < 1.5, "{setting}");
    }
    let limited = format!("{} LIMIT 100000", query.replace("count(*)", "*"));
    assert!(worst_error(&mut session, &limited, is_join) < 1.5);
}

#[test]
fn a_plan_whose_counts_were_refuted_is_searched_again() {
    let (mut session, query) = star(3);
    session.run(
        "CREATE TABLE notes AS SELECT i AS fact_id, i % 2 AS kind FROM generate_series(1, 200000) i;
         CREATE INDEX ON notes (fact_id); ANALYZE notes; SELECT cardest_analyze();
         SET cpu_index_tuple_cost = 1; SET cardest.effort = 2",
    );
    // Probes suit the 200 rows that the sketches expect, and not the 20,000 that there are.
    let query = format!("{query} JOIN notes ON notes.fact_id = facts.id AND notes.kind = 1");
    let plan = session.text(&format!("EXPLAIN {query}"));
    assert!(plan.contains("Seq Scan on notes"), "{plan}");
}

#[test]
fn a_join_along_a_foreign_key_has_the_rows_of_its_filtered_child() {
    let mut session = analyzed(
        "SET cardest.sample_rows = 5000;
         CREATE TABLE parcels AS SELECT i AS id FROM generate_series(1, 200000) i; ALTER TABLE parcels ADD PRIMARY KEY (id);
         CREATE TABLE pieces AS SELECT 1 + i % 200000 AS parcel_id, md5((i % 300)::text) AS make FROM generate_series(1, 300000) i;
         ALTER TABLE pieces ADD FOREIGN KEY (parcel_id) REFERENCES parcels",
    );
    for word in 1..6 {
        let scan = format!("SELECT FROM pieces WHERE upper(make) = upper(md5('{word}'))");
        let join = scan.replace("WHERE", "JOIN parcels ON id = parcel_id WHERE");
        let plan = session.plan(&join);
        let child = nodes(&plan).into_iter().find(|node| node["Alias"] == "pieces").unwrap();
        assert_eq!(plan["Plan Rows"], child["Plan Rows"], "{join}");
    }
}

#[test]
fn the_plan_that_a_limit_on_groups_prefers_is_checked_and_its_counts_agree() {
    let mut session = analyzed(
        "CREATE TABLE items AS SELECT id, 'item' || id AS name FROM generate_series(1, 2000) id;
         CREATE TABLE days AS SELECT id, id % 5 AS year FROM generate_series(1, 500) id;
         CREATE TABLE buyers AS SELECT id, id % 70 AS kind FROM generate_series(1, 20000) id;
         CREATE TABLE offers AS SELECT generate_series(1, 300) AS id;
         CREATE TABLE sales AS SELECT 1 + abs(hashint4(i)) % 2000 AS item_id, 1 + i % 500 AS day_id,
                                      1 + i % 20000 AS buyer_id, 1 + i % 300 AS offer_id FROM generate_series(1, 200000) i;
         ALTER TABLE items ADD PRIMARY KEY (id); ALTER TABLE days ADD PRIMARY KEY (id);
         ALTER TABLE buyers ADD PRIMARY KEY (id); ALTER TABLE offers ADD PRIMARY KEY (id);
         CREATE INDEX ON items (name); CREATE INDEX ON sales (item_id)",
    );
    let query = "SELECT name, count(*) FROM sales JOIN items i ON i.id = item_id JOIN days d ON d.id = day_id
         JOIN buyers b ON b.id = buyer_id JOIN offers o ON o.id = offer_id
         WHERE year = 2 AND kind = 7 AND o.id < 290 AND i.id > 10 GROUP BY name ORDER BY name LIMIT 3";
    let plan = session.plan(query);
    // The sketches give a join its first count. That of the first two tables is too sure to need the samples' check.
    let methods = session
        .rows(&format!("SELECT DISTINCT method FROM cardest_explain('{query}') WHERE relations[3] > ''"));
    assert_eq!(methods, [["sample"]], "{plan}");
    let lookups: Vec<&Value> = nodes(&plan).into_iter().filter(|node| node["Inner Unique"] == true).collect();
    assert!(lookups.len() >= 3, "{plan}");
    for join in lookups {
        assert!(join["Plan Rows"].as_f64() <= join["Plans"][0]["Plan Rows"].as_f64(), "{plan}");
    }
}

#[test]
fn the_rows_of_a_probe_times_the_probes_are_those_of_the_join() {
    let mut session = analyzed(
        "CREATE TABLE planes AS SELECT i AS id, i <= 200 AS regional FROM generate_series(1, 3000) i;
         CREATE TABLE flights AS SELECT i % 3000 + 1 AS plane, i % 3000 < 200 AS short FROM generate_series(1, 300000) i;
         ALTER TABLE planes ADD PRIMARY KEY (id); CREATE INDEX ON flights (plane);
         SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_memoize = off; SET enable_bitmapscan = off",
    );
    let query = "SELECT FROM planes JOIN flights ON plane = id WHERE regional AND short";
    assert!(worst_error(&mut session, query, |node| node["Actual Loops"] != 1) < 1.2);
}

#[test]
fn each_join_of_partitions_is_counted() {
    let partitions = |table| {
        (1..=4).map(move |m| format!("CREATE TABLE {table}{m} PARTITION OF {table} FOR VALUES IN ({m});"))
    };
    let mut session = analyzed(&format!(
        "CREATE TABLE f (m int, k int, late bool) PARTITION BY LIST (m); CREATE TABLE w (m int, k int, fog bool) PARTITION BY LIST (m); {}
         INSERT INTO f SELECT m, i % 1000, i % 1000 < 100 FROM generate_series(1, 4) m, generate_series(1, 20000) i;
         INSERT INTO w SELECT m, k, CASE m WHEN 1 THEN k < 100 ELSE k >= 900 END FROM generate_series(1, 4) m, generate_series(0, 999) k;
         SET enable_partitionwise_join = on",
        partitions("f").chain(partitions("w")).collect::<String>()
    ));
    let query = "SELECT * FROM f JOIN w USING (m, k) WHERE late AND fog";
    assert_eq!(
        nodes(&session.explain("ANALYZE", query)["Plan"]).into_iter().filter(|node| is_join(node)).count(),
        4
    );
    assert!(worst_error(&mut session, query, is_join) < 1.5);
}

#[test]
fn a_sum_over_one_unindexed_table_is_not_counted_unless_it_is_inspected() {
    let mut session =
        analyzed("CREATE TABLE t AS SELECT i % 100 AS a, i % 100 AS b FROM generate_series(1, 100000) i");
    let query = "SELECT count(*) FROM t WHERE a = 1 AND b = 1";
    assert!(session.plan(query)["Plans"][0]["Plan Rows"].as_f64().unwrap() < 20.0);
    assert_eq!(session.text(&format!("SELECT cardest_rows FROM cardest_explain('{query}')")), "1000");
}

#[test]
fn a_narrow_range_between_two_conditions_that_must_be_run_stays_narrow_in_a_join() {
    let mut session = analyzed(
        "CREATE TABLE wallets AS SELECT i % 12 AS shelf, md5(i::text) AS id FROM generate_series(1, 60000) i;
         CREATE TABLE postings AS SELECT * FROM wallets, generate_series(1, 2) seq;
         ALTER TABLE wallets ADD PRIMARY KEY (shelf, id); ALTER TABLE postings ADD PRIMARY KEY (shelf, id, seq);
         SET cardest.sample_rows = 50000",
    );
    for shelf in [2, 5, 8] {
        let range = format!("(w.shelf, w.id) BETWEEN ({shelf}, '90') AND ({shelf}, '98')");
        let query = format!("SELECT * FROM wallets w JOIN postings USING (shelf, id) WHERE {range}");
        session.assert_estimate_near(&query, 4.0);
    }
}

#[test]
fn the_check_of_a_foreign_key_is_left_to_postgresql() {
    let mut session = analyzed(
        "CREATE TABLE accounts AS SELECT generate_series(1, 30000) AS id; ALTER TABLE accounts ADD PRIMARY KEY (id);
         CREATE TABLE events AS SELECT CASE WHEN i % 10 = 0 THEN 1 ELSE 1 + i % 10000 END AS account FROM generate_series(1, 100000) i;
         CREATE INDEX ON events (account); ALTER TABLE events ADD FOREIGN KEY (account) REFERENCES accounts",
    );
    session.run("SELECT cardest_reset_counts(); DELETE FROM accounts WHERE id > 29000");
    // Each of the check's two queries gets five custom plans, and then the generic one.
    assert_eq!(session.text("SELECT plans FROM cardest_stepped_aside WHERE reason ~ 'foreign key'"), "12");
}

#[test]
fn a_queue_in_a_small_partial_index_is_cheap_however_it_has_changed() {
    let mut session = analyzed(
        "CREATE TABLE jobs AS SELECT i AS id, i % 5 AS queue, i > 99500 AS ready FROM generate_series(1, 100000) i;
         CREATE INDEX ON jobs (id) WHERE ready",
    );
    session.run("UPDATE jobs SET ready = NOT ready WHERE id BETWEEN 99300 AND 99700; SELECT pg_stat_force_next_flush()");
    let take = "SELECT id FROM jobs WHERE ready AND queue = 3 ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED";
    assert_eq!(session.text(&format!("SELECT tier FROM cardest_explain('{take}')")), "1");
}

#[test]
fn a_join_without_a_count_builds_on_its_counted_part_in_any_order() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE days AS SELECT id, id / 100 AS year FROM generate_series(0, 9999) id;
         CREATE TABLE sales AS SELECT i % 100 AS day_id, i % 20 AS mode FROM generate_series(1, 100000) i;
         CREATE TABLE modes AS SELECT generate_series(0, 19) AS mode;
         ANALYZE; SELECT cardest_analyze('days', 'sales')",
    );
    for tables in ["sales, modes, days", "modes, sales, days", "days, sales, modes", "modes, days, sales"] {
        let query =
            format!("SELECT FROM {tables} WHERE day_id = id AND year = 0 AND sales.mode = modes.mode");
        session.assert_estimate_near(&query, 1.2);
    }
}

#[test]
fn a_loop_over_heavy_keys_pays_only_for_the_range_that_its_index_reads() {
    let mut session = analyzed(
        "CREATE TABLE accounts AS SELECT id, (id > 20)::int AS plan_id FROM generate_series(1, 5000) id;
         CREATE TABLE plans AS SELECT id, 'plan' || id AS name FROM generate_series(0, 3) id;
         CREATE TABLE tickets AS SELECT CASE WHEN i % 3 = 0 THEN 1 + i % 5000 ELSE 1 + i % 20 END AS account_id, i % 997 AS day
         FROM generate_series(1, 300000) i;
         CREATE INDEX ON tickets (account_id, day); CREATE UNIQUE INDEX ON accounts (id)",
    );
    let query = "SELECT sum(day) FROM plans p JOIN accounts a ON a.plan_id = p.id JOIN tickets t ON t.account_id = a.id
                 WHERE p.name = 'plan0' AND t.day BETWEEN 100 AND 109";
    let plan = session.text(&format!("EXPLAIN (ANALYZE, TIMING OFF) {query}"));
    assert!(plan.lines().any(|line| line.contains("on tickets") && line.ends_with("loops=20)")), "{plan}");
}

#[test]
fn at_full_effort_a_join_with_a_lookup_gets_the_work_of_a_whole_join() {
    let mut session = analyzed(
        "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users SELECT generate_series(0, 4999);
         CREATE TABLE badges AS SELECT (5000 * random() ^ 6)::int % 5000 AS user_id, i % 7 AS kind
         FROM setseed(0.5), generate_series(1, 50000) i;
         CREATE TABLE posts AS SELECT i AS id, (5000 * random() ^ 3)::int % 5000 AS user_id, i % 5 AS score FROM generate_series(1, 50000) i;
         CREATE TABLE votes AS SELECT (50000 * random() ^ 6)::int AS post_id FROM generate_series(1, 50000)",
    );
    session.run("SET cardest.effort = 10");
    let interval = |tables: &str| {
        format!(
            "SELECT high / low FROM cardest_estimate('SELECT FROM badges JOIN posts p USING (user_id) JOIN votes ON post_id = p.id {tables} WHERE kind < 5 AND score < 4')"
        )
    };
    let [alone, with_lookup] =
        ["", "JOIN users u ON u.id = user_id"].map(|tables| session.value::<f64>(&interval(tables)));
    assert!(with_lookup < 1.05 * alone, "{with_lookup} against {alone}");
}
