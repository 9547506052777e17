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
    session.run(
        "SELECT cardest_add_join('parent', '{id}', 'unindexed', '{key}');
         SELECT cardest_add_join('parent', '{id}', 'child', '{wide_key}');
         SELECT cardest_add_join('child', '{label}', 'unindexed', '{label}');",
    );
    session.run("SET cardest.sample_rows = 250");
    session.run("SELECT cardest_analyze(); SELECT cardest_forget('unanalyzed')");
    database
}
