//! Our own generated queries, compared with a session that has not loaded the library.

use pg_test::{Database, Session};

use crate::generator::{Generator, Vocabulary};
use crate::{FEW_ROWS, analyzed_database, database_with_samples_of, seed};

const MUCH_EFFORT: &str = "SET cardest.effort = 10";

/// The count and a checksum of the rows in any order. Equal numbers may be written 1.0 or 1.00.
fn digest(session: &mut Session, query: &str) -> String {
    let row = "(id, key, wide_key, label, trim_scale(amount), day, flag)::text";
    session.text(&format!("SELECT count(*), sum(hashtext({row})) FROM ({query}) result"))
}

/// Asserts equal results, and returns for how many queries cardest changed the estimate.
fn compare_results(
    database: &Database,
    role: &str,
    settings: &str,
    mut generator: Generator,
    queries: usize,
) -> usize {
    let (mut stock, mut ours) = (database.connect_unloaded(), database.connect_as(role));
    stock.run(&format!("SET SESSION AUTHORIZATION {role}"));
    ours.run(settings);
    let (mut with_rows, mut corrected) = (0, 0);
    for _ in 0..queries {
        let query = generator.query();
        // PostgreSQL itself cannot plan every FULL JOIN.
        if let Err(error) = stock.try_rows(&format!("EXPLAIN {query}")) {
            assert!(pg_test::error_text(&error).contains("FULL JOIN"), "{error:?} in: {query}");
            continue;
        }
        let expected = digest(&mut stock, &query);
        assert_eq!(digest(&mut ours, &query), expected, "after {settings}, in: {query}");
        assert_eq!(ours.take_warnings(), [""; 0], "after {settings}, in: {query}");
        with_rows += usize::from(!expected.starts_with("0|"));
        corrected += usize::from(ours.estimate(&query) != ours.stock_estimate(&query));
    }
    // Otherwise the comparison would prove little.
    assert!(with_rows > queries / 3, "only {with_rows} of {queries} queries returned rows");
    corrected
}

fn generator(stream: u64, words: Vocabulary) -> Generator {
    Generator::new(seed() * 1000 + stream, words)
}

fn compare(database: &Database, settings: &str, stream: u64, queries: usize) {
    let corrected =
        compare_results(database, "postgres", settings, generator(stream, Vocabulary::plain()), queries);
    assert!(corrected > queries / 10, "only {corrected} of {queries} estimates changed after {settings}");
}

#[test]
fn with_default_settings() {
    compare(&analyzed_database(), "RESET ALL", 0, 400);
}

#[test]
fn with_parallel_plans() {
    let settings = "SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
                    SET min_parallel_table_scan_size = 0; SET min_parallel_index_scan_size = 0";
    compare(&analyzed_database(), settings, 1, 80);
}

#[test]
fn with_the_genetic_optimizer() {
    compare(&analyzed_database(), "SET geqo_threshold = 2", 2, 150);
}

#[test]
fn with_partitionwise_plans() {
    let settings = "SET enable_partitionwise_join = on; SET enable_partitionwise_aggregate = on";
    compare(&analyzed_database(), settings, 3, 150);
}

#[test]
fn with_least_and_much_effort() {
    let database = analyzed_database();
    compare(&database, "SET cardest.effort = 0", 4, 80);
    compare(&database, "SET cardest.effort = 20", 5, 80);
}

#[test]
fn with_every_untrained_method() {
    let database = analyzed_database();
    let mut session = database.connect();
    let methods =
        session.rows("SELECT unnest(enumvals) FROM pg_settings WHERE name = 'cardest.method'").concat();
    assert!(methods.len() > 1);
    for (method, stream) in methods.iter().filter(|method| *method != "learned").zip(10..) {
        compare(&database, &format!("SET cardest.method = {method}"), stream, 80);
    }
}

#[test]
fn with_learned_models() {
    let database = analyzed_database();
    database.connect().run("SELECT cardest_train('child'); SELECT cardest_train('parent', 'child')");
    // A model answers only for its own tables, so for few of the queries.
    let generator = generator(6, Vocabulary::plain());
    assert!(compare_results(&database, "postgres", "SET cardest.method = learned", generator, 150) > 0);
}

#[test]
fn with_index_probes() {
    let database = database_with_samples_of(FEW_ROWS);
    compare(&database, MUCH_EFFORT, 7, 150);
    let (mut session, mut generator) = (database.connect(), generator(7, Vocabulary::plain()));
    session.run(MUCH_EFFORT);
    let is_probed = |_: &usize| {
        let probed =
            format!("SELECT FROM cardest_explain($q${}$q$) WHERE method ~ 'walk'", generator.query());
        session.try_rows(&probed).is_ok_and(|nodes| !nodes.is_empty())
    };
    assert_eq!((0..150).filter(is_probed).take(15).count(), 15, "too few queries were probed");
}

#[test]
fn with_user_code() {
    let generator = generator(8, Vocabulary::with_user_code());
    assert!(compare_results(&analyzed_database(), "postgres", MUCH_EFFORT, generator, 80) > 8);
}

#[test]
fn as_a_role_with_column_grants_views_and_policies() {
    for (database, stream) in [(analyzed_database(), 40), (database_with_samples_of(FEW_ROWS), 41)] {
        let generator = generator(stream, Vocabulary::with_protected_tables());
        assert!(compare_results(&database, "reader", MUCH_EFFORT, generator, 100) > 10);
    }
}
