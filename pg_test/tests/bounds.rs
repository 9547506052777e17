//! The methods `bound`, `ceg` and `drs`, through SQL.

use pg_test::{Database, Session};

const TRIANGLE: &str =
    "SELECT * FROM edge a, edge b, edge c WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src";

const SHAPES: &[&str] = &[
    "SELECT * FROM edge WHERE src < 10 AND note LIKE '%7%'",
    "SELECT * FROM edge WHERE src = 0",
    "SELECT * FROM edge a JOIN edge b ON a.dst = b.src WHERE a.src > 40",
    "SELECT * FROM edge a JOIN edge b USING (src, dst)",
    "SELECT * FROM edge a JOIN edge b ON a.src = b.src AND a.dst < b.dst",
    "SELECT * FROM edge a JOIN edge b ON a.src = b.src WHERE a.src = 1",
    "SELECT * FROM edge e JOIN vertex v ON v.id = e.src WHERE md5(v.id::text) < '8'",
    "SELECT * FROM vertex v LEFT JOIN edge e ON v.id = e.src AND e.dst < 5",
    "SELECT * FROM vertex v LEFT JOIN edge e ON v.id = e.src WHERE e.dst IS NULL",
    "SELECT * FROM vertex v FULL JOIN edge e ON v.id = e.src + 150",
    "SELECT * FROM vertex v LEFT JOIN (edge e JOIN vertex w ON w.id = e.dst AND w.label = 1) ON v.id = e.src",
    "SELECT * FROM edge e WHERE EXISTS (SELECT FROM vertex v WHERE v.id = e.src AND label = 2)",
    "SELECT * FROM vertex v WHERE NOT EXISTS (SELECT FROM edge e WHERE v.id = e.src AND dst = 0)",
    "SELECT * FROM vertex a, vertex b WHERE a.label = 1",
    TRIANGLE,
];

fn analyzed_graph(sample_rows: usize) -> Session {
    let mut session = Database::new().connect();
    session.run(&format!(
        "SELECT setseed(0.5);
         CREATE TABLE vertex (id int PRIMARY KEY, label int);
         INSERT INTO vertex SELECT i, i / 60 FROM generate_series(0, 299) i;
         CREATE TABLE edge (src int REFERENCES vertex, dst int REFERENCES vertex, note text);
         INSERT INTO edge SELECT DISTINCT ON (1, 2) floor(250 * random() ^ 2), floor(250 * random() ^ 2), i
             FROM generate_series(1, 5000) i;
         ANALYZE vertex, edge;
         SET cardest.sample_rows = {sample_rows};
         SELECT cardest_analyze()"
    ));
    session
}

fn upper_bound(session: &mut Session, query: &str) -> f64 {
    session.value(&format!("SELECT upper_bound FROM cardest_estimate($q${query}$q$)"))
}

#[test]
fn the_bound_holds_after_rows_are_added_and_updated() {
    let mut session = analyzed_graph(100_000);
    session.run("INSERT INTO edge SELECT 1, 0, 7 FROM generate_series(1, 300); UPDATE edge SET src = 0 WHERE src > 200");
    for query in SHAPES {
        assert!(session.count(query) <= upper_bound(&mut session, query), "{query}");
    }
}

#[test]
fn subqueries_obey_the_choice_of_methods() {
    let mut session = analyzed_graph(1000);
    let query = "SELECT * FROM (SELECT DISTINCT note FROM edge) notes JOIN edge USING (note) WHERE src < 9";
    let join_method = format!(
        "SELECT method FROM cardest_explain($q${query}$q$) WHERE node LIKE '%Join' OR node LIKE '%Loop'"
    );
    let membership = "SELECT * FROM vertex WHERE id NOT IN (SELECT src FROM edge WHERE dst = 0)";
    assert_ne!(session.estimate(membership), session.stock_estimate(membership));
    for setting in ["method = bucket_sketch", "disabled_methods = 'sample, walk'"] {
        session.run(&format!("RESET ALL; SET cardest.{setting}"));
        assert_eq!(session.text(&join_method), "stock: a subquery whose rows cannot be sampled");
        session.assert_estimate_is_stock(membership);
    }
}

#[test]
fn no_shape_exceeds_its_bound() {
    for sample_rows in [100_000, 1000] {
        let mut session = analyzed_graph(sample_rows);
        for query in SHAPES {
            let actual = session.count(query);
            let bound = upper_bound(&mut session, query);
            assert!(actual <= bound, "{actual} rows, bound {bound}: {query}");
            session.run("SET cardest.method = bound");
            assert!(session.estimate(query) >= actual, "{query}");
            session.run("RESET cardest.method");
        }
    }
}

#[test]
fn the_bound_follows_filters_on_whole_tables() {
    let mut session = analyzed_graph(100_000);
    session.run("SET cardest.method = bound");
    session.assert_estimate_near("SELECT * FROM edge e JOIN vertex v ON v.id = e.src WHERE label = 3", 1.5);
}

#[test]
fn ceg_composes_a_join_of_many_tables() {
    let mut session = analyzed_graph(100_000);
    let joins: String = (1..=8).map(|at| format!(" JOIN vertex v{at} ON v{at}.id = a.src")).collect();
    let query = format!("SELECT 1 FROM edge a JOIN edge b ON a.dst = b.src{joins} WHERE v1.label = 0");
    session.run("SET cardest.method = ceg");
    session.assert_estimate_near(&query, 1.2);
    assert_eq!(session.text(&format!("SELECT method FROM cardest_estimate($q${query}$q$)")), "ceg");
}

#[test]
fn drs_estimates_a_cycle_within_its_stated_error() {
    let mut session = analyzed_graph(100_000);
    session.run("SET cardest.method = drs");
    session.assert_estimate_near(TRIANGLE, 1.2);
    let stated = format!("SELECT method, high / rows < 1.15 FROM cardest_estimate($q${TRIANGLE}$q$)");
    assert_eq!(session.text(&stated), "drs|t");
}
