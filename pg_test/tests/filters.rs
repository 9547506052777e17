//! Restrictions are evaluated on the sample as PostgreSQL would, and never to the user's harm.

use pg_test::{Database, Session};

/// Every column follows from `k`, so any second filter is fully correlated with the first.
fn session(sample_rows: usize) -> Session {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE t AS
         SELECT i AS id, k, k AS twin, nullif(k, 3) AS holes, k * 0.25 AS price, 'Item ' || k || ' no. ' || i AS title,
                jsonb_build_object('k', k, 'token', 't' || i) AS doc, ARRAY['tag' || k] AS tags,
                now() - k * interval '1 day' AS seen, CASE WHEN k = 9 THEN 'nine' ELSE k::text END AS digits
         FROM generate_series(1, 30000) i, LATERAL (SELECT i % 20 AS k) s;
         ANALYZE t",
    );
    session.run(&format!("SET cardest.sample_rows = {sample_rows}; SELECT cardest_analyze()"));
    session
}

#[test]
fn filters_of_every_form_are_near_true_on_whole_and_sampled_tables() {
    for (sample_rows, tolerance) in [(100_000, 1.1), (4000, 1.3)] {
        let mut session = session(sample_rows);
        for filter in [
            "twin BETWEEN 2 AND 3",
            "4 > twin",
            "twin IN (1, 2, NULL, 77)",
            "twin NOT IN (1, 2)",
            "holes <> 2",
            "holes NOT IN (1)",
            "(twin = 1 OR price > 0.6)",
            "NOT (twin = 1 OR holes IS NULL)",
            "price >= 0.50",
            "price < 0.7::float8",
            "twin = 2::int8",
            "title LIKE 'Item 1 %'",
            "title NOT LIKE 'Item 2%'",
            "title ILIKE '%ITEM 3 %'",
            "title ~ '^Item [12] '",
            "title < 'Item 2'",
            "twin + k = 4",
            "doc @> '{\"k\": 2}'",
            "(doc->>'k')::int < 2",
            "tags && '{tag1,tag2}'",
            "'tag3' = ANY (tags)",
            "seen > now() - interval '36 hours'",
            "holes IS DISTINCT FROM 2",
            "coalesce(holes, 0) = 0",
        ] {
            session.assert_estimate_near(&format!("SELECT FROM t WHERE k < 5 AND {filter}"), tolerance);
        }
    }
}

#[test]
fn a_rare_match_in_a_large_dictionary_is_counted_exactly() {
    let mut session = session(100_000);
    for filter in ["title LIKE '%no. 2999%'", "doc @> '{\"token\": \"t17\"}'"] {
        session.assert_estimate_near(&format!("SELECT FROM t WHERE {filter}"), 1.0);
    }
}

#[test]
fn bound_parameters_are_used_and_unknown_ones_keep_their_stock_selectivity() {
    let mut session = session(100_000);
    session.run("PREPARE q (int) AS SELECT FROM t WHERE k = 1 AND twin = 1 AND price = $1 * 0.25");
    session.run("SET plan_cache_mode = force_custom_plan");
    assert_eq!(session.estimate("EXECUTE q (1)"), 1500.0);
    session.run("SET plan_cache_mode = force_generic_plan");
    assert_eq!(session.estimate("EXECUTE q (1)"), 75.0);
}

#[test]
fn a_collation_decides_what_is_equal() {
    let mut session = session(100_000);
    let icu = "CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false)";
    if session.try_rows(icu).is_err() {
        return pg_test::skip("this PostgreSQL has no ICU");
    }
    session.run("CREATE TABLE words AS SELECT upper(digits) COLLATE loose AS word, k FROM t WHERE id <= 100; ANALYZE words");
    session.run("SELECT cardest_analyze('words')");
    session.assert_estimate_near("SELECT FROM t WHERE k = 9 AND digits = 'NINE' COLLATE loose", 1.0);
    session.assert_estimate_near("SELECT FROM words WHERE k = 9 AND word = 'nine'", 1.0);
    session.assert_estimate_near("SELECT FROM t JOIN words w ON w.word = t.digits WHERE w.k = 9", 1.1);
}

#[test]
fn a_volatile_function_is_never_run() {
    let mut session = session(100_000);
    session.run(
        "CREATE SEQUENCE calls;
         CREATE FUNCTION noisy(int) RETURNS int VOLATILE LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('calls'); RETURN $1; END $$",
    );
    for query in [
        "SELECT FROM t WHERE noisy(k) = 1",
        "SELECT FROM t a JOIN t b ON noisy(a.k) = b.k",
        "SELECT FROM t a JOIN t b ON a.id = b.id AND noisy(a.k) < b.k",
        "SELECT noisy(k) FROM t GROUP BY 1",
    ] {
        session.estimate(query);
    }
    assert!(!session.value::<bool>("SELECT is_called FROM calls"));
}

#[test]
fn errors_and_notices_on_sampled_rows_never_reach_the_user() {
    let mut session = session(100_000);
    session.run("CREATE FUNCTION chatty(int) RETURNS int STABLE LANGUAGE plpgsql AS $$ BEGIN RAISE WARNING 'saw %', $1; RETURN $1; END $$");
    session.assert_estimate_near("SELECT FROM t WHERE k <> 0 AND 20 / k = 10", 1.0);
    session.assert_estimate_near("SELECT FROM t WHERE k <> 9 AND digits::int < 2", 1.0);
    session.run("BEGIN");
    for query in [
        "SELECT FROM t WHERE title::int = 1",
        "SELECT FROM t WHERE chatty(k) = 1",
        "SELECT FROM t a JOIN t b ON a.id = b.title::int",
        "SELECT FROM t a JOIN t b ON a.id = b.id AND a.k / (b.k - a.k) = 1",
        "SELECT 1 / (k - 2) FROM t GROUP BY 1",
    ] {
        assert!(session.estimate(query) >= 1.0);
    }
    session.run("COMMIT");
    assert_eq!(session.take_warnings(), [""; 0]);
}

#[test]
fn a_filter_that_no_sampled_row_passes_gets_a_small_estimate() {
    let mut session = session(100);
    session.run("SET cardest.effort = 0");
    let estimate = session.estimate("SELECT FROM t WHERE k = 7 AND twin = 7 AND id BETWEEN 15000 AND 15400");
    assert!((2.0..300.0).contains(&estimate), "{estimate} for 20 rows");
}

#[test]
fn the_planners_own_errors_arrive_unchanged() {
    let mut session = session(100_000);
    session.run("CREATE FUNCTION broken() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE 'no' USING HINT = 'try again'; END $$");
    let query = "SELECT FROM t WHERE k = broken()";
    let with_cardest = session.error(query);
    session.run("SET cardest.enabled = off");
    assert_eq!(with_cardest, session.error(query));
}

#[test]
fn the_choice_of_scan_follows_the_corrected_selectivity() {
    let mut session = session(100_000);
    session.run("CREATE INDEX ON t ((k / 19))");
    let query = "SELECT title FROM t WHERE k / 19 = 0";
    assert_eq!(session.plan(query)["Node Type"], "Seq Scan");
    session.run("SET cardest.enabled = off");
    assert_ne!(session.plan(query)["Node Type"], "Seq Scan");
}

#[test]
fn the_length_of_a_wide_value_is_not_taken_from_the_sample() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE posts AS
         SELECT i AS id, repeat('x', CASE i % 3 WHEN 0 THEN 3000 ELSE 20 END) AS body FROM generate_series(1, 12000) i;
         ANALYZE posts; SELECT cardest_analyze()",
    );
    for effort in [1, 10] {
        session.run(&format!("SET cardest.effort = {effort}"));
        for test in [
            "octet_length(body) > 2000",
            "length(body) > 2000",
            "octet_length(body) < 2000",
            "length(body) < 5000",
        ] {
            session.assert_estimate_near(&format!("SELECT * FROM posts WHERE {test}"), 1.15);
        }
    }
}
