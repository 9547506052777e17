//! sqlsmith's queries, which use far more of SQL than ours, but whose results may depend on the plan.

use std::process::Command;

use pg_test::postgres::error::SqlState;
use pg_test::{Session, error_text, output_of, skip};

use crate::{analyzed_database, seed};

const QUERIES: usize = 1000;

fn attempt(session: &mut Session, timeout: &str, statement: &str) -> Result<(), pg_test::postgres::Error> {
    let outcome = session
        .client
        .batch_execute(&format!("BEGIN; SET LOCAL statement_timeout = '{timeout}'; {statement}"));
    assert!(!session.client.is_closed(), "lost the connection in: {statement}");
    // A timeout that strikes as the statement ends cancels the next one instead.
    if session.client.batch_execute("ROLLBACK").is_err() {
        assert!(session.client.batch_execute("ROLLBACK").is_ok(), "lost the connection in: {statement}");
    }
    outcome
}

fn is_internal(outcome: &Result<(), pg_test::postgres::Error>) -> bool {
    outcome.as_ref().is_err_and(|error| error.code() == Some(&SqlState::INTERNAL_ERROR))
}

#[test]
fn no_crash_and_no_new_error() {
    if Command::new("sqlsmith").arg("--version").output().is_err() {
        return skip("sqlsmith is not installed");
    }
    let database = analyzed_database();
    // The queries call any function, so they get no right beyond the tables.
    database.connect().run(
        "CREATE ROLE smith LOGIN; GRANT ALL ON ALL TABLES IN SCHEMA public TO smith;
         ALTER ROLE smith SET max_parallel_workers_per_gather = 0",
    );
    // sqlsmith draws on every table that it sees, so it sees a copy without the extension's own.
    let model = database.cluster.create_database("model", "");
    model.connect().run(include_str!("schema.sql"));
    let mut sqlsmith = Command::new("sqlsmith");
    sqlsmith.args(["--dry-run", "--exclude-catalog", &format!("--target={}", model.connection_string())]);
    let script = output_of(sqlsmith.args([format!("--seed={}", seed()), format!("--max-queries={QUERIES}")]));

    let mut ours = database.connect_as("smith");
    let mut stock = database.connect_as("smith");
    stock.run("SET cardest.enabled = off");
    let mut planned = 0;
    for query in script.split_terminator(";\n") {
        let explain = format!("EXPLAIN {query}");
        if attempt(&mut stock, "1s", &explain).is_err() {
            continue;
        }
        planned += 1;
        if let Err(error) = attempt(&mut ours, "60s", &explain) {
            panic!("{}\nin: {explain}", error_text(&error));
        }
        // Whether execution meets a division by zero depends on the plan, but a broken plan is ours.
        let executed = attempt(&mut ours, "20ms", query);
        assert!(
            !is_internal(&executed) || is_internal(&attempt(&mut stock, "10s", query)),
            "{executed:?} in: {query}"
        );
    }
    assert!(planned > QUERIES / 4, "only {planned} of {QUERIES} queries could be planned");
}
