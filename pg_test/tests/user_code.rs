//! Planning runs no code of a user's, and only cheap code of the server's.

use pg_test::{Database, Session, skip_without};

/// `a` and `b` are equal. Every function here counts its calls in a sequence, which no rollback resets.
const SCHEMA: &str = "
    CREATE TABLE t AS SELECT i AS id, i % 50 AS a, i % 50 AS b, 'note ' || i AS note FROM generate_series(1, 5000) i;
    CREATE SEQUENCE calls;
    CREATE FUNCTION called() RETURNS bool STABLE LANGUAGE sql AS $$ SELECT nextval('public.calls') > 0 $$ SET jit = off;
    CREATE FUNCTION same(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN PERFORM public.called(); RETURN n; END $$;
    CREATE FUNCTION alike(x int, y int) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RETURN public.same(x) = y; END $$;
    CREATE OPERATOR === (function = alike, leftarg = int, rightarg = int);
    CREATE DOMAIN checked AS int CHECK (called());
    CREATE FUNCTION to_point(n int) RETURNS point IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RETURN point(public.same(n), 0); END $$;
    CREATE CAST (int AS point) WITH FUNCTION to_point";

fn session(settings: &str) -> Session {
    let mut session = Database::new().connect();
    session.run(SCHEMA);
    session.run(&format!("ANALYZE; {settings}; SELECT cardest_analyze(); SET cardest.effort = 10"));
    session
}

fn calls_to_plan(session: &mut Session, query: &str) -> i64 {
    let before: i64 = session.value("SELECT nextval('calls')");
    session.estimate(query);
    session.value::<i64>("SELECT nextval('calls')") - before - 1
}

#[track_caller]
fn assert_no_more_calls_than_stock(session: &mut Session, query: &str) {
    session.run("SET cardest.enabled = off");
    let stock = calls_to_plan(session, query);
    session.run("SET cardest.enabled = on");
    assert!(calls_to_plan(session, query) <= stock, "{query}");
}

fn method(session: &mut Session, query: &str) -> String {
    session.text(&format!("SELECT method FROM cardest_estimate($q${query}$q$)"))
}

#[test]
fn no_function_operator_cast_or_check_of_a_users_is_run() {
    for settings in ["", "SET cardest.sample_rows = 100; CREATE INDEX ON t (id)"] {
        let mut session = session(settings);
        assert_eq!(session.count("SELECT FROM t WHERE id = 1 AND same(a) = 1"), 1.0);
        assert!(session.value::<bool>("SELECT is_called FROM calls"), "no call could be seen");
        for test in [
            "same(x.a) = 7",
            "x.a === 7",
            "x.a === ANY ('{1,2}')",
            "x.a::checked > 5",
            "ARRAY[x.a]::checked[] = '{7}'::int[]::checked[]",
            "x.a::point ~= '(7,0)'",
            "CASE WHEN x.a > 9 THEN same(x.b) END = 12",
            "x.a + CASE WHEN called() THEN 1 END = x.b",
            "query_to_xml('SELECT called()', true, true, x.note)::text <> ''",
            "same(x.a) = y.b",
            "same(x.a + y.b) = 14",
            "x.a === y.b",
        ] {
            for shape in [
                "SELECT FROM t x JOIN t y ON x.id = y.id AND {} WHERE x.id < 20",
                "SELECT FROM t y LEFT JOIN t x ON {}",
                "SELECT {} FROM t x JOIN t y USING (id) GROUP BY 1",
            ] {
                assert_no_more_calls_than_stock(&mut session, &shape.replace("{}", test));
            }
        }
    }
}

#[test]
fn no_operator_class_of_a_users_is_run() {
    let mut session = session("");
    session.run(
        "CREATE FUNCTION order_of(x point, y point) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
             $$ BEGIN PERFORM public.called(); RETURN btfloat8cmp(x[0], y[0]); END $$;
         CREATE FUNCTION hash_of(x point, seed int8) RETURNS int8 IMMUTABLE LANGUAGE plpgsql AS
             $$ BEGIN PERFORM public.called(); RETURN x[0]; END $$;
         CREATE FUNCTION hash_of(x point) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.hash_of(x, 0)';
         CREATE OPERATOR = (function = point_eq, leftarg = point, rightarg = point, hashes);
         CREATE OPERATOR CLASS by_x DEFAULT FOR TYPE point USING btree AS
             OPERATOR 1 <<, OPERATOR 3 =, FUNCTION 1 order_of(point, point);
         CREATE OPERATOR CLASS by_x DEFAULT FOR TYPE point USING hash AS
             OPERATOR 1 =, FUNCTION 1 hash_of(point), FUNCTION 2 hash_of(point, int8);
         CREATE TABLE places AS SELECT point(a, 0) AS one, ARRAY[point(a, 0)] AS many FROM t WHERE id <= 200;
         SELECT cardest_analyze('places')",
    );
    for query in [
        "SELECT FROM places GROUP BY one",
        "SELECT FROM (SELECT DISTINCT many FROM places) p, t",
        "SELECT FROM places x JOIN places y USING (many)",
        "SELECT FROM places WHERE many < '{\"(3,0)\"}'",
        "SELECT FROM places WHERE greatest(one, '(9,0)') IS NULL",
    ] {
        assert_no_more_calls_than_stock(&mut session, query);
    }
}

#[test]
fn costly_functions_of_the_server_keep_the_stock_selectivity_and_say_so() {
    let mut session = session("");
    assert_eq!(method(&mut session, "SELECT FROM t WHERE a = 7 AND note ~ '^note [0-9]{2}$'"), "sample");
    for test in [
        "factorial(a * 600) > 0",
        "length(repeat(note, 100000000)) > 0",
        "lpad(note, 200000000) <> ''",
        r"note ~ '^(.*)(.*)\1\2$'",
        "note ~ note",
        "same(b) = 7",
    ] {
        let query = format!("SELECT FROM t WHERE a = 7 AND {test}");
        assert_eq!(
            method(&mut session, &query),
            "sample, with stock selectivity for a clause on t",
            "{test}"
        );
        assert!((session.estimate(&query) - session.stock_estimate(&query)).abs() <= 1.0, "{test}");
        let high: f64 = session.value(&format!("SELECT high FROM cardest_estimate($q${query}$q$)"));
        assert_eq!(high, 100.0, "{test}");
    }
}

#[test]
fn the_filters_that_applications_write_are_run() {
    if skip_without(&["citext"]) {
        return;
    }
    let mut session = session("");
    session.run(
        "CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('sad', 'glad');
         CREATE TABLE u AS
         SELECT a, upper('w' || a)::citext AS name, int4range(a, a + 3) AS span, to_tsvector('simple', 'w' || a) AS words,
                'w' || a AS body, date '2020-01-01' + a AS day, ('10.0.0.' || a)::inet AS host, ARRAY[a, 0] AS list,
                jsonb_build_object('a', a) AS doc, (enum_range(NULL::mood))[1 + a % 2] AS mood, a / 7.0 AS price
         FROM t WHERE id <= 1000;
         ANALYZE u; SELECT cardest_analyze('u')",
    );
    for test in [
        "name = 'w7'",
        "name LIKE 'w7%'",
        "span @> 8",
        "span && int4range(1, 9)",
        "words @@ to_tsquery('simple', 'w7')",
        "to_tsvector('simple', body) @@ plainto_tsquery('simple', 'w7')",
        "date_trunc('month', day) = '2020-01-01'",
        "extract(dow FROM day) = 3",
        "day + interval '1 day' < current_date",
        "host << '10.0.0.0/29'",
        "list[1] = 7",
        "cardinality(list) = 2",
        "doc['a'] = '7'",
        "mood = 'glad'",
        "round(abs(price) * 7) = 7",
        "substr(trim(body), 2)::int = 7",
        "(a, body) >= (7, 'w7')",
    ] {
        let query = format!("SELECT FROM u WHERE a = 7 AND {test}");
        assert_eq!(method(&mut session, &query), "sample", "{test}");
        session.assert_estimate_near(&query, 1.0);
    }
}

#[test]
fn only_a_superuser_extends_the_list_and_only_by_compiled_functions() {
    let mut session = session("CREATE ROLE clerk");
    let query = "SELECT FROM t WHERE a = 7 AND replace(note, 'note ', '')::int % 50 = 7";
    assert!(session.q_error(query) > 10.0);
    session.run("SET cardest.trusted_functions = 'public.sam*, pg_catalog.replace'");
    session.assert_estimate_near(query, 1.0);
    assert_no_more_calls_than_stock(&mut session, "SELECT FROM t WHERE same(a) = 7");
    session.run("SET ROLE clerk");
    assert!(session.error("SET cardest.trusted_functions = '*'").contains("permission denied"));
}

#[test]
fn an_expression_sees_only_values_of_rows_that_pass_the_cheaper_filters() {
    // It locks each value that it is given, which makes the values visible.
    let mut session = session(
        "CREATE FUNCTION seen(int, int) RETURNS bool STABLE STRICT COST 3 LANGUAGE internal AS 'pg_try_advisory_lock_int4';
         SET cardest.trusted_functions = 'seen'",
    );
    session.estimate("SELECT FROM t WHERE seen(a, 0) AND b < 4 AND b % 2 = 1");
    let locked =
        "SELECT string_agg(classid::text, ',' ORDER BY classid) FROM pg_locks WHERE locktype = 'advisory'";
    assert_eq!(session.text(locked), "1,3");
    session.run("SELECT pg_advisory_unlock_all()");
    session.estimate("SELECT FROM t WHERE seen(coalesce(a, 99), 0)");
    assert_eq!(session.count("SELECT FROM pg_locks WHERE locktype = 'advisory'"), 50.0);
}

#[test]
fn a_password_check_is_not_run_on_other_users_hashes() {
    if skip_without(&["pgcrypto"]) {
        return;
    }
    let mut session = session("CREATE EXTENSION pgcrypto");
    let login = "SELECT FROM t WHERE a = 7 AND note = crypt('secret', note)";
    assert_eq!(method(&mut session, login), "sample, with stock selectivity for a clause on t");
}

#[test]
fn a_reader_is_told_no_erased_value_and_no_setting_changes() {
    let mut session = session("CREATE ROLE reader; GRANT SELECT ON t TO reader");
    session.run(
        "DELETE FROM t; SET ROLE reader;
         CREATE FUNCTION pg_temp.tell(note text) RETURNS bool STABLE LANGUAGE plpgsql AS $$ BEGIN
             PERFORM set_config('client_min_messages', 'warning', true);
             RAISE INFO 'saw %', note; RAISE serialization_failure USING MESSAGE = note;
         END $$;
         SET client_min_messages = debug1",
    );
    session.take_notices();
    for test in ["pg_temp.tell(note)", "note::int > 0", "note::date > '2020-01-01'"] {
        assert_eq!(session.count(&format!("SELECT FROM t WHERE {test}")), 0.0);
    }
    assert_eq!(session.take_notices(), []);
    assert_eq!(session.text("SHOW client_min_messages"), "debug1");
}
