//! cardest changes estimates, never results, and a query that works without it works with it.
//!
//! `PG_TEST_SEED=N` tries other queries.

mod generator;
mod same_results;
mod sqlsmith;

use pg_test::Database;

fn seed() -> u64 {
    std::env::var("PG_TEST_SEED").map_or(1, |seed| seed.parse().expect("a number in PG_TEST_SEED"))
}

/// The tables of schema.sql, the larger ones sampled and the others kept whole.
fn analyzed_database() -> Database {
    let database = Database::new();
    let mut session = database.connect();
    session.run(include_str!("schema.sql"));
    session.run("SET cardest.sample_rows = 250");
    session.run("SELECT cardest_analyze('parent', 'child', 'unindexed', 'partitioned', 'empty')");
    database
}
