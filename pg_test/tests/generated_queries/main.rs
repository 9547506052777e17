//! cardest changes estimates, never results, and a query that works without it works with it.
//!
//! `PG_TEST_SEED=N` tries other queries.

mod generator;
mod same_results;
mod sqlsmith;
mod user_code;

use pg_test::{Database, seed};

const SCHEMA: &str =
    concat!(include_str!("schema.sql"), include_str!("user_code.sql"), include_str!("rights.sql"));

/// Samples so small that they leave much to index probes, and so large that they hold every row.
const FEW_ROWS: u32 = 30;
const MANY_ROWS: u32 = 1000;

/// The larger tables are sampled, and the others kept whole.
fn analyzed_database() -> Database {
    database_with_samples_of(250)
}

fn database_with_samples_of(rows: u32) -> Database {
    let database = Database::with_settings(&[("track_functions", "pl")]);
    let mut session = database.connect();
    session.run("CREATE ROLE reader LOGIN; CREATE ROLE smith LOGIN");
    session.run(SCHEMA);
    session.run(
        "SELECT cardest_add_join('parent', '{id}', 'unindexed', '{key}');
         SELECT cardest_add_join('parent', '{id}', 'child', '{wide_key}');
         SELECT cardest_add_join('child', '{label}', 'unindexed', '{label}');",
    );
    session
        .run(&format!("SET cardest.sample_rows = {rows}; ALTER TABLE unindexed ADD retired int DEFAULT 1"));
    session.run("SELECT cardest_analyze(); SELECT cardest_forget('unanalyzed')");
    session.run("ALTER TABLE unindexed DROP retired");
    database
}
