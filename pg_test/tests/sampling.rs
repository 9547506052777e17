//! `cardest_sample`: uniform rows of a join, from the live tables and with the caller's rights.

use pg_test::{Database, Session};

const TRIANGLES: &str = "SELECT a.id AS a, b.id AS b, c.id AS c FROM edge a, edge b, edge c
    WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src";

/// A small graph with skewed degrees, repeated edges and NULLs.
fn graph(database: &Database) -> Session {
    let mut session = database.connect();
    session.run(
        "SELECT setseed(0.5);
         CREATE TABLE edge AS SELECT i AS id, floor(5 * random() ^ 2)::int AS src,
             nullif(floor(6 * random() ^ 2), 5)::bigint AS dst FROM generate_series(1, 24) i;
         CREATE TABLE vertex AS SELECT i AS id, 'v' || i % 3 AS label, i % 2 + 0.00 AS side
             FROM generate_series(0, 5) i",
    );
    session
}

fn sample(query: &str, rows: usize) -> String {
    format!("SELECT * FROM cardest_sample($q${query}$q$, {rows}) AS drawn")
}

/// Pearson's test against the rows that the query returns, at about four standard deviations.
#[track_caller]
fn assert_uniform(session: &mut Session, query: &str) {
    let draws = 40 * session.count(query) as usize;
    session.run("SELECT setseed(0.25)");
    let test = session.query(&format!(
        "WITH expected AS (SELECT to_jsonb(q) AS drawn, 40.0 * count(*) AS e FROM ({query}) q GROUP BY 1),
              seen AS (SELECT drawn, count(*) AS n FROM ({}) s GROUP BY 1)
         SELECT count(*) FILTER (WHERE e IS NULL OR n IS NULL), sum(n)::bigint,
                sum((n - e) ^ 2 / e)::float8, count(*)::float8 - 1
         FROM expected FULL JOIN seen USING (drawn)",
        sample(query, draws)
    ));
    let (strays, seen, statistic, freedom): (i64, i64, f64, f64) =
        (test[0].get(0), test[0].get(1), test[0].get(2), test[0].get(3));
    assert_eq!((strays, seen), (0, draws as i64), "{query}");
    assert!(
        freedom >= 2.0 && statistic < freedom + 4.0 * (2.0 * freedom).sqrt(),
        "{statistic} at {freedom}: {query}"
    );
}

#[test]
fn rows_are_uniform() {
    let mut session = graph(&Database::new());
    session.run("CREATE VIEW degree AS SELECT src, count(*) AS edges FROM edge GROUP BY src");
    for query in [
        "SELECT id FROM edge WHERE src < 3",
        "SELECT a.id AS a, b.id AS b, label FROM edge a JOIN edge b ON a.dst = b.src JOIN vertex v ON v.id = b.dst
         WHERE label <> 'v1'",
        TRIANGLES,
        &format!("{TRIANGLES} AND a.id < b.id"),
        "SELECT a.id, d.id + v.id AS sum FROM edge a, edge b, edge c, edge d, vertex v
         WHERE a.dst = b.src AND b.dst = c.src AND c.dst = d.src AND d.dst = a.src AND v.id = c.src AND a.id < 9",
        "SELECT a.id AS a, b.id AS b, src FROM edge a JOIN edge b USING (src, dst)",
        "SELECT a.id AS a, b.id AS b FROM edge a, edge b WHERE a.src = b.src AND a.dst = b.src",
        "SELECT e.id, upper(v.label) FROM edge e, vertex v WHERE e.src % 2 = v.side AND e.id IN (SELECT 2 * id FROM vertex)",
        "SELECT a.id AS a, b FROM vertex a, vertex b, generate_series(1, 2) WHERE a.label::varchar = b.label",
        "SELECT j FROM (degree JOIN (SELECT id, dst AS src FROM edge) e USING (src)) j",
    ] {
        assert_uniform(&mut session, query);
    }
}

#[test]
fn keys_that_only_hash_alike_do_not_join() {
    let mut session = Database::new().connect();
    session.run("CREATE TABLE t AS SELECT i, (i::bigint << 32) + i AS k FROM generate_series(1, 8) i");
    assert_eq!(session.text("SELECT count(DISTINCT hashint8(k)) FROM t"), "1");
    assert_uniform(&mut session, "SELECT a.i AS a, b.i AS b FROM t a JOIN t b USING (k)");
}

#[test]
fn rows_have_the_select_list_and_repeat_under_a_seed() {
    let mut session = graph(&Database::new());
    session.run(
        "CREATE TABLE \"odd'; name\" AS SELECT 1 AS id, 2 AS id_2, NULL::date AS \"x\"\"y\",
             (SELECT string_agg(md5(i::text), '') FROM generate_series(1, 2000) i) AS wide",
    );
    let query =
        "SELECT v.id, o.id, id_2, \"x\"\"y\", length(wide) FROM vertex v JOIN \"odd'; name\" o USING (id)";
    let expected = r#"{"id": 1, "x\"y": null, "id_2": 2, "id_3": 1, "length": 64000}"#;
    assert_eq!(session.text(&sample(query, 1)), expected);
    assert_eq!(session.text("SELECT cardest_sample('SELECT FROM vertex', 2)"), "{}\n{}");

    let mut seeded = |seed: f64| {
        session.run(&format!("SELECT setseed({seed})"));
        session.text(&sample(TRIANGLES, 20))
    };
    assert_eq!(seeded(0.1), seeded(0.1));
    assert_ne!(seeded(0.1), seeded(0.2));
}

/// 100,000 rows with one key: their self-join has 10^10.
fn large(session: &mut Session) -> &'static str {
    session.run("CREATE TABLE big AS SELECT i AS id, 1 AS k FROM generate_series(1, 100000) i");
    "SELECT a.id AS a, b.id AS b FROM big a JOIN big b USING (k)"
}

#[test]
fn a_huge_join_is_sampled_within_work_mem_or_from_files() {
    let database = Database::new();
    let mut session = database.connect();
    let query = sample(large(&mut session), 1000);
    let summary = format!(
        "SELECT count(DISTINCT drawn), round(avg((drawn->'a')::int) / 1e4), round(avg((drawn->'b')::int) / 1e4),
             md5(string_agg(drawn::text, '')) FROM ({query}) s"
    );
    session.run("SET work_mem = '64MB'; SET temp_file_limit = 0; SELECT setseed(0.5)");
    let in_memory = session.text(&summary);
    assert!(in_memory.starts_with("1000|5|5|"), "{in_memory}");

    session.run("SET work_mem = '64kB'; SET temp_file_limit = '1MB'");
    assert!(session.error(&query).contains("temp_file_limit"));
    session.run("RESET temp_file_limit; SELECT setseed(0.5)");
    assert_eq!(session.text(&summary), in_memory);
    assert_eq!(session.text("SELECT count(*) FROM pg_ls_tmpdir()"), "0");
    assert_eq!(session.take_warnings(), [""; 0]);
}

#[test]
fn a_temporary_file_that_fails_is_an_error() {
    let database = Database::new();
    let (mut session, mut holder) = (database.connect(), database.connect());
    session.run(
        "CREATE TABLE t AS SELECT i AS id, md5(i::text) AS note FROM generate_series(1, 20000) i;
         CREATE FUNCTION held(note text) RETURNS text STABLE LANGUAGE plpgsql
         AS $$ BEGIN PERFORM pg_advisory_xact_lock(1); RETURN note; END $$;
         SET work_mem = '64kB'",
    );
    holder.run("SELECT pg_advisory_lock(1)");
    let query = sample("SELECT held(x.note || y.note) FROM t x JOIN t y USING (id)", 1000);
    let sampling = std::thread::spawn(move || session.error(&query));
    pg_test::wait_until("a row is drawn", || holder.value("SELECT bool_or(NOT granted) FROM pg_locks"));
    for file in std::fs::read_dir(database.cluster.data_directory().join("base/pgsql_tmp")).unwrap() {
        std::fs::write(file.unwrap().path(), "").unwrap();
    }
    holder.run("SELECT pg_advisory_unlock(1)");
    let error = sampling.join().unwrap();
    assert!(error.contains("could not access temporary file"), "{error}");
}

#[test]
fn an_empty_join_returns_nothing() {
    let mut session = graph(&Database::new());
    let huge = large(&mut session);
    // Edges to and from one hub make 2.5 billion paths, and no triangle.
    session.run(
        "TRUNCATE edge;
         INSERT INTO edge SELECT i, 0, i FROM generate_series(1, 50000) i UNION ALL SELECT -i, i, 0 FROM generate_series(1, 50000) i",
    );
    for query in [
        TRIANGLES,
        &format!("{huge} JOIN vertex v ON v.id = -a.id"),
        &format!("{huge} WHERE false"),
        "SELECT * FROM vertex a JOIN vertex b ON a.id = b.id AND a.side < b.side",
    ] {
        assert_eq!(session.count(&sample(query, 100)), 0.0, "{query}");
    }
    assert_eq!(session.count(&sample(huge, 0)), 0.0);
}

#[test]
fn sampling_can_be_cancelled() {
    let mut session = Database::new().connect();
    let huge = large(&mut session);
    session.run("SET work_mem = '64kB'; SET statement_timeout = '300ms'");
    for statement in [sample(huge, 2_000_000_000), sample(&format!("{huge} WHERE a.id + b.id < 0"), 1)] {
        assert!(session.error(&statement).contains("statement timeout"));
    }
    session.run("RESET statement_timeout");
    assert_eq!(
        session.text("SELECT count(*), current_setting('synchronize_seqscans') FROM pg_ls_tmpdir()"),
        "0|on"
    );
}

#[test]
fn the_caller_sees_only_what_a_query_would_show() {
    let database = Database::new();
    graph(&database).run(
        "CREATE ROLE alice LOGIN;
         GRANT SELECT (id, src) ON edge TO alice;
         ALTER TABLE edge ENABLE ROW LEVEL SECURITY;
         CREATE POLICY even ON edge USING (id % 2 = 0);
         CREATE VIEW labels AS SELECT id, label FROM vertex WHERE side = 0;
         GRANT SELECT ON labels TO alice",
    );
    let mut alice = database.connect_as("alice");
    // The division would fail on a row that the policy hides.
    assert_uniform(
        &mut alice,
        "SELECT e.id, label FROM edge e JOIN labels l ON l.id = e.src WHERE 1 / (e.id - 1) >= 0",
    );
    for query in [
        "SELECT dst FROM edge",
        "SELECT 1 FROM edge a JOIN edge b ON a.src = b.dst",
        "SELECT 1 FROM labels, vertex",
    ] {
        assert!(alice.error(&sample(query, 1)).contains("permission denied"), "{query}");
    }
}

#[test]
fn it_reads_the_live_rows_of_partitions_in_a_read_only_transaction() {
    let mut session = graph(&Database::new());
    session.run(
        "CREATE TABLE parted (id int) PARTITION BY LIST (id);
         CREATE TABLE one PARTITION OF parted FOR VALUES IN (1);
         CREATE TABLE rest PARTITION OF parted DEFAULT",
    );
    session.run("BEGIN; INSERT INTO parted VALUES (0), (1), (1), (2); SET TRANSACTION READ ONLY");
    assert_uniform(&mut session, "SELECT p.tableoid, p.ctid, e.id FROM parted p JOIN edge e ON e.src = p.id");
}

#[test]
fn an_error_names_what_is_not_supported() {
    let mut session = graph(&Database::new());
    for (query, construct) in [
        ("SELECT * FROM edge LEFT JOIN vertex USING (id)", "LEFT JOIN"),
        ("SELECT * FROM edge FULL JOIN vertex USING (id)", "FULL JOIN"),
        ("SELECT * FROM edge, generate_series(1, src)", "LATERAL"),
        ("SELECT src FROM edge GROUP BY src", "GROUP BY"),
        ("SELECT count(*) FROM edge", "aggregate"),
        ("SELECT rank() OVER () FROM edge", "window"),
        ("SELECT DISTINCT src FROM edge", "DISTINCT"),
        ("SELECT * FROM edge LIMIT 1", "LIMIT"),
        ("SELECT * FROM edge FOR UPDATE", "FOR UPDATE"),
        ("TABLE edge UNION TABLE edge", "UNION"),
        ("WITH gone AS (DELETE FROM edge RETURNING *) TABLE gone", "WITH"),
        ("SELECT * INTO other FROM edge", "SELECT INTO"),
        ("SELECT (SELECT 1) FROM edge", "subquery in the select list"),
        ("SELECT FROM edge e, vertex v WHERE EXISTS (SELECT WHERE e.id = v.id)", "subquery in a condition"),
        ("SELECT FROM edge e, vertex v WHERE e.id = v.id + random()", "volatile"),
        ("SELECT 1", "without FROM"),
        ("DELETE FROM edge", "SELECT"),
        ("TABLE edge; DROP TABLE edge", "one statement"),
    ] {
        let error = session.error(&sample(query, 1));
        assert!(error.lines().next().unwrap().contains(construct), "{query}: {error}");
    }
    assert!(session.error("SELECT cardest_sample('TABLE edge', -1)").contains("negative"));
    assert!(session.error(&sample("TABLE missing", 1)).contains("does not exist"));
    assert_eq!(session.count("TABLE edge"), 24.0);
}
