//! On whole tables, every built-in type is compared as the server's own operators compare it.
//!
//! `PG_TEST_SEED=N` tries other values.

mod samples;

use pg_test::{Database, Session, error_text, seed, skip};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use samples::*;

const OPERATORS: [&str; 6] = ["=", "<>", "<", "<=", ">", ">="];
const LISTS: usize = 6;

/// Each value comes up to five times, or not at all, so that its count tells it from its neighbours.
fn create_table(session: &mut Session, random: &mut SmallRng, name: &str, sample: Sample) -> Vec<String> {
    let values = sample.values(random);
    let rows = values.iter().map(|value| format!(", ({value})").repeat(random.random_range(0..=5)));
    session.run(&format!(
        "DROP TABLE IF EXISTS {name}; CREATE TABLE {name} (v {});
         INSERT INTO {name} VALUES (NULL), (NULL) {}; ANALYZE {name}",
        sample.type_name,
        rows.collect::<String>()
    ));
    values
}

/// Compares the column of table `a` with constants of the type of table `b`, and with its column.
fn queries(random: &mut SmallRng, constants: &[String]) -> Vec<String> {
    let mut filters = Vec::new();
    for constant in constants {
        filters.extend(OPERATORS.map(|operator| format!("v {operator} {constant}")));
        filters.push(format!("{constant} {} v", OPERATORS.choose(random).unwrap()));
    }
    for list in 0..LISTS {
        let mut members: Vec<_> = constants.choose_multiple(random, 2 + list).cloned().collect();
        if list == 0 {
            members.push("NULL".to_owned());
        }
        filters.extend(["IN", "NOT IN"].map(|operator| format!("v {operator} ({})", members.join(", "))));
    }
    let scans = filters.iter().map(|filter| format!("SELECT * FROM a WHERE {filter}"));
    scans.chain(OPERATORS.map(|operator| format!("SELECT * FROM a JOIN b ON a.v {operator} b.v"))).collect()
}

/// Whether cardest counted `query` exactly. It may also step aside or be unsure, but never be sure and wrong.
fn is_counted(session: &mut Session, query: &str) -> Result<bool, String> {
    let truth = match session.try_rows(&format!("SELECT count(*) FROM ({query}) counted")) {
        Ok(rows) => rows[0][0].parse::<f64>().unwrap(),
        // A list casts its members, and the latest dates and times do not fit every type.
        Err(error) if query.contains(" IN (") && error_text(&error).contains("out of range") => {
            return Ok(false);
        }
        Err(error) => return Err(format!("{query}: {}", error_text(&error))),
    };
    let answer = session.query(&format!("SELECT * FROM cardest_estimate($q${query}$q$)")).remove(0);
    let (rows, method): (f64, String) = (answer.get("rows"), answer.get("method"));
    let [low, high, bound]: [Option<f64>; 3] = ["low", "high", "upper_bound"].map(|name| answer.get(name));
    // The planner never expects less than one row.
    let holds = low.zip(high).is_some_and(|(low, high)| low <= truth.max(1.0) && truth <= high);
    if bound.is_some_and(|bound| bound < truth) || !(holds || method.starts_with("stock:")) {
        return Err(format!(
            "{query}: {truth} rows, but {method} says {rows} in {low:?}..{high:?}, at most {bound:?}"
        ));
    }
    Ok(holds && rows == truth.max(1.0))
}

/// A join draws some of its pairs, and then its interval may miss by chance. That, unlike a wrong
/// comparison, is cured by the effort to count them all.
fn is_counted_but_for_chance(session: &mut Session, query: &str) -> Result<bool, String> {
    is_counted(session, query).or_else(|wrong| {
        session.run("SET cardest.effort = 1000");
        let is_cured = query.contains(" JOIN ") && is_counted(session, query) == Ok(true);
        session.run("SET cardest.effort = 10");
        if is_cured { Ok(false) } else { Err(wrong) }
    })
}

fn connect() -> Session {
    let mut session = Database::new().connect();
    // In a zone with summer time, a cast between the types of time depends on the value.
    session.run(
        "SET cardest.effort = 10; SET timezone = 'America/New_York';
         CREATE TYPE mood AS ENUM ('sad', 'fine', 'happy')",
    );
    session.run("ALTER TYPE mood ADD VALUE 'calm' BEFORE 'fine'");
    session
}

fn compare_pairs(session: &mut Session, pairs: impl IntoIterator<Item = (Sample, Sample)>) {
    let (random, mut failures) = (&mut SmallRng::seed_from_u64(seed()), Vec::new());
    for (column, other) in pairs {
        create_table(session, random, "a", column);
        let constants = create_table(session, random, "b", other);
        session.run("SELECT cardest_analyze()");
        let outcomes: Vec<_> = queries(random, &constants)
            .iter()
            .map(|query| is_counted_but_for_chance(session, query))
            .collect();
        let types = format!("{} with {}", column.type_name, other.type_name);
        let wrong: Vec<_> = outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).collect();
        if let [first, .., last] | [first @ last] = wrong[..] {
            failures.push(format!("{types}: {} wrong, from\n    {first}\n    to {last}", wrong.len()));
        }
        // Always stepping aside would be safe too.
        let counted = outcomes.iter().filter(|outcome| **outcome == Ok(true)).count();
        if 2 * counted < outcomes.len() {
            failures.push(format!("{types}: only {counted} of {} counted", outcomes.len()));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

fn compare_each(samples: &[Sample]) {
    compare_pairs(&mut connect(), samples.iter().map(|&sample| (sample, sample)));
}

fn compare_both_ways(pairs: &[(Sample, Sample)]) {
    compare_pairs(&mut connect(), pairs.iter().flat_map(|&(a, b)| [(a, b), (b, a)]));
}

#[test]
fn numbers() {
    compare_each(&[INT2, INT4, INT8, OID, FLOAT4, FLOAT8, NUMERIC, SCALED, MONEY]);
}

#[test]
fn strings() {
    let [varchar, padded, name] = ["varchar", "char(30)", "name"].map(|name| TEXT.as_type(name));
    compare_each(&[TEXT, varchar, padded, name, CHAR, BYTEA, BITS]);
}

#[test]
fn strings_in_other_collations() {
    let mut session = connect();
    let collations = "CREATE COLLATION lexical (provider = icu, locale = 'und');
                      CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)";
    if session.try_rows(collations).is_err() {
        return skip("this PostgreSQL has no ICU");
    }
    let samples = ["text COLLATE lexical", "text COLLATE caseless"].map(|name| TEXT.as_type(name));
    compare_pairs(&mut session, samples.into_iter().flat_map(|sample| [(sample, TEXT), (TEXT, sample)]));
}

#[test]
fn times() {
    compare_each(&[DATE, TIME, TIMETZ, TIMESTAMP, TIMESTAMPTZ, INTERVAL]);
}

#[test]
fn labels_and_addresses() {
    compare_each(&[BOOL, ENUM, UUID, INET, CIDR, MACADDR, MACADDR.as_type("macaddr8"), PG_LSN]);
}

#[test]
fn containers() {
    compare_each(&[
        INT_ARRAY,
        NUMERIC_ARRAY,
        TEXT_ARRAY,
        INT_RANGE,
        NUMERIC_RANGE,
        MULTIRANGE,
        JSONB,
        TSVECTOR,
    ]);
}

#[test]
fn containers_that_differ_only_in_shape() {
    compare_each(&[ARRAY_SHAPES, JSONB_SHAPES]);
}

#[test]
fn numbers_of_two_types() {
    compare_both_ways(&[
        (INT2, INT8),
        (INT4, INT8),
        (FLOAT4, FLOAT8),
        (INT4, FLOAT4),
        (INT8, FLOAT8),
        (INT8, NUMERIC),
        (SCALED, NUMERIC),
    ]);
}

#[test]
fn others_of_two_types() {
    let [varchar, padded, name] = ["varchar", "char(30)", "name"].map(|name| TEXT.as_type(name));
    compare_both_ways(&[
        (DATE, TIMESTAMP),
        (DATE, TIMESTAMPTZ),
        (TIMESTAMP, TIMESTAMPTZ),
        (TEXT, varchar),
        (TEXT, padded),
        (varchar, padded),
        (TEXT, name),
        (INET, CIDR),
    ]);
}
