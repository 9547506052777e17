//! The corrections of costs: each changes a bad plan that a right count alone leaves.

use pg_test::{Database, Session, output_of, skip};
use serde_json::Value;
use std::process::Command;

fn analyzed(setup: &str) -> Session {
    let mut session = Database::with_settings(&[("max_parallel_workers_per_gather", "0")]).connect();
    session.run(&format!("{setup}; SELECT pg_stat_force_next_flush()"));
    session.run("VACUUM ANALYZE");
    session.run("SELECT cardest_analyze()");
    session
}

/// The rows that the plan's nodes handle when it is run, rejected ones included.
fn work(session: &mut Session, query: &str) -> f64 {
    fn of(node: &Value) -> f64 {
        let counts = ["Actual Rows", "Rows Removed by Filter", "Rows Removed by Join Filter"];
        let own = 1.0 + counts.iter().filter_map(|count| node[count].as_f64()).sum::<f64>();
        let inputs = node["Plans"].as_array().into_iter().flatten();
        own * node["Actual Loops"].as_f64().unwrap() + inputs.map(of).sum::<f64>()
    }
    of(&session.explain("ANALYZE, TIMING OFF", query)["Plan"])
}

/// Asserts that the corrections save nine tenths of the work, and change no row.
#[track_caller]
fn assert_corrected(session: &mut Session, query: &str) {
    let [(before, expected), (after, rows)] = ["off", "on"].map(|setting| {
        session.run(&format!("SET cardest.correct_costs = {setting}"));
        let mut rows = session.rows(query);
        rows.sort();
        (work(session, query), rows)
    });
    assert_eq!(rows, expected, "{query}");
    assert!(after * 10.0 < before, "{before} rows of work became {after}, in: {query}");
}

/// Without the corrections, and with them.
fn plans(session: &mut Session, query: &str) -> [String; 2] {
    ["off", "on"].map(|setting| {
        session.run(&format!("SET cardest.correct_costs = {setting}"));
        session.text(&format!("EXPLAIN (COSTS OFF) {query}"))
    })
}

#[track_caller]
fn assert_same_plan(session: &mut Session, query: &str) {
    let [before, after] = plans(session, query);
    assert_eq!(after, before);
}

/// Asserts that the corrections take `node` out of the plan, and keep the result of a query of one row.
#[track_caller]
fn assert_plan_loses(session: &mut Session, query: &str, node: &str) {
    let [before, after] = plans(session, query);
    assert!(before.contains(node) && !after.contains(node), "{before}\nbecame\n{after}");
    let result = session.text(query);
    session.run("SET cardest.enabled = off");
    assert_eq!(session.text(query), result);
}

const JOURNAL: &str = "CREATE TABLE journal AS SELECT i AS id, i / 100 AS batch, i % 20 AS actor FROM generate_series(1, 200000) i;
                       ALTER TABLE journal ADD PRIMARY KEY (id); CREATE INDEX ON journal (batch); CREATE INDEX ON journal (actor)";

#[test]
fn a_walk_pays_for_where_the_matches_lie() {
    let mut session = analyzed(JOURNAL);
    for query in [
        "SELECT * FROM journal WHERE batch BETWEEN 20 AND 70 ORDER BY id DESC LIMIT 10",
        "SELECT * FROM journal WHERE batch BETWEEN 1920 AND 1970 ORDER BY id LIMIT 5 OFFSET 5",
        "SELECT min(id) FROM journal WHERE batch >= 1950",
        "SELECT max(id) FROM journal WHERE batch < 50",
        "SELECT count(*) FROM (SELECT * FROM journal WHERE batch >= 1200 AND actor + id > 0 LIMIT 1) first",
    ] {
        assert_corrected(&mut session, query);
    }
    assert_same_plan(&mut session, "SELECT * FROM journal WHERE batch < 50 ORDER BY id LIMIT 10");
    assert_same_plan(&mut session, "SELECT * FROM journal WHERE actor = 3 ORDER BY id DESC LIMIT 10");
}

#[test]
fn so_does_one_whose_filter_comes_through_a_join() {
    let mut session = analyzed(&format!(
        "{JOURNAL}; CREATE TABLE batches AS SELECT i AS batch, i / 40 AS season FROM generate_series(0, 2000) i;
         ALTER TABLE batches ADD PRIMARY KEY (batch)"
    ));
    assert_corrected(
        &mut session,
        "SELECT id FROM journal JOIN batches USING (batch) WHERE season = 1 ORDER BY id DESC LIMIT 5",
    );
}

#[test]
fn the_first_rows_of_each_key_are_priced_for_the_worst_keys() {
    let mut session = analyzed(
        "CREATE TABLE readings AS
         SELECT i AS at, CASE WHEN i <= 30 THEN 100 + i % 6 ELSE i % 60 END AS sensor FROM generate_series(1, 120000) i;
         CREATE INDEX ON readings (sensor); CREATE INDEX ON readings (at)",
    );
    assert_corrected(
        &mut session,
        "SELECT * FROM generate_series(100, 105) s, LATERAL (SELECT at FROM readings WHERE sensor = s ORDER BY at DESC LIMIT 2) r",
    );
}

#[test]
fn an_index_is_priced_for_its_own_conditions() {
    let mut session = analyzed(
        "CREATE TABLE items AS SELECT i AS id, g AS a, g AS b, g AS c, g AS d
         FROM (SELECT i, CASE WHEN i % 8 = 0 THEN 0 ELSE 1 + i % 301 END g FROM generate_series(1, 150000) i) s;
         ALTER TABLE items ADD PRIMARY KEY (id); CREATE INDEX ON items (a, b, c, d)",
    );
    let ids: Vec<String> = (1..300).map(|id| (id * 401).to_string()).collect();
    let filter = format!("a = 0 AND b = 0 AND c = 0 AND d = 0 AND id IN ({})", ids.join(","));
    let range = "a = 0 AND b = 0 AND c = 0 AND d = 0 AND id BETWEEN 1 AND 1500";
    // The list's rows are few enough for tier 1, and those of the range are not.
    for (filter, tier) in [(filter.as_str(), "1"), (range, "2")] {
        let query = format!("SELECT id FROM items WHERE {filter}");
        assert_corrected(&mut session, &query);
        assert_eq!(session.text(&format!("SELECT tier FROM cardest_explain('{query}')")), tier);
    }
}

#[test]
fn a_guess_at_what_having_keeps_does_not_make_a_query_cheap() {
    let mut session =
        analyzed(&format!("{JOURNAL}; CREATE TABLE flags AS SELECT generate_series(1, 900) AS id"));
    session.assert_estimate_near(
        "SELECT FROM (SELECT id FROM journal WHERE batch BETWEEN 10 AND 29 GROUP BY id
                      HAVING count(*) = 1 AND count(*) FILTER (WHERE actor >= 0) = 1) g LEFT JOIN flags USING (id)",
        1.2,
    );
}

#[test]
fn a_hash_join_is_not_charged_for_a_common_value_that_the_filter_removes() {
    let mut session = analyzed(
        "CREATE TABLE calls AS SELECT i AS id, i % 2 = 0 AS is_lost, i % 2 * i AS line FROM generate_series(1, 60000) i;
         CREATE TABLE faults AS SELECT i AS id, i % 2 = 0 AS is_lost, i % 2 * i AS line FROM generate_series(1, 60000) i;
         CREATE INDEX ON faults (line)",
    );
    let query =
        "SELECT count(*) FROM calls c JOIN faults f USING (line) WHERE NOT c.is_lost AND NOT f.is_lost";
    assert_plan_loses(&mut session, query, "Nested Loop");
}

#[test]
fn a_memoize_is_priced_for_the_keys_of_its_outer_rows() {
    let mut session = analyzed(
        "CREATE TABLE hosts AS SELECT i AS id, i % 9 AS rack FROM generate_series(1, 300000) i;
         CREATE TABLE hits AS SELECT 1 + abs(hashint4(i)) % 300000 AS host_id FROM generate_series(1, 100000) i;
         ALTER TABLE hosts ADD PRIMARY KEY (id); ALTER TABLE hits ALTER host_id SET (n_distinct = 50)",
    );
    assert_plan_loses(&mut session, "SELECT sum(rack) FROM hits JOIN hosts ON id = host_id", "Memoize");
}

const TRIPS: &str = "CREATE TABLE trips AS
     SELECT i AS id, abs(hashint4(i)) % 3000 AS van, CASE WHEN i % 7 = 0 THEN 0 ELSE 1 + abs(hashint4(-i)) % 15 END AS firm,
            abs(hashint4(i * 3)) % 3 AS depot, repeat('x', 40) AS note
     FROM generate_series(1, 300000) i;
     CREATE TABLE vans AS SELECT i AS van, i % 50 AS model FROM generate_series(0, 2999) i;
     CREATE TABLE firms AS SELECT i AS firm, 'firm ' || i AS name FROM generate_series(0, 15) i;
     CREATE INDEX ON trips (van); CREATE INDEX ON trips (firm); CREATE INDEX ON trips (depot)";

#[test]
fn a_probe_of_few_cached_rows_makes_no_bitmap_unless_it_must() {
    let mut session = analyzed(TRIPS);
    let query = "SELECT sum(id) FROM vans JOIN trips USING (van) WHERE model = 7";
    session.run("SET enable_hashjoin = off; SET enable_mergejoin = off");
    assert_plan_loses(&mut session, query, "Bitmap");
    session.run("RESET cardest.enabled; SET enable_indexscan = off");
    assert!(plans(&mut session, query)[1].contains("Bitmap"));
}

#[test]
fn the_bitmap_of_a_heavy_key_pays_for_each_page_once() {
    let mut session = analyzed(TRIPS);
    let query = "SELECT sum(id) FROM firms JOIN trips USING (firm) WHERE name = 'firm 0' AND depot = 1";
    let [_, plan] = plans(&mut session, query);
    assert!(plan.contains("trips_firm_idx"), "{plan}");
}

#[test]
fn merge_joins_are_costed_without_reading_indexes_and_still_end_early() {
    let mut session = analyzed(
        "CREATE TABLE early AS SELECT i AS id FROM generate_series(1, 30000) i;
         CREATE TABLE events AS SELECT i AS id FROM generate_series(1, 300000) i;
         ALTER TABLE early ADD PRIMARY KEY (id); ALTER TABLE events ADD PRIMARY KEY (id)",
    );
    let query = "SELECT count(*) FROM early JOIN events USING (id)";
    let pages = "SELECT pg_stat_get_xact_blocks_fetched('early_pkey'::regclass)";
    let [before, after] = plans(&mut session, query);
    assert!(after.contains("Merge Join") && after == before, "{after}");
    assert_eq!(session.counted_while_planning(pages, query), 0);
    session.run("SET cardest.correct_costs = off");
    assert!(session.counted_while_planning(pages, query) > 0);
}

#[test]
fn what_a_connection_recalls_of_an_equality_follows_the_statistics() {
    let database = Database::new();
    let mut session = database.connect();
    session.run(
        "CREATE TABLE a AS SELECT 'k' || i % 500 AS key FROM generate_series(1, 20000) i;
         CREATE TABLE b AS SELECT 'k' || i % 50 AS key FROM generate_series(1, 20000) i;
         CREATE TABLE c AS SELECT 'k' || i % 3 AS key FROM generate_series(1, 20000) i;
         CREATE INDEX ON a (key); CREATE INDEX ON b (key); CREATE INDEX ON c (key);
         ANALYZE; SELECT cardest_analyze()",
    );
    let mut costs = Vec::new();
    for target in [100, 1, 1000] {
        session.run(&format!(
            "SET default_statistics_target = {target}; ANALYZE a, b, c; SELECT cardest_analyze()"
        ));
        for tables in
            ["a JOIN b USING (key)", "c JOIN b USING (key) JOIN a USING (key)", "b JOIN a USING (key)"]
        {
            let [used, new] = [&mut session, &mut database.connect()].map(|session| {
                session.run("SET enable_hashjoin = off; SET enable_nestloop = off");
                session.text(&format!("EXPLAIN SELECT FROM {tables}"))
            });
            assert_eq!(used, new);
            costs.push(used);
        }
    }
    assert_ne!(costs[0], costs[3], "other statistics must give other costs");
}

#[test]
fn a_merge_join_has_the_cost_that_postgresql_gives_it_whichever_side_ends_first() {
    let mut session = analyzed(
        "CREATE TABLE early AS SELECT i AS id FROM generate_series(1, 10000) i; CREATE UNIQUE INDEX ON early (id);
         CREATE TABLE all_time AS SELECT i AS id FROM generate_series(-20000, 10000) i; CREATE INDEX ON all_time (id);
         SET enable_hashjoin = off; SET enable_nestloop = off",
    );
    for tables in ["early JOIN all_time USING (id)", "all_time JOIN early USING (id)"] {
        for cost in ["Startup Cost", "Total Cost"] {
            let [stock, ours] = ["off", "on"].map(|setting| {
                session.run(&format!("SET cardest.enabled = {setting}"));
                session.plan(&format!("SELECT FROM {tables}"))[cost].as_f64().unwrap()
            });
            assert!(pg_test::q_error(ours, stock) < 1.1, "{cost} {ours} for {stock}, of {tables}");
        }
    }
}

#[test]
fn a_whole_table_is_read_through_an_index_only_if_it_has_its_order() {
    let mut session = analyzed(
        "CREATE TABLE visits AS
         SELECT i AS id, i * 7919::bigint % 300007 AS visitor, i % 7 AS day FROM generate_series(1, 300000) i;
         ALTER TABLE visits ADD PRIMARY KEY (id); CREATE INDEX ON visits (visitor);
         SET work_mem = '64MB'; SET random_page_cost = 1.1",
    );
    assert_plan_loses(&mut session, "SELECT * FROM visits WHERE day < 6 ORDER BY visitor", "Index Scan");
    assert_same_plan(&mut session, "SELECT * FROM visits WHERE day < 6 ORDER BY id");
}

#[test]
fn probes_are_priced_for_the_keys_that_they_will_have() {
    let mut session = analyzed(
        "CREATE TABLE packages AS SELECT i AS id, CASE WHEN i <= 100 THEN 0 ELSE 1 + i % 20 END AS product FROM generate_series(1, 10100) i;
         CREATE TABLE alerts AS
         SELECT i AS id, CASE WHEN i % 30 = 0 THEN 100 + i / 30 ELSE 1 + abs(hashint4(i) % 100) END AS package_id FROM generate_series(1, 300000) i;
         ALTER TABLE packages ADD PRIMARY KEY (id); CREATE INDEX ON packages (product); CREATE INDEX ON alerts (package_id)",
    );
    assert_corrected(
        &mut session,
        "SELECT a.id FROM packages p JOIN alerts a ON a.package_id = p.id WHERE product = 9",
    );
}

#[test]
fn a_probe_of_cached_pages_still_pays_for_the_subqueries_of_its_join_clauses() {
    let mut session = analyzed(
        "CREATE TABLE items AS SELECT id, id % 500 AS maker FROM generate_series(1, 2000) id;
         CREATE TABLE sales AS SELECT 1 + i % 2000 AS item_id, i % 97 AS price FROM generate_series(1, 200000) i;
         CREATE TABLE prices AS SELECT 1 + i % 2000 AS item_id, i % 89 AS price FROM generate_series(1, 20000) i;
         CREATE INDEX ON sales (item_id); SET enable_hashjoin = off; SET enable_mergejoin = off; SET jit = off",
    );
    let usual = "(SELECT max(price) FROM prices p WHERE p.item_id = i.id)";
    // The first is tested on every fetched row, and the second gives the index its key.
    for (clause, calls) in
        [(format!("item_id = id AND price > {usual}"), 400.0), (format!("item_id = {usual}"), 4.0)]
    {
        let query = format!("SELECT FROM items i JOIN sales ON {clause} WHERE maker = 7");
        let cost = |session: &mut Session, query: &str| session.plan(query)["Total Cost"].as_f64().unwrap();
        let one_call = cost(&mut session, "SELECT max(price) FROM prices WHERE item_id = 7");
        assert!(cost(&mut session, &query) > 0.9 * calls * one_call, "{query}");
    }
}

#[test]
fn a_left_join_pays_for_heavy_keys_as_an_inner_one_does() {
    let mut session = analyzed(
        "CREATE TABLE accounts AS SELECT id, id <= 20 AS is_large FROM generate_series(1, 5000) id;
         CREATE TABLE events AS SELECT CASE WHEN i % 5 = 0 THEN 1 + i % 4999 ELSE 1 + i % 19 END AS account_id, i AS payload
         FROM generate_series(1, 300000) i;
         CREATE INDEX ON events (account_id)",
    );
    let query = "SELECT sum(payload) FROM accounts LEFT JOIN events ON account_id = id WHERE is_large";
    let plan = session.text(&format!("EXPLAIN {query}"));
    assert!(plan.contains("Seq Scan on events"), "{plan}");
}

#[test]
fn a_probe_pays_for_the_entries_that_it_passes_over() {
    let mut session = analyzed(
        "CREATE TABLE vendors AS SELECT i AS id, i % 25 AS country FROM generate_series(1, 3000) i;
         CREATE TABLE lots AS SELECT i AS id, i % 9973 AS part, 1 + i % 3000 AS vendor, i / 3000 AS turn FROM generate_series(1, 200000) i;
         ALTER TABLE vendors ADD PRIMARY KEY (id)",
    );
    let mut is_probed = |index: &str, filter: &str| {
        session.run(&format!("DROP INDEX IF EXISTS offered; CREATE INDEX offered ON lots {index}"));
        let query = format!(
            "SELECT sum(l.id) FROM vendors v JOIN lots l ON vendor = v.id WHERE country = 3 {filter}"
        );
        plans(&mut session, &query).map(|plan| {
            plan.lines().any(|line| line.contains("Index Cond") && line.contains("vendor = v.id"))
        })
    };
    assert!(is_probed("(vendor, part)", "")[1]);
    let short_list = "AND turn IN (1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23)";
    assert_eq!(is_probed("(vendor, turn, part)", short_list), [false, true]);
    let parts: Vec<String> = (0..2000).map(|part| (part * 4).to_string()).collect();
    for (index, filter) in [
        ("(part, vendor)", String::new()),
        ("(part, vendor)", "AND part > 1000".to_owned()),
        ("(part, vendor)", format!("AND part IN ({})", parts.join(","))),
        ("USING brin (vendor)", String::new()),
    ] {
        assert_eq!(is_probed(index, &filter), [false; 2], "{index} {filter:.20}");
    }
}

#[test]
fn a_nearly_empty_join_is_seen_beyond_the_counted_keys() {
    let mut session = analyzed(
        "CREATE TABLE permits AS SELECT i AS id, i % 100 AS office FROM generate_series(1, 250000) i;
         CREATE TABLE checks AS SELECT i AS id, p + (p % 100 = 42)::int AS permit_id
         FROM (SELECT i, 1 + abs(hashint4(i) % 249999) p FROM generate_series(1, 600000) i) s;
         ALTER TABLE permits ADD PRIMARY KEY (id); ALTER TABLE checks ADD FOREIGN KEY (permit_id) REFERENCES permits",
    );
    let of_office =
        |office| format!("SELECT FROM permits p JOIN checks ON permit_id = p.id WHERE office = {office}");
    assert!(session.estimate(&of_office(42)) < 100.0);
    session.assert_estimate_near(&of_office(50), 1.3);
}

#[test]
fn the_plan_cache_keeps_planning_only_where_the_parameter_decides() {
    let mut session = analyzed(
        "CREATE TABLE letters AS SELECT i AS id, CASE WHEN i % 50000 = 0 THEN 9 ELSE i % 4 END AS channel, i % 1000 AS desk
         FROM generate_series(1, 100000) i;
         ALTER TABLE letters ADD PRIMARY KEY (id); CREATE INDEX ON letters (channel); CREATE INDEX ON letters (desk)",
    );
    let mut generic_plans = |settings: &str, column: &str| {
        session.run(&format!("RESET ALL; DEALLOCATE ALL; {settings}"));
        session.run(&format!(
            "PREPARE latest AS SELECT * FROM letters WHERE {column} = $1 ORDER BY id DESC LIMIT 20"
        ));
        (0..8).for_each(|run| session.run(&format!("EXECUTE latest({})", run % 4)));
        session.text("SELECT generic_plans FROM pg_prepared_statements WHERE name = 'latest'")
    };
    assert_eq!(generic_plans("", "channel"), "0");
    assert_eq!(generic_plans("SET cardest.correct_costs = off", "channel"), "3");
    assert_eq!(generic_plans("SET plan_cache_mode = force_generic_plan", "channel"), "8");
    assert_eq!([generic_plans("", "id"), generic_plans("", "desk")], ["3", "3"]);
}

#[test]
fn no_generic_plan_walks_a_whole_index_for_a_range_that_has_its_own() {
    let mut session = analyzed(JOURNAL);
    for (query, generic_plans) in [
        ("SELECT min(id) FROM journal WHERE batch >= $1", "0"),
        ("SELECT * FROM journal WHERE batch > $1 ORDER BY id LIMIT 5", "0"),
        ("SELECT min(id) FROM journal WHERE $1 - 2 < batch", "0"),
        ("SELECT * FROM journal WHERE id > $1 ORDER BY id LIMIT 5", "3"),
    ] {
        session.run(&format!("DEALLOCATE ALL; PREPARE page AS {query}"));
        (0..8).for_each(|run| session.run(&format!("EXECUTE page({})", 1990 + run)));
        let mut counted =
            session.rows("SELECT generic_plans FROM pg_prepared_statements WHERE name = 'page'");
        assert_eq!(counted.remove(0), [generic_plans], "{query}");
    }
}

#[test]
fn a_costly_join_is_searched_past_the_collapse_limit_unless_that_was_set() {
    let mut session = analyzed(
        "CREATE TABLE labels AS SELECT i AS id, i::text AS label FROM generate_series(0, 49) i;
         CREATE TABLE parcels AS SELECT i AS id, i % 50 a, i % 47 b, i % 43 c, i % 41 d, i % 37 e, i % 31 f, i % 29 g, i % 23 h
         FROM generate_series(1, 300000) i;
         CREATE TABLE complaints AS SELECT i * 13 AS parcel_id, i % 1000 AS desk FROM generate_series(1, 10000) i;
         ALTER TABLE labels ADD PRIMARY KEY (id); ALTER TABLE parcels ADD PRIMARY KEY (id); CREATE INDEX ON complaints (desk)",
    );
    for kind in ["JOIN", "LEFT JOIN"] {
        let joins: String =
            "abcdefgh".chars().map(|own| format!(" {kind} labels {own} ON {own}.id = p.{own}")).collect();
        let query =
            format!("SELECT * FROM parcels p{joins} JOIN complaints ON parcel_id = p.id WHERE desk = 17");
        assert_corrected(&mut session, &query);
        session.run("SET geqo_threshold = 9");
        let unlimited = session.count(&query);
        session.run("RESET geqo_threshold; SET join_collapse_limit = 8");
        assert_eq!(session.count(&query), unlimited);
        assert!(work(&mut session, &query) > 300_000.0);
        session.run("RESET join_collapse_limit");
    }
}

#[test]
fn no_loop_scans_its_inner_side_again_for_a_guessed_row() {
    let mut session = analyzed(
        "CREATE TABLE a AS SELECT i AS id, i % 7 AS x FROM generate_series(1, 20000) i; CREATE TABLE b AS TABLE a LIMIT 3000;
         CREATE FUNCTION some_ids() RETURNS SETOF int LANGUAGE plpgsql ROWS 1 AS 'BEGIN RETURN QUERY SELECT generate_series(1, 300); END'",
    );
    for join in ["JOIN", "LEFT JOIN"] {
        assert_corrected(
            &mut session,
            &format!(
                "SELECT count(b.x) FROM some_ids() f {join} b ON b.id = f AND b.id % 1000 = 3 WHERE f + 1 > 0"
            ),
        );
    }
}

#[test]
fn a_side_that_is_probably_empty_ends_the_join_before_the_expensive_one_starts() {
    let mut session = analyzed(
        "CREATE TABLE days AS SELECT i AS id, i / 365 AS year FROM generate_series(0, 3649) i; ALTER TABLE days ADD PRIMARY KEY (id);
         CREATE TABLE visits AS SELECT i % 5000 AS member, i / 300 AS day_id, i % 97 AS spent FROM generate_series(1, 100000) i;
         CREATE INDEX ON visits (member); CREATE INDEX ON visits (day_id)",
    );
    let query = "SELECT FROM (SELECT member, rank() OVER (ORDER BY sum(spent)) FROM visits GROUP BY 1) ranked
                 JOIN visits USING (member) JOIN days ON days.id = day_id WHERE rank <= 3 AND year = 7";
    assert!(work(&mut session, query) < 10_000.0, "{}", session.text(&format!("EXPLAIN {query}")));
}

#[test]
fn a_corrected_number_of_groups_keeps_the_workers() {
    // PostgreSQL expects more groups than a worker's memory holds, so it has no hashed path in two stages.
    let mut session = analyzed(
        "CREATE TABLE sales AS SELECT i % 400 AS week, i % 400 * 7 AS day, i % 400 * 3 AS sheet, i::numeric AS price
         FROM generate_series(1, 400000) i",
    );
    session.run("SET max_parallel_workers_per_gather = 2; SET work_mem = '1MB'");
    let query = "SELECT week, sum(price), avg(price) FROM sales GROUP BY week, day, sheet HAVING min(price) > 9 ORDER BY 2";
    let plan = session.text(&format!("EXPLAIN {query}"));
    assert!(plan.contains("Finalize HashAggregate") && plan.contains("Partial HashAggregate"), "{plan}");
    let rows = session.rows(query);
    session.run("SET cardest.enabled = off");
    assert_eq!(session.rows(query), rows);
}

#[test]
fn a_right_count_starts_compilation_only_where_that_repays() {
    let mut session = analyzed(
        "CREATE TABLE posts AS SELECT i AS id, i % 10 AS a, i % 10 AS b FROM generate_series(1, 20000) i;
         CREATE TABLE votes AS SELECT i % 20000 AS post FROM generate_series(1, 40000) i; CREATE INDEX ON votes (post);
         SET jit = on; SET random_page_cost = 100",
    );
    let mut is_compiled = |setting: &str, query: &str| {
        session.run(&format!("SET {setting}"));
        !session.explain("COSTS", query)["JIT"].is_null()
    };
    let few_rows = "SELECT (SELECT count(*) FROM votes WHERE post = id) FROM posts WHERE a = 1 AND b = 1";
    if !is_compiled("cardest.correct_costs = off", few_rows) {
        return pg_test::skip("the server has no JIT compiler");
    }
    assert!(!is_compiled("cardest.correct_costs = on", few_rows));
    let subqueries = ["count(*)", "min(post)", "max(post)", "sum(post)"]
        .map(|total| format!("(SELECT {total} FROM votes WHERE post = id)"));
    let several = format!("SELECT {} FROM posts WHERE a = b", subqueries.join(", "));
    assert!(!is_compiled("cardest.correct_costs = on", &several));
    assert!(is_compiled(
        "cardest.correct_costs = on",
        "SELECT sum(id * post) FROM posts, votes WHERE a = 1 AND b = 1"
    ));
    assert!(is_compiled("jit_above_cost = 0", few_rows));
}

#[test]
fn probes_of_a_table_that_is_on_the_disk_get_no_discount() {
    const QUERY: &str = "SELECT max(note) FROM picks JOIN facts USING (id)";
    let database =
        Database::with_settings(&[("max_parallel_workers_per_gather", "0"), ("autovacuum", "off")]);
    let (cluster, mut session) = (&database.cluster, database.connect());
    session.run(
        "CREATE TABLE facts AS SELECT i AS id, repeat('x', 100) AS note FROM generate_series(1, 300000) i;
         ALTER TABLE facts ADD PRIMARY KEY (id);
         CREATE TABLE picks AS SELECT 1 + abs(hashint4(i)) % 300000 AS id FROM generate_series(1, 5000) i;
         ANALYZE; SELECT cardest_analyze()",
    );
    let file = cluster.data_directory().join(session.text("SELECT pg_relation_filepath('facts')"));
    if output_of(Command::new("stat").args(["-f", "-c", "%T"]).arg(&file)).trim() == "tmpfs" {
        return skip("the server's files are in memory");
    }
    let has_loop = || database.connect().text(&format!("EXPLAIN {QUERY}")).contains("Nested Loop");
    assert!(has_loop());
    drop(session);
    cluster.restart();
    assert!(has_loop(), "the kernel's cache outlasts a restart");

    cluster.restart();
    std::fs::File::open(&file).unwrap().sync_all().unwrap();
    output_of(Command::new("dd").arg(format!("if={}", file.display())).args(["iflag=nocache", "count=0"]));
    assert!(!has_loop());
    database.connect().run("SELECT max(note) FROM facts");
    assert!(has_loop());
}

#[test]
fn a_short_scan_that_a_loop_repeats_is_priced_as_cached() {
    let mut session = analyzed(
        "CREATE TABLE days AS SELECT i AS id, abs(hashint4(i)) % 2000 AS week, repeat('x', 100) AS note FROM generate_series(1, 20000) i;
         CREATE TABLE items AS SELECT i AS id, i % 10 AS brand FROM generate_series(1, 1000) i;
         CREATE TABLE sales AS SELECT 1 + abs(hashint4(i)) % 1000 AS item_id, 1 + abs(hashint4(-i)) % 20000 AS day_id, i AS price
         FROM generate_series(1, 300000) i;
         ALTER TABLE days ADD PRIMARY KEY (id); CREATE INDEX ON days (week); CREATE INDEX ON sales (item_id, day_id)",
    );
    let query =
        "SELECT sum(price) FROM items i JOIN sales s ON s.item_id = i.id JOIN days d ON d.id = s.day_id
                 WHERE i.brand = 3 AND d.week = 77";
    assert_corrected(&mut session, query);
}
