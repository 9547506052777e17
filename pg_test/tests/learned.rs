//! `cardest_train`, and when the planner uses its models.

mod upkeep;

use pg_test::{Database, Session};

/// Week, batch and lot follow from the day. Depot and price follow from the shop, as does its region.
const SALES: &str = "
    CREATE TABLE shops AS SELECT i AS id, 'region ' || i / 40 AS region FROM generate_series(0, 399) i;
    CREATE TABLE sales AS
    SELECT shop AS shop_id, date '2024-01-01' + day AS day, day / 7 AS week, day * 37 % 100 AS batch,
           day * 37 % 100 + i % 3 AS lot, shop * 7 % 50 AS depot,
           (shop / 40 + i % 4 / 4.0)::numeric(4, 2) AS price
    FROM (SELECT i, abs(hashint4(i)) % 400 AS shop, abs(hashint4(-i)) % 700 AS day FROM generate_series(1, 12000) i) s;
    ALTER TABLE shops ADD PRIMARY KEY (id);
    ALTER TABLE sales ADD FOREIGN KEY (shop_id) REFERENCES shops;
    ANALYZE; SET cardest.sample_rows = 60; SELECT cardest_analyze(); SET cardest.effort = 0.05";
const SCAN: &str =
    "SELECT * FROM sales WHERE day BETWEEN '2024-03-01' AND '2024-04-20' AND week >= 14 AND price < 5";
const JOIN: &str =
    "SELECT * FROM sales JOIN shops ON id = shop_id WHERE region = 'region 3' AND price >= 3.5 AND week < 50";

fn sales() -> (Database, Session) {
    let database = Database::new();
    let mut session = database.connect();
    session.run(SALES);
    (database, session)
}

fn is_learned(session: &mut Session, query: &str) -> bool {
    session.text(&format!("SELECT method FROM cardest_estimate($q${query}$q$)")) == "learned"
}

fn models(session: &mut Session) -> f64 {
    session.count("SELECT * FROM cardest.models")
}

#[test]
fn a_model_that_wins_is_used_until_the_table_drifts() {
    let (database, mut session) = sales();
    let mut other = database.connect();
    assert!(!is_learned(&mut other, SCAN));
    session.take_notices();
    let report = session.query("SELECT estimator, p90, used_by_auto FROM cardest_train('sales')");
    let report: Vec<(String, f64, bool)> =
        report.iter().map(|row| (row.get(0), row.get(1), row.get(2))).collect();
    assert_eq!(
        report.iter().map(|row| (&*row.0, row.2)).collect::<Vec<_>>(),
        [("learned", true), ("auto", false)]
    );
    assert!(report[0].1 < report[1].1, "{report:?}");
    assert!(
        session.take_notices().iter().any(|notice| notice.text.contains("training on sales: step 5 of 5"))
    );

    assert!(is_learned(&mut other, SCAN));
    other.assert_estimate_near(SCAN, 1.4);
    assert!(!is_learned(&mut other, &format!("{SCAN} AND week % 2 = 0")));
    other.run("SET cardest.disabled_methods = 'learned'");
    assert!(!is_learned(&mut other, SCAN));

    session.run("DELETE FROM sales WHERE week >= 85");
    assert!(
        session.error("SELECT cardest_train('sales')").contains("sales has changed since it was analyzed")
    );
    assert!(!is_learned(&mut session, SCAN));
    session.run("SET cardest.method = learned");
    assert!(is_learned(&mut session, SCAN));
    session.run("SELECT cardest_analyze('sales')");
    assert_eq!(models(&mut session), 0.0);
    session.assert_estimate_is_stock(SCAN);
}

#[test]
fn a_model_of_a_join_covers_that_join_and_goes_with_either_table() {
    let (_database, mut session) = sales();
    session.run("SELECT cardest_train('sales', 'shops')");
    assert!(session.take_notices().iter().any(|notice| notice.text.contains("sales.shop_id = shops.id")));
    assert!(is_learned(&mut session, JOIN));
    session.assert_estimate_near(JOIN, 1.4);
    assert!(!is_learned(&mut session, &JOIN.replace("id = shop_id", "id = week")));
    assert!(!is_learned(&mut session, SCAN));
    session.run("SELECT cardest_forget('sales')");
    assert_eq!(models(&mut session), 0.0);
}

#[test]
fn a_model_that_loses_is_used_only_by_name_and_a_damaged_one_never() {
    let (database, mut session) = sales();
    session.run(
        r#"CREATE SCHEMA "odd ""one"; SET search_path = "odd ""one", public; SET cardest.sample_rows = 1000;
           CREATE TABLE "select" AS SELECT id AS "a, b" FROM shops; SELECT cardest_analyze('"select"')"#,
    );
    let (train, scan) =
        (r#"FROM cardest_train('"select"')"#, r#"SELECT * FROM "odd ""one"."select" WHERE "a, b" < 90"#);
    assert_eq!(session.text(&format!("SELECT estimator {train} WHERE used_by_auto")), "auto");
    session.run(&format!("SELECT {train}"));
    assert_eq!(models(&mut session), 1.0);
    assert!(!is_learned(&mut session, scan));
    session.run("SET cardest.method = learned");
    assert!(is_learned(&mut session, scan));

    session.run(&upkeep::tampering(
        "UPDATE cardest.models SET data = set_byte(data, 40, get_byte(data, 40) # 1)",
    ));
    let mut fresh = database.connect_with("postgres", "-c cardest.method=learned");
    assert!(!is_learned(&mut fresh, scan) && !is_learned(&mut fresh, scan));
    let warnings = fresh.take_warnings();
    assert!(warnings.len() == 1 && warnings[0].contains("checksum"), "{warnings:?}");
}

#[test]
fn owners_train_and_readers_benefit() {
    let (database, mut session) = sales();
    session.run("CREATE ROLE keeper LOGIN; ALTER TABLE shops OWNER TO keeper; CREATE ROLE clerk LOGIN");
    let mut keeper = database.connect_as("keeper");
    assert_eq!(keeper.count("SELECT * FROM cardest_train('shops')"), 2.0);
    assert_eq!(session.text("SELECT tables::regclass[] FROM cardest.models"), "{shops}");
    assert!(keeper.error("SELECT cardest_train('shops', 'sales')").contains("must be owner of table sales"));
    assert!(keeper.error("SELECT * FROM cardest.models").contains("permission denied"));

    // A model tells of a column only to those who may read it.
    session.run(
        "CREATE VIEW third AS SELECT id FROM shops WHERE region = 'region 3'; GRANT SELECT ON third TO clerk",
    );
    let mut clerk = database.connect_with("clerk", "-c cardest.method=learned");
    session.run("GRANT SELECT (id) ON shops TO clerk");
    assert!(!is_learned(&mut clerk, "SELECT * FROM third"));
    session.run("GRANT SELECT (region) ON shops TO clerk");
    assert!(is_learned(&mut clerk, "SELECT * FROM third"));

    session.run("ALTER TABLE shops ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY");
    assert!(keeper.error("SELECT cardest_train('shops')").contains("row-level security"));
}

#[test]
fn training_can_be_cancelled() {
    let (_database, mut session) = sales();
    session.run("SET statement_timeout = '300ms'");
    assert!(session.error("SELECT cardest_train('sales')").contains("statement timeout"));
    session.run("RESET statement_timeout");
    assert_eq!(models(&mut session), 0.0);
    assert_eq!(session.take_warnings(), Vec::<String>::new());
}

#[test]
fn what_cannot_be_trained_is_refused_with_the_cause() {
    let (_database, mut session) = sales();
    session.run(
        "CREATE TABLE empty (x int); CREATE TABLE apart AS SELECT 'a' AS y; CREATE TEMPORARY TABLE passing (z int);
         SELECT cardest_analyze('empty', 'apart', 'passing'); CREATE TABLE fresh (x int)",
    );
    for (tables, cause) in [
        ("VARIADIC '{}'", "at least one table"),
        ("'fresh'", "fresh has no synopsis"),
        ("'empty'", "no rows to learn from in empty"),
        ("'passing'", "temporary table"),
        ("'sales', 'apart'", "no known join leads from sales to apart"),
        ("'sales', 'sales'", "given twice"),
        ("'sales', NULL", "must not be null"),
        ("'cardest_tables'", "not a table"),
    ] {
        let error = session.error(&format!("SELECT cardest_train({tables})"));
        assert!(error.contains(cause), "{error}");
    }
    assert!(
        session.error("BEGIN READ ONLY; SELECT cardest_train('sales')").contains("read-only transaction")
    );
}
