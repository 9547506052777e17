//! Planning calls a user's functions, operators, casts and domain checks no more often than PostgreSQL does.

use pg_test::{Database, Session, error_text};

use crate::generator::{Generator, Vocabulary};
use crate::{FEW_ROWS, MANY_ROWS, analyzed_database, database_with_samples_of, seed};

const QUERIES: usize = 200;

/// The calls of user code in planning `query`, or the error. Statements in one string are one
/// transaction, within which the counter is not reset.
pub fn calls_in_planning(session: &mut Session, query: &str) -> Result<u64, pg_test::postgres::Error> {
    let calls = "SELECT coalesce(pg_stat_get_xact_function_calls('tally'::regproc), 0)";
    let rows = session.try_rows(&format!("{calls}; EXPLAIN {query}; {calls}"))?;
    let [before, after] = [&rows[0], &rows[rows.len() - 1]].map(|row| row[0].parse::<u64>().unwrap());
    Ok(after - before)
}

fn compare_calls(database: &Database, settings: &str, stream: u64) {
    let (mut stock, mut ours) = (database.connect_unloaded(), database.connect());
    ours.run(settings);
    let mut generator = Generator::new(seed() * 1000 + stream, Vocabulary::with_user_code());
    let mut corrected = 0;
    for _ in 0..QUERIES {
        let query = generator.query();
        let Ok(allowed) = calls_in_planning(&mut stock, &query) else { continue };
        let calls = calls_in_planning(&mut ours, &query);
        let calls = calls.unwrap_or_else(|error| panic!("{}\nin: {query}", error_text(&error)));
        assert!(calls <= allowed, "{calls} calls instead of {allowed} after {settings}, in: {query}");
        corrected += usize::from(ours.estimate(&query) != stock.estimate(&query));
    }
    assert!(corrected > QUERIES / 10, "only {corrected} estimates changed after {settings}");
}

#[test]
fn every_kind_of_call_is_counted() {
    let mut stock = analyzed_database().connect_unloaded();
    for constant in ["same(1)", "length(1::bigint)", "1::parity", "1 <<< 2"] {
        assert_eq!(calls_in_planning(&mut stock, &format!("SELECT {constant}")).unwrap(), 1, "{constant}");
    }
    // PostgreSQL tries the operator on the column's common values, without the executor.
    assert!(calls_in_planning(&mut stock, "SELECT FROM child WHERE key ==? 0").unwrap() > 10);
    let scan = "(ANALYZE) SELECT id::checked FROM parent";
    assert_eq!(calls_in_planning(&mut stock, scan).unwrap(), 200);
}

#[test]
fn the_estimator_of_an_operator_is_not_asked_again() {
    let database = analyzed_database();
    let (mut stock, mut ours) = (database.connect_unloaded(), database.connect());
    ours.run("SET cardest.effort = 10");
    for query in [
        "SELECT FROM partitioned WHERE key ==? 193",
        "SELECT FROM parent p LEFT JOIN child c USING (id) WHERE c.key ==? 193 OR p.flag",
        "SELECT FROM parent p LEFT JOIN (child c JOIN child d USING (id)) ON c.id = p.id WHERE d.key ==? 193 OR p.key ==? 21",
    ] {
        let [allowed, calls] =
            [&mut stock, &mut ours].map(|session| calls_in_planning(session, query).unwrap());
        assert!(calls <= allowed, "{calls} calls instead of {allowed} in: {query}");
    }
}

#[test]
fn on_whole_tables() {
    compare_calls(&database_with_samples_of(MANY_ROWS), "SET cardest.effort = 10", 30);
}

#[test]
fn on_sampled_tables_with_probes() {
    compare_calls(&database_with_samples_of(FEW_ROWS), "SET cardest.effort = 10", 31);
}

#[test]
fn with_default_settings() {
    compare_calls(&analyzed_database(), "RESET ALL", 32);
}
