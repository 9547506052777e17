//! Lists, subqueries as values, derived tables, recursions, rare words and dependent groups.

use pg_test::{Database, Session, q_error};

/// Kinds 0 and 1 share nearly all events. Each of the kinds 2 to 9 has 20, all of them of user 5.
const TABLES: &str = "
    CREATE TABLE kinds AS SELECT i AS id, 'kind ' || i AS name, i >= 2 AS is_rare FROM generate_series(0, 9) i;
    CREATE TABLE users AS SELECT i AS id, i % 40 AS city, i % 40 / 10 AS country, i / 3 AS boss FROM generate_series(1, 2000) i;
    CREATE TABLE events AS
    SELECT i AS id, CASE WHEN i % 250 = 0 THEN 2 + i / 250 % 8 ELSE i % 2 END AS kind_id,
           CASE WHEN i % 250 = 0 THEN 5 ELSE 1 + abs(hashint4(i)) % 2000 END AS user_id, date '2024-01-01' + i / 400 AS day,
           CASE WHEN i % 8000 = 1 THEN 'zebra' ELSE 'horse' END || ' number ' || i % 100 AS note
    FROM generate_series(1, 40000) i;
    ALTER TABLE kinds ADD PRIMARY KEY (id); ALTER TABLE users ADD PRIMARY KEY (id); ALTER TABLE events ADD PRIMARY KEY (id);
    CREATE INDEX ON events (kind_id); CREATE INDEX ON events (user_id); CREATE INDEX ON users (boss);
    CREATE INDEX ON events USING gin (to_tsvector('simple', note)); SELECT pg_stat_force_next_flush()";

fn session(sample_rows: u32) -> Session {
    let mut session = Database::new().connect();
    session.run(TABLES);
    session.run(&format!(
        "ANALYZE; SET cardest.sample_rows = {sample_rows}; SELECT cardest_analyze(); SET cardest.effort = 10"
    ));
    session
}

/// Each query is one that PostgreSQL misses by over twice the tolerance for whole tables.
fn assert_near(queries: &[&str], whole: f64, sampled: f64) {
    let mut misses = Vec::new();
    for (sample_rows, tolerance) in [(100_000, whole), (6000, sampled)] {
        let mut session = session(sample_rows);
        for query in queries {
            let (ours, stock, truth) =
                (session.estimate(query), session.stock_estimate(query), session.count(query));
            if q_error(ours, truth) > tolerance || q_error(stock, truth) < 2.0 * whole {
                misses.push(format!(
                    "{truth} rows, {ours} by samples of {sample_rows}, {stock} by stock: {query}"
                ));
            }
        }
    }
    assert!(misses.is_empty(), "{misses:#?}");
}

#[test]
fn lists_are_joined_like_tables() {
    let queries = [
        "SELECT FROM (VALUES (2), (3), (77)) v (id) JOIN events e ON kind_id = v.id",
        "SELECT FROM (VALUES ('kind 2', 5), ('kind 3', 5)) v (name, who) JOIN kinds k USING (name) JOIN events ON (kind_id, user_id) = (k.id, who)",
        "SELECT FROM unnest('{2,3,4}'::int[]) WITH ORDINALITY v (id, place) JOIN events ON kind_id = v.id WHERE place < 3",
        "SELECT FROM generate_series(2, 9) v JOIN events ON kind_id = v",
        r#"SELECT FROM jsonb_to_recordset('[{"id": 2}, {"id": 9}]') v (id int) JOIN events ON kind_id = v.id"#,
        "SELECT FROM json_array_elements_text('[4, 5]') v JOIN events ON kind_id = v::int",
    ];
    assert_near(&queries, 1.05, 1.5);
}

#[test]
fn a_bound_parameter_is_a_list_too_and_a_long_or_volatile_one_is_not_run() {
    let mut session = session(100_000);
    session.run(
        "PREPARE q (int[]) AS SELECT FROM unnest($1) v JOIN events ON kind_id = v; CREATE SEQUENCE calls",
    );
    assert_eq!(session.estimate("EXECUTE q ('{2,3}')"), 40.0);
    for list in
        ["generate_series(1, 4000000000)", "generate_series(1, nextval('calls'))", "generate_series(1, 5, 0)"]
    {
        let query = format!(
            "SELECT method FROM cardest_estimate($$SELECT FROM {list} v JOIN events ON kind_id = v$$)"
        );
        assert!(session.text(&query).starts_with("stock"), "{list}");
    }
    assert_eq!(session.text("SELECT is_called FROM calls"), "f");
}

#[test]
fn subqueries_are_estimated_as_values() {
    let queries = [
        "SELECT FROM events WHERE kind_id = (SELECT id FROM kinds WHERE name = 'kind 4')",
        "SELECT FROM events WHERE day > (SELECT max(day) - 3 FROM events)",
        "SELECT FROM events WHERE kind_id = ANY (ARRAY(SELECT id FROM kinds WHERE is_rare))",
        "SELECT FROM events WHERE kind_id = ANY ((SELECT array_agg(id) FROM kinds WHERE is_rare)::int[])",
        "SELECT FROM events WHERE id < 50 OR kind_id IN (SELECT id FROM kinds WHERE is_rare)",
        "SELECT FROM events WHERE kind_id = (SELECT 3)",
    ];
    assert_near(&queries, 1.05, 1.6);
}

#[test]
fn derived_tables_have_samples_of_their_own() {
    let queries = [
        "SELECT FROM (SELECT user_id FROM events GROUP BY 1 HAVING count(*) > 100) s JOIN events USING (user_id)",
        "SELECT FROM (SELECT kind_id, count(*) AS n FROM events GROUP BY 1 OFFSET 0) s JOIN events USING (kind_id) WHERE n < 100",
        "SELECT FROM (SELECT id FROM kinds ORDER BY id DESC LIMIT 3) s JOIN events ON kind_id = s.id",
        "SELECT FROM (SELECT user_id, row_number() OVER (PARTITION BY user_id ORDER BY id) AS n FROM events) s
         JOIN users u ON u.id = user_id WHERE n = 1",
        "WITH s AS MATERIALIZED (SELECT k.name, u.city FROM events JOIN kinds k ON k.id = kind_id JOIN users u ON u.id = user_id WHERE is_rare)
         SELECT FROM s JOIN users USING (city) JOIN kinds USING (name) WHERE country = 0 AND users.city < 6",
        "SELECT FROM events WHERE kind_id IN (SELECT id FROM kinds WHERE id > 7 UNION ALL SELECT city FROM users WHERE id = 3)",
        "SELECT FROM users GROUP BY GROUPING SETS ((city, country), (country), ())",
    ];
    assert_near(&queries, 1.2, 2.5);
}

#[test]
fn having_follows_filtered_and_boolean_aggregates() {
    let queries = [
        "count(*) FILTER (WHERE kind_id > 1) > 0",
        "sum(id) FILTER (WHERE kind_id = 3) > 0",
        "bool_or(kind_id > 1)",
        "NOT every(kind_id < 2)",
    ]
    .map(|test| {
        format!(
            "SELECT FROM (SELECT user_id FROM events GROUP BY 1 HAVING {test}) s JOIN events USING (user_id)"
        )
    });
    assert_near(&queries.each_ref().map(String::as_str), 1.3, 2.5);
}

#[test]
fn distinct_values_are_counted_in_whole_groups_and_guessed_in_thinned_ones() {
    let query = "SELECT FROM (SELECT user_id FROM events GROUP BY 1 HAVING count(DISTINCT kind_id) > 2) s
                 JOIN events USING (user_id)";
    session(100_000).assert_estimate_near(query, 1.05);
    let method = session(6000).text(&format!("SELECT method FROM cardest_estimate($q${query}$q$)"));
    assert!(method.contains("with stock selectivity"), "{method}");
}

#[test]
fn any_window_chooses_rows_under_further_filters() {
    let windows = [
        ("rank() OVER (PARTITION BY user_id ORDER BY kind_id DESC)", "n = 1 AND user_id < 1500"),
        ("dense_rank() OVER (PARTITION BY kind_id ORDER BY day DESC, note)", "n BETWEEN 2 AND 7"),
        ("count(*) OVER (PARTITION BY kind_id)", "n < 100"),
        ("max(kind_id) OVER (PARTITION BY user_id)", "n > 1"),
    ];
    let queries = windows.map(|(window, test)| {
        format!(
            "SELECT FROM (SELECT *, {window} AS n FROM events) s JOIN users u ON u.id = user_id WHERE {test}"
        )
    });
    assert_near(&queries.each_ref().map(String::as_str), 1.2, 2.5);
    let latest = "SELECT FROM (SELECT DISTINCT ON (user_id) * FROM events ORDER BY user_id, id DESC) s WHERE day > '2024-03-20' AND id > 32000";
    session(100_000).assert_estimate_near(latest, 1.1);
}

#[test]
fn a_parameter_is_any_subquery_or_an_outer_row() {
    let queries = [
        "SELECT FROM events WHERE kind_id = (SELECT max(id) FROM (SELECT id FROM kinds UNION SELECT country FROM users) s)",
        "SELECT FROM events WHERE kind_id = ANY (ARRAY(SELECT kind_id FROM events GROUP BY 1 HAVING count(*) < 100))",
        "SELECT FROM events WHERE kind_id = ANY (ARRAY(SELECT 2 UNION SELECT 3))",
        "SELECT FROM kinds k, LATERAL (SELECT FROM events WHERE kind_id = k.id OFFSET 0) s WHERE is_rare",
    ];
    assert_near(&queries, 1.05, 1.6);
}

#[test]
fn a_long_recursion_is_followed_to_its_end() {
    let queries = [
        "WITH RECURSIVE r AS (SELECT 1 AS n UNION ALL SELECT n + 1 FROM r WHERE n < 5000) TABLE r",
        "WITH RECURSIVE r AS (SELECT date '2020-01-01' AS day UNION ALL SELECT day + 7 FROM r WHERE day < '2030-01-01') TABLE r",
        "WITH RECURSIVE r AS (SELECT id FROM users WHERE id = 1500 UNION ALL SELECT u.id FROM r JOIN users u ON u.id = r.id - 1) TABLE r",
    ];
    assert_near(&queries, 1.1, 1.1);
}

#[test]
fn the_array_of_no_rows_is_null() {
    let query =
        "SELECT FROM events WHERE kind_id <> ALL ((SELECT array_agg(id) FROM kinds WHERE id > 99)::int[])";
    session(100_000).assert_estimate_near(query, 1.0);
}

#[test]
fn an_expression_of_two_tables_does_not_hide_their_join() {
    let rare = "FROM events e JOIN kinds k ON k.id = kind_id";
    assert_near(&[&format!("SELECT {rare} WHERE is_rare ORDER BY e.id + k.id")], 1.05, 1.5);
    let query = format!("SELECT {rare} JOIN users u ON u.id = e.user_id + k.id WHERE is_rare");
    let pair = format!("SELECT cardest_rows FROM cardest_explain($${query}$$) WHERE relations = '{{e,k}}'");
    assert_eq!(session(100_000).text(&pair), "160");
}

#[test]
fn a_recursion_is_walked_and_an_endless_one_is_cut_off() {
    let below = |boss: u32| {
        format!(
            "WITH RECURSIVE r AS (SELECT id FROM users WHERE id = {boss} UNION ALL SELECT u.id FROM r JOIN users u ON boss = r.id) TABLE r"
        )
    };
    assert_near(&[&below(1), &below(600)], 1.2, 1.2);
    let endless = "WITH RECURSIVE r AS (SELECT 1 AS id UNION ALL SELECT city FROM r JOIN users u ON city = r.id) TABLE r";
    assert!(session(100_000).estimate(endless) > 50.0);
}

#[test]
fn a_rare_word_is_counted_by_the_stored_expression_or_in_the_index() {
    assert_near(
        &["SELECT FROM events WHERE to_tsvector('simple', note) @@ to_tsquery('simple', 'zebra')"],
        1.05,
        1.5,
    );
}

#[test]
fn groups_follow_the_keys_that_determine_them() {
    let queries = [
        "SELECT FROM events e JOIN users u ON u.id = user_id GROUP BY user_id, city, country, boss",
        "SELECT FROM events a JOIN events b ON b.id = a.id JOIN kinds k ON k.id = a.kind_id GROUP BY b.kind_id, name, is_rare",
    ];
    assert_near(&queries, 1.1, 1.6);
}

#[test]
fn the_method_names_what_was_guessed_and_the_interval_allows_for_it() {
    let mut session = session(6000);
    session.run("CREATE FUNCTION fits(int, int) RETURNS bool LANGUAGE plpgsql AS 'BEGIN RETURN true; END'; SET cardest.disabled_methods = walk");
    for (condition, words) in [
        ("fits(u.id, 0)", "with stock selectivity for a clause on u"),
        ("fits(u.id, e.id)", "with stock selectivity for a clause on e and u"),
        ("note || e.id = 'zebra number 18001'", "guessed for want of a sampled row of e"),
    ] {
        let query = format!("SELECT FROM events e JOIN users u ON u.id = user_id WHERE {condition}");
        let told = session
            .query(&format!("SELECT method, low, high FROM cardest_estimate($q${query}$q$)"))
            .remove(0);
        assert!(told.get::<_, &str>(0).ends_with(words), "{}", told.get::<_, &str>(0));
        assert!((told.get(1)..=told.get(2)).contains(&session.count(&query)), "{condition}");
    }
}
