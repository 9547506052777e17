//! The estimates that a user gets at default settings, so that any change to them shows as a diff.
//!
//! `PG_TEST_ACCEPT=1` writes `fixtures/estimates.txt` anew.

use pg_test::{Database, Installation, Session, skip};

const QUERIES: &str = include_str!("../fixtures/queries.sql");
const EXPECTED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/estimates.txt");

/// Each with its title.
fn queries() -> impl Iterator<Item = (&'static str, &'static str)> {
    QUERIES.split("\n\n-- ").skip(1).map(|paragraph| paragraph.split_once('\n').expect("a title and a query"))
}

/// ANALYZE reads every row, so that PostgreSQL's statistics are the same in every run.
fn shop() -> Database {
    let database = Database::with_settings(&[
        ("default_statistics_target", "1000"),
        ("max_parallel_workers_per_gather", "0"),
        // Reads from the disk would change the counts.
        ("shared_buffers", "128MB"),
    ]);
    let mut session = database.connect();
    session.load_shop(0.2);
    session.run("SELECT pg_stat_force_next_flush()");
    session.run("VACUUM ANALYZE");
    database
}

fn analyze(database: &Database, sample_rows: u32) -> Session {
    database.connect().run(&format!("SET cardest.sample_rows = {sample_rows}; SELECT cardest_analyze()"));
    database.connect()
}

#[test]
fn each_node_has_the_estimate_that_was_accepted() {
    if Installation::from_env().major != 15 {
        return skip("the plans are those of PostgreSQL 15");
    }
    let (database, mut found) = (shop(), String::new());
    for (tables, sample_rows) in [("whole", 0), ("sampled", 8000)] {
        let mut session = analyze(&database, sample_rows);
        for (title, query) in queries() {
            let nodes = session.text(&format!(
                "SELECT format('%9s %9s %9s  %s of %s, by %s', round(actual_rows), round(cardest_rows), round(stock_rows),
                               node, array_to_string(relations, ' '), method)
                 FROM cardest_explain($q${query}$q$, execute => true)"
            ));
            let (actual, ours, stock) = (
                session.count(query.trim().trim_end_matches(';')),
                session.estimate(query),
                session.stock_estimate(query),
            );
            found += &format!("{title}, {tables}\n   actual   cardest     stock\n{nodes}\n");
            found += &format!("{actual:9} {ours:9} {stock:9}  the result\n\n");
        }
    }
    if std::env::var_os("PG_TEST_ACCEPT").is_some() {
        std::fs::write(EXPECTED, &found).unwrap();
    }
    let expected = std::fs::read_to_string(EXPECTED).unwrap();
    for (found, expected) in found.split("\n\n").zip(expected.split("\n\n")) {
        assert!(found == expected, "{expected}\n\nbecame\n\n{found}\n\nPG_TEST_ACCEPT=1 accepts all changes");
    }
    assert_eq!(found.len(), expected.len());
}

#[test]
fn a_used_connection_plans_like_a_new_one_after_each_setting() {
    let database = shop();
    let mut used = analyze(&database, 8000);
    for setting in [
        "cardest.effort = 1",
        "cardest.effort = 0",
        "cardest.effort = 3",
        "cardest.correct_costs = off",
        "cardest.disabled_methods = 'cse, walk'",
        "cardest.method = bucket_sketch",
        "cardest.trusted_functions = 'replace'",
        "enable_hashjoin = off",
        "enable_mergejoin = off",
        "enable_nestloop = off",
        "enable_memoize = off",
        "random_page_cost = 1.1",
        "work_mem = '64kB'",
        "join_collapse_limit = 3",
        "geqo_threshold = 4",
        "max_parallel_workers_per_gather = 2",
    ] {
        used.run(&format!("RESET ALL; SET {setting}"));
        for (title, query) in queries() {
            let mut new = database.connect();
            new.run(&format!("SET {setting}"));
            let explain = format!("EXPLAIN {query}");
            assert_eq!(used.text(&explain), new.text(&explain), "{title}, after {setting}");
        }
    }
}
