//! sqlsmith's queries, which use far more of SQL than ours, but whose results may depend on the plan.

use std::process::Command;

use pg_test::postgres::error::SqlState;
use pg_test::{Database, Session, error_text, output_of, skip};

use crate::user_code::calls_in_planning;
use crate::{FEW_ROWS, SCHEMA, analyzed_database, database_with_samples_of, seed};

const QUERIES: usize = 1000;

type Outcome<T> = Result<T, pg_test::postgres::Error>;

/// Does `work` on a statement, in a transaction that is rolled back.
fn attempt<T>(
    session: &mut Session,
    timeout: &str,
    statement: &str,
    work: fn(&mut Session, &str) -> Outcome<T>,
) -> Outcome<T> {
    let outcome = execute(session, &format!("BEGIN; SET LOCAL statement_timeout = '{timeout}'"))
        .and_then(|()| work(session, statement));
    assert!(!session.client.is_closed(), "lost the connection in: {statement}");
    // A timeout that strikes as the statement ends cancels the next one instead.
    if session.client.batch_execute("ROLLBACK").is_err() {
        assert!(session.client.batch_execute("ROLLBACK").is_ok(), "lost the connection in: {statement}");
    }
    outcome
}

fn execute(session: &mut Session, statement: &str) -> Outcome<()> {
    session.client.batch_execute(statement)
}

fn is_internal(outcome: &Outcome<()>) -> bool {
    outcome.as_ref().is_err_and(|error| error.code() == Some(&SqlState::INTERNAL_ERROR))
}

/// No crash, no new error, and no more calls of user code in planning. The queries call any function, so
/// `role` must have no right beyond the tables.
fn compare(database: &Database, role: &str, settings: &str, stream: u64) {
    if Command::new("sqlsmith").arg("--version").output().is_err() {
        return skip("sqlsmith is not installed");
    }
    // sqlsmith draws on every table that the role sees, so it sees a copy without the extension's own.
    let model = database.cluster.create_database("model", "");
    model.connect().run(SCHEMA);
    let mut sqlsmith = Command::new("sqlsmith");
    sqlsmith.args([
        "--dry-run",
        "--exclude-catalog",
        &format!("--target={} user={role}", model.connection_string()),
    ]);
    sqlsmith.args([format!("--seed={}", seed() * 1000 + stream), format!("--max-queries={QUERIES}")]);
    let script = output_of(&mut sqlsmith);

    let [mut stock, mut ours] = ["SET cardest.enabled = off", settings].map(|settings| {
        let mut session = database.connect_with(role, "-c max_parallel_workers_per_gather=0");
        session.run(settings);
        session
    });
    let mut planned = 0;
    for query in script.split_terminator(";\n") {
        let Ok(allowed) = attempt(&mut stock, "1s", query, calls_in_planning) else { continue };
        planned += 1;
        match attempt(&mut ours, "60s", query, calls_in_planning) {
            Ok(calls) => assert!(calls <= allowed, "{calls} calls instead of {allowed} in planning: {query}"),
            Err(error) => panic!("{}\nin planning: {query}", error_text(&error)),
        }
        // Whether execution meets a division by zero depends on the plan, but a broken plan is ours.
        let executed = attempt(&mut ours, "20ms", query, execute);
        assert!(
            !is_internal(&executed) || is_internal(&attempt(&mut stock, "10s", query, execute)),
            "{executed:?} in: {query}"
        );
    }
    assert!(planned > QUERIES / 4, "only {planned} of {QUERIES} queries could be planned");
}

#[test]
fn with_rights_on_every_table() {
    compare(&analyzed_database(), "smith", "RESET ALL", 0);
}

#[test]
fn with_column_grants_views_policies_and_probes() {
    compare(&database_with_samples_of(FEW_ROWS), "reader", "SET cardest.effort = 10", 1);
}
