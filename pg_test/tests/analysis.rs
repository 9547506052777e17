//! `cardest_analyze`, join discovery, and the functions and views around them.

use pg_test::{Database, Session};

const JOINS: &str =
    "SELECT a, a_columns, b, b_columns, source, covered FROM cardest_joins ORDER BY a::text, 2";

fn session_with(setup: &str) -> Session {
    let mut session = Database::new().connect();
    session.run(setup);
    session.run("ANALYZE");
    session
}

#[test]
fn every_column_type_is_sampled_and_filtered() {
    let mut session = session_with(
        r#"CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad');
           CREATE TYPE pair AS (a int, b text);
           CREATE DOMAIN small AS int CHECK (VALUE < 10);
           CREATE TABLE "Odd ""name""; --" AS
           SELECT i AS gone, k::int2 AS i2, k::int8 << 60 AS i8, k::float4 / 3 AS f4, -k::float8 AS f8, k * 1.50 AS n,
                  k = 0 AS b, date '2020-01-01' + k AS d, timestamp '2020-01-01' + k * interval '1 day' AS ts,
                  k * interval '1 hour' AS span, md5(k::text)::uuid AS u, ('v' || k)::char(5) AS c, ('v' || k)::name AS nm,
                  int4send(k) AS bytes, (enum_range(NULL::mood))[1 + k % 3] AS e, ROW(k, 'x')::pair AS p, k::small AS dom,
                  point(k, 1) AS pt, json_build_object('k', k) AS j, ARRAY[k, 9] AS list, int4range(k, k + 1) AS r,
                  ('10.0.0.' || k)::inet AS ip, k::"char" AS ch, nullif(k, 0) AS "A column", k AS twin
           FROM generate_series(1, 2000) i, LATERAL (SELECT i % 5 AS k) s;
           ALTER TABLE "Odd ""name""; --" DROP COLUMN gone, ADD COLUMN later int DEFAULT 7"#,
    );
    assert_eq!(
        session.text("SELECT total_rows, sampled_rows, status FROM cardest_analyze()"),
        "2000|2000|kept whole"
    );
    for filter in [
        "i2 = 0",
        "i8 < 1::int8 << 60",
        "f4 < 0.3::float4",
        "f8 = 0",
        "n = 0.000",
        "b",
        "d < timestamp '2020-01-01 12:00'",
        "ts <= date '2020-01-01'",
        "span < '30 minutes'",
        "u = md5('0')::uuid",
        "c = 'v0 '",
        "nm = 'v0'",
        "bytes = int4send(0)",
        "e < 'fine'",
        "(p).a = 0",
        "dom = 0",
        "pt ~= point(0, 1)",
        "j->>'k' = '0'",
        "list @> '{0}'",
        "r @> 0",
        "ip = '10.0.0.0'",
        "ch = 0::\"char\"",
        "\"A column\" IS NULL",
        "later = 7",
    ] {
        session.assert_estimate_near(
            &format!(r#"SELECT FROM "Odd ""name""; --" WHERE twin = 0 AND {filter}"#),
            1.0,
        );
    }
}

#[test]
fn empty_tables_materialized_views_and_tables_without_columns_are_analyzed() {
    let mut session = session_with(
        "CREATE TABLE nothing (a int); CREATE TABLE bare (); INSERT INTO bare DEFAULT VALUES;
         CREATE MATERIALIZED VIEW filled AS SELECT i % 10 AS a, i % 10 AS b FROM generate_series(1, 1000) i;
         CREATE MATERIALIZED VIEW unfilled AS SELECT 1 WITH NO DATA",
    );
    assert_eq!(
        session.text(
            "SELECT relation, total_rows, status ~ '^skipped' FROM cardest_analyze() ORDER BY relation::text"
        ),
        "bare|1|f\nfilled|1000|f\nnothing|0|f\nunfilled|NULL|t"
    );
    session.assert_estimate_near("SELECT FROM filled WHERE a = 1 AND b = 1", 1.0);
    session.assert_estimate_near("SELECT FROM filled JOIN nothing USING (a), bare", 1.0);
}

#[test]
fn wide_values_are_left_out_and_the_rest_of_their_rows_kept() {
    let mut session = session_with(
        "CREATE TABLE notes AS
         SELECT i % 4 AS a, i % 4 AS b, CASE WHEN i % 2 = 0 THEN 'short ' || i % 8 ELSE (SELECT string_agg(md5(i || '-' || j), '') FROM generate_series(1, 200) j) END AS body
         FROM generate_series(1, 800) i",
    );
    assert!(session.value::<i64>("SELECT stored_bytes FROM cardest_analyze()") < 5000);
    for filter in [
        "a = 1 AND b = 1",
        "a = 1 AND body IS NOT NULL",
        "a = 0 AND body = 'short 4'",
        "a = 1 AND body <> 'short 4'",
    ] {
        session.assert_estimate_near(&format!("SELECT FROM notes WHERE {filter}"), 1.0);
    }
    session.assert_estimate_is_stock("SELECT FROM notes x JOIN notes y USING (body)");
}

#[test]
fn sample_rows_is_never_exceeded_and_mostly_used() {
    let mut session = Database::new().connect();
    session.load_shop(0.02);
    for limit in [1, 50, 1000] {
        session.run(&format!("SET cardest.sample_rows = {limit}"));
        let wrong = format!(
            "SELECT count(*) FROM cardest_analyze()
             WHERE sampled_rows > {limit} OR {limit} > 1 AND sampled_rows < 0.6 * least({limit}, total_rows)"
        );
        assert_eq!(session.value::<i64>(&wrong), 0, "at {limit} rows");
    }
}

#[test]
fn a_table_that_outgrows_the_automatic_size_keeps_its_sample() {
    let mut session = session_with("CREATE TABLE t (id int, note text)");
    let mut sampled_after_adding = |rows: u32, setting: u32| {
        session.run(&format!("INSERT INTO t SELECT i, repeat('x', 996) FROM generate_series(1, {rows}) i"));
        session.run(&format!("SET cardest.sample_rows = {setting}"));
        session.value::<i64>("SELECT sampled_rows FROM cardest_analyze()")
    };
    assert_eq!(sampled_after_adding(25_000, 0), 25_000);
    for rows in [1000, 9000] {
        assert!((25_400..25_700).contains(&sampled_after_adding(rows, 0)));
    }
    assert_eq!([400_000, 400_001].map(|setting| sampled_after_adding(0, setting)), [35_000; 2]);
}

#[test]
fn many_keys_are_analyzed_in_the_least_memory() {
    let mut session = session_with(
        "CREATE TABLE parent AS SELECT i AS id FROM generate_series(1, 100000) i;
         CREATE TABLE child AS SELECT CASE WHEN i % 2 = 0 THEN 7 ELSE i END AS parent_id FROM generate_series(1, 100000) i",
    );
    session.run("SET maintenance_work_mem = '1MB'; SELECT cardest_analyze()");
    let self_join = session.estimate("SELECT FROM child a JOIN child b USING (parent_id)");
    assert!(pg_test::q_error(self_join, 50_000.0 * 50_001.0) < 1.2, "{self_join}");
    session.assert_estimate_near("SELECT FROM child JOIN parent ON id = parent_id", 1.2);
}

#[test]
fn joins_are_found_by_constraint_name_and_contents_but_not_between_serial_ids() {
    let mut session = session_with(
        "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users SELECT generate_series(1, 300);
         CREATE TABLE ports (code text PRIMARY KEY); INSERT INTO ports SELECT 'p' || generate_series(1, 40);
         CREATE TABLE shelves (aisle int, slot int, PRIMARY KEY (aisle, slot)); INSERT INTO shelves VALUES (1, 1), (1, 2);
         CREATE TABLE parcels (id int PRIMARY KEY, OwnerUserId int, parcel_type_id int, destination text, x int, y int,
                               FOREIGN KEY (x, y) REFERENCES shelves);
         INSERT INTO parcels SELECT i, 1 + i % 100, 1 + i % 3, 'p' || 1 + i % 9, 1, 1 FROM generate_series(1, 2000) i;
         CREATE INDEX ON parcels (destination)",
    );
    session.run("SELECT cardest_analyze()");
    assert_eq!(
        session.text(JOINS),
        "parcels|{destination}|ports|{code}|contents|t\n\
         parcels|{owneruserid}|users|{id}|names|t\n\
         parcels|{x,y}|shelves|{aisle,slot}|foreign key|t"
    );
}

const UNRELATED: &str = "
    CREATE TABLE one AS SELECT CASE WHEN i % 2 = 0 THEN 0 ELSE i END AS x, i % 2 AS flag FROM generate_series(1, 6000) i;
    CREATE TABLE two AS SELECT CASE WHEN i % 20 = 0 THEN 0 ELSE -i END AS y FROM generate_series(1, 6000) i;
    SET cardest.sample_rows = 500";

#[test]
fn a_join_that_the_planner_met_is_listed_and_then_covered() {
    let database = Database::new();
    let mut session = database.connect();
    session.run(UNRELATED);
    session.run("ANALYZE; SELECT cardest_analyze()");
    let query = "SELECT FROM one JOIN two ON x = y WHERE flag = 0";
    database.connect().estimate(query);
    assert_eq!(session.text(JOINS), "one|{x}|two|{y}|planner|f");
    for _ in 0..2 {
        session.run("SELECT cardest_analyze()");
        assert_eq!(session.text(JOINS), "one|{x}|two|{y}|planner|t");
    }
    session.assert_estimate_near(query, 1.15);
}

#[test]
fn a_declared_join_is_covered_until_it_is_dropped() {
    let mut session = session_with(UNRELATED);
    session.run(
        "SELECT cardest_add_join('one', '{x}', 'two', '{y}'), cardest_add_join('two', '{y}', 'one', '{x}')",
    );
    session.run("SELECT cardest_analyze()");
    assert_eq!(session.text(JOINS), "two|{y}|one|{x}|declared|t");
    session.assert_estimate_near("SELECT FROM one JOIN two ON x = y WHERE flag = 0", 1.15);
    session.run("SELECT cardest_drop_join('one', '{x}', 'two', '{y}')");
    assert_eq!(session.text(JOINS), "");
}

#[test]
fn bad_arguments_get_errors_that_name_the_cause() {
    let mut session = session_with("CREATE TABLE t (a int, b text, p point); CREATE VIEW v AS SELECT 1 AS a");
    for (call, cause) in [
        ("cardest_analyze('v')", "not a table"),
        ("cardest_analyze('pg_class')", "system catalog"),
        ("cardest_analyze('t', NULL)", "must not be null"),
        ("cardest_forget(4000000000::oid)", "does not exist"),
        ("cardest_add_join('t', '{nope}', 't', '{a}')", "column \"nope\""),
        ("cardest_add_join('t', '{a}', 't', '{b}')", "cannot join columns \"a\" and \"b\""),
        ("cardest_add_join('t', '{p}', 't', '{p}')", "hash function"),
        ("cardest_add_join('t', '{a,b}', 't', '{a}')", "same number of columns"),
        ("cardest_add_join('t', '{}', 't', '{}')", "between 1 and"),
        ("cardest_add_join('t', NULL, 't', '{a}')", "must not be null"),
        ("cardest_drop_join('t', '{a}', 't', '{a}')", "no such join"),
        ("cardest_estimate('SELECT 1; SELECT 2')", "2 statements"),
        ("cardest_estimate('VACUUM')", "utility statement"),
        ("cardest_explain('TABLE t', parameters => '{1}')", "has 0 parameters, but 1 values"),
    ] {
        let error = session.error(&format!("SELECT {call}"));
        assert!(error.contains(cause), "{call}: {error}");
    }
    assert!(session.error("SET cardest.disabled_methods = 'cse, guess'").contains("Available values"));
}

#[test]
fn analysis_and_forgetting_reach_cached_plans_of_other_connections() {
    let database = Database::new();
    let (mut owner, mut reader) = (database.connect(), database.connect());
    owner.run("CREATE TABLE t AS SELECT i % 10 AS a, i % 10 AS b FROM generate_series(1, 1000) i; ANALYZE t");
    reader.run("PREPARE q AS SELECT FROM t WHERE a = 1 AND b = 1");
    assert_eq!(reader.estimate("EXECUTE q"), 10.0);
    owner.run("SELECT cardest_analyze('t')");
    assert_eq!(reader.estimate("EXECUTE q"), 100.0);
    owner.run("SELECT cardest_forget('t')");
    assert_eq!(reader.estimate("EXECUTE q"), 10.0);
    assert_eq!(owner.text("SELECT count(*) FROM cardest_tables"), "0");
}

#[test]
fn without_preloading_it_works_at_once_and_tells_how_to_preload() {
    let database = Database::new();
    let mut session = database.connect_unloaded();
    session
        .run("CREATE TABLE t AS SELECT i % 10 AS a, i % 10 AS b FROM generate_series(1, 1000) i; ANALYZE t");
    session.run("SELECT cardest_analyze()");
    session.assert_estimate_near("SELECT FROM t WHERE a = 1 AND b = 1", 1.0);
    let notices = format!("{:?}", session.take_notices());
    assert!(notices.contains("SET session_preload_libraries = cardest;"), "{notices}");
    let mut preloaded = database.connect();
    preloaded.run("SELECT cardest_analyze()");
    assert!(preloaded.take_notices().is_empty());
}

#[test]
fn a_key_that_is_always_null_is_read_back() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE t (id int PRIMARY KEY, legacy_id int, token text UNIQUE, deleted_at timestamptz);
         CREATE INDEX ON t (deleted_at); INSERT INTO t SELECT generate_series(1, 20000); ANALYZE t;
         SET cardest.sample_rows = 5000; SELECT cardest_analyze()",
    );
    assert_eq!(session.text("SELECT status FROM cardest_tables"), "in use");
    session.assert_estimate_near("SELECT * FROM t WHERE id % 2 = 0 AND legacy_id IS NULL", 1.1);
    assert_eq!(session.take_warnings(), [""; 0]);
}
