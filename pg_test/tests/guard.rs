//! Whatever happens while planning, the session stays as it was, and the server's errors arrive whole.

mod upkeep;

use pg_test::postgres::error::DbError;
use pg_test::{Database, Session};
use upkeep::*;

/// `closed` fails while it runs as another role and with another setting. `report` writes when it is read.
const VIEWS: &str = "
    CREATE ROLE author; CREATE ROLE reader LOGIN; CREATE TABLE visits (at timestamptz);
    CREATE FUNCTION note_visit() RETURNS int LANGUAGE sql AS 'INSERT INTO visits VALUES (now()) RETURNING 1';
    CREATE FUNCTION balance() RETURNS int LANGUAGE plpgsql SECURITY DEFINER SET work_mem = '77kB' AS
        $$ BEGIN RAISE SQLSTATE 'PT402' USING MESSAGE = 'the books are closed'; END $$;
    ALTER FUNCTION balance OWNER TO author;
    CREATE VIEW report AS SELECT note_visit(); CREATE VIEW closed AS SELECT balance();
    GRANT ALL ON t, visits, report, closed TO reader, author";

const STATE: &str = "SELECT current_user, current_setting('work_mem'), count(*) FROM visits";

fn analyzed(database: &Database, more: &str) -> Session {
    let mut session = database.connect();
    create(&mut session, "t", 5000);
    session.run(&format!("SELECT cardest_analyze(); {more}"));
    session
}

fn error_of(session: &mut Session, sql: &str) -> DbError {
    session.try_rows(sql).expect_err(sql).as_db_error().expect("an error of the server's").clone()
}

#[test]
fn a_function_in_from_is_checked_before_it_is_run() {
    let database = Database::new();
    analyzed(&database, VIEWS);
    let mut reader = database.connect_as("reader");
    reader.run("SET cardest.effort = 10");
    for view in ["report", "closed"] {
        let xml = format!("table_to_xml('{view}', true, false, '')");
        for source in [
            format!("{xml} x"),
            format!("unnest(ARRAY[{xml}::text]) x"),
            format!("generate_series(1, length({xml}::text)) x"),
            format!("ROWS FROM (generate_series(1, 3), {xml}) x"),
            format!("(VALUES ({xml}::text), ('')) x"),
        ] {
            let calls = |session: &mut Session| {
                let outcome = session.try_rows(&format!("EXPLAIN SELECT FROM {source}, t")).is_ok();
                (outcome, session.text(&format!("{STATE}; DELETE FROM visits")))
            };
            reader.run("SET cardest.enabled = off");
            let stock = calls(&mut reader);
            reader.run("SET cardest.enabled = on");
            assert_eq!(calls(&mut reader), stock, "{source}");
        }
    }
}

#[test]
fn an_error_in_code_that_the_list_should_not_have_admitted_is_rolled_back() {
    let database = Database::new();
    let wrong_list = "
        CREATE FUNCTION run(text, bool, bool, text) RETURNS text STABLE STRICT LANGUAGE internal AS 'query_to_xml';
        ALTER DATABASE postgres SET cardest.trusted_functions = 'run'";
    analyzed(&database, &format!("{VIEWS}; {wrong_list}"));
    let mut reader = database.connect_as("reader");
    reader.run("SET cardest.effort = 10");
    let before = reader.text(STATE);
    for (inner, code) in
        [("TABLE closed", "PT402"), ("SELECT 1 / (a - a) FROM t", "22012"), ("nonsense", "42601")]
    {
        let query = format!("EXPLAIN SELECT FROM t WHERE run('{inner}', a > 0, true, '') <> ''");
        assert_eq!(error_of(&mut reader, &query).code().code(), code, "{inner}");
        assert_eq!(reader.text(STATE), before);
        reader.run(&format!(
            "DO $$ BEGIN EXECUTE $q${query}$q$; EXCEPTION WHEN SQLSTATE '{code}' THEN PERFORM count(*) FROM t; END $$"
        ));
        assert_eq!(reader.text(STATE), before);
    }
    assert_in_use(&mut reader, "t");
}

#[test]
fn an_error_that_postgresql_would_raise_keeps_all_its_fields() {
    let refusal = "
        CREATE FUNCTION my_tenant() RETURNS int LANGUAGE plpgsql STABLE AS $$ BEGIN
            RAISE SQLSTATE 'PT401' USING MESSAGE = 'log in first', DETAIL = 'd', HINT = 'h', SCHEMA = 's', TABLE = 't',
                                         COLUMN = 'c', DATATYPE = 'y', CONSTRAINT = 'k';
        END $$";
    let mut session = analyzed(&Database::new(), refusal);
    for query in [
        "SELECT FROM t x JOIN t y USING (id) WHERE x.a = my_tenant() OR y.b = 1",
        "SELECT FROM t x LEFT JOIN t y ON x.id = y.id AND (x.a = my_tenant() OR y.b = 1)",
        "SELECT FROM t, (SELECT x.a FROM t x, t y WHERE x.id = y.id AND (x.a = my_tenant() OR y.b = 1) GROUP BY 1) s",
    ] {
        let nested = format!("DO $$ BEGIN EXECUTE '{query}'; END $$");
        for sql in [query, &nested, &format!("SELECT cardest_estimate('{query}')")] {
            session.run("SET cardest.enabled = off");
            let stock = error_of(&mut session, if sql.contains("cardest") { query } else { sql });
            session.run("SET cardest.enabled = on");
            assert_eq!((stock.code().code(), stock.constraint()), ("PT401", Some("k")));
            assert_eq!(error_of(&mut session, sql), stock, "{sql}");
        }
    }
}

#[test]
fn a_lock_on_the_table_of_a_row_type_is_not_waited_for() {
    let database = Database::new();
    let copies = "CREATE TABLE other AS TABLE t;
                  CREATE TABLE audit AS SELECT id, o AS old_row, ARRAY[o] AS old_rows FROM other o; ANALYZE audit";
    let mut holder = analyzed(&database, copies);
    for is_analyzed in [false, true] {
        holder.run("BEGIN; LOCK other");
        let mut session = database.connect();
        session.run("SET lock_timeout = '5s'; SET cardest.effort = 10");
        for column in ["old_row", "old_rows"] {
            let query = format!("SELECT count({column})::float8 FROM audit JOIN t USING (id)");
            assert_eq!(session.value::<f64>(&query), 5000.0, "analyzed: {is_analyzed}");
        }
        holder.run("ROLLBACK; SELECT cardest_analyze('audit')");
    }
}

#[test]
fn a_join_by_ctid_keeps_no_freed_path() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE events AS SELECT 1 + (hashint4(i) & 65535) % 2000 AS account, c AS city, c AS zip, repeat('x', 60)
         FROM generate_series(1, 200000) i, LATERAL (SELECT (hashint4(-i) & 65535) % 100) drawn(c);
         CREATE INDEX ON events (account); CREATE INDEX ON events (city); CREATE INDEX ON events (zip);
         CREATE TABLE doomed AS SELECT ctid AS row_id FROM events WHERE account % 4 = 0;
         CREATE TABLE picked AS SELECT 4 * generate_series(1, 2) AS id",
    );
    session.run("VACUUM ANALYZE");
    session.run("SELECT cardest_analyze()");
    let rest = "picked, doomed WHERE id = account AND e.ctid = row_id AND city = 7 AND zip = 7";
    let rows = session.count("SELECT FROM events WHERE account IN (4, 8) AND city = 7");
    assert_eq!(session.count(&format!("SELECT FROM events e, {rest}")), rows);
    assert_eq!(session.rows(&format!("DELETE FROM events e USING {rest} RETURNING 1")).len() as f64, rows);
}
