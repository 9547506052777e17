//! Past the stated sizes the planner steps aside and says why. Just within them it estimates.

mod upkeep;

use pg_test::{Database, Session};
use upkeep::*;

fn list(count: usize, separator: &str, item: impl Fn(usize) -> String) -> String {
    (1..=count).map(item).collect::<Vec<_>>().join(separator)
}

fn analyzed() -> Session {
    let mut session = Database::new().connect();
    create(&mut session, "t", 50_000);
    let columns = list(100, ", ", |n| format!("i % 10 AS c{n}"));
    session.run(&format!(
        "CREATE TABLE wide AS SELECT {columns} FROM generate_series(1, 50000) i;
         ALTER TABLE t ADD PRIMARY KEY (id); ANALYZE; SELECT cardest_analyze()"
    ));
    session
}

#[track_caller]
fn assert_limit(session: &mut Session, limit: usize, reason: &str, query: impl Fn(usize) -> String) {
    let mut methods =
        |size| session.text(&format!("SELECT method FROM cardest_explain($q${}$q$)", query(size)));
    let (within, past) = (methods(limit), methods(limit + 1));
    assert!(!within.contains(reason) && within.contains("sample"), "{within}");
    assert!(past.contains(&format!("stock: {reason}")), "{past}");
}

#[test]
fn conditions_and_listed_values() {
    let mut session = analyzed();
    let excluding = |count: usize| {
        format!("{} AND {}", correlated("t"), list(count - 2, " AND ", |n| format!("id <> {n}")))
    };
    assert_limit(&mut session, 128, "too many conditions", excluding);
    session.assert_estimate_is_stock(&excluding(20_000));
    assert_limit(&mut session, 128, "too many conditions", |count| {
        format!(
            "SELECT FROM t x JOIN t y ON x.a = y.b AND {}",
            list(count - 1, " AND ", |n| format!("x.id <> y.id + {n}"))
        )
    });
    assert_limit(&mut session, 32_768, "too many listed values", |count| {
        format!("SELECT FROM t WHERE a IN ({})", list(count, ",", |n| n.to_string()))
    });
}

#[test]
fn relations_and_subqueries() {
    let mut session = analyzed();
    assert_limit(&mut session, 24, "too many relations", |count| {
        format!("SELECT FROM t {}", list(count - 1, " ", |n| format!("JOIN t t{n} ON t{n}.id = t.a + {n}")))
    });
    let chain = |count| {
        let tables = list(count, ", ", |n| format!("t t{n}"));
        format!(
            "SELECT FROM {tables} WHERE {}",
            list(count - 1, " AND ", |n| format!("t{n}.a = t{}.id", n + 1))
        )
    };
    assert_limit(&mut session, 17, "too many relations for a genetic search", chain);
    assert_limit(&mut session, 32, "too many subqueries", |count| {
        format!(
            "SELECT {}",
            list(count - 1, ", ", |n| format!("(SELECT count(*) FROM t WHERE a = {n} AND b = {n})"))
        ) + " FROM t WHERE a = b"
    });
    session.run("SET cardest.effort = 10");
    session.assert_estimate_near(&format!("{} AND t1.a = 7 AND t1.b = 7", chain(18)), 1.5);
}

#[test]
fn grouping_keys() {
    let mut session = analyzed();
    let keys = |count| list(count, ", ", |n| format!("c{n}"));
    for shape in [
        "SELECT DISTINCT # FROM wide",
        "SELECT FROM wide GROUP BY #",
        "SELECT # FROM wide UNION SELECT # FROM wide",
    ] {
        session.assert_estimate_near(&shape.replace('#', &keys(24)), 1.1);
        session.assert_estimate_is_stock(&shape.replace('#', &keys(25)));
    }
}

#[test]
fn the_candidates_of_an_inverted_index_are_rechecked_and_few_are_read() {
    let mut session = Database::new().connect();
    session.run(
        "CREATE TABLE docs AS SELECT i AS id, jsonb_build_object('paid', true, 'refunded', false, 'n', i % 50) AS body
         FROM generate_series(1, 200000) i;
         CREATE INDEX bodies ON docs USING gin (body); ANALYZE; SET cardest.sample_rows = 20000; SELECT cardest_analyze()",
    );
    let query = r#"SELECT * FROM docs WHERE body @> '{"refunded": true}'"#;
    assert!(session.estimate(query) <= 10.0);
    let entries =
        session.counted_while_planning("SELECT pg_stat_get_xact_tuples_returned('bodies'::regclass)", query);
    assert!(entries < 20_000, "{entries} entries were read");
}
