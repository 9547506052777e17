//! A database of release 0.1.0, before and after `ALTER EXTENSION cardest UPDATE`.

mod upkeep;

use pg_test::{Cluster, Session};

fn of_first_release() -> Session {
    let mut session = Cluster::start(&[]).database("postgres").connect();
    session.run(include_str!("../fixtures/tables.sql"));
    session.run("CREATE EXTENSION cardest VERSION '0.1.0'");
    session.run("SELECT cardest_add_join('sales', '{code}', 'shops', '{code}')");
    session.run(include_str!("../fixtures/format-1.sql"));
    session
}

const EXPLAIN: &str = "cardest_explain('SELECT * FROM sales JOIN shops USING (shop_id)')";

#[test]
fn what_was_stored_and_written_works_before_and_after() {
    let mut session = of_first_release();
    let stored = "SELECT j::text FROM cardest_joins j UNION ALL SELECT relation || status FROM cardest_tables ORDER BY 1";
    let (stored_before, explained_before) =
        (session.text(stored), session.rows(&format!("SELECT * FROM {EXPLAIN}")));
    assert_eq!(explained_before[0].len(), 9);
    upkeep::assert_in_use(&mut session, "visits");

    session.run("ALTER EXTENSION cardest UPDATE");
    assert_eq!(session.text(stored), stored_before);
    upkeep::assert_in_use(&mut session, "visits");
    let explained = session.rows(&format!("SELECT * FROM {EXPLAIN}"));
    assert_eq!(explained.iter().map(|row| &row[..9]).collect::<Vec<_>>(), explained_before);
    assert_eq!(session.count(&format!("SELECT FROM {EXPLAIN} WHERE tier > 0 AND steps >= 0")), 3.0);
    assert_eq!(session.take_warnings(), [""; 0]);
}

#[test]
fn views_of_the_old_function_and_tables_outlive_the_update() {
    let mut session = of_first_release();
    session.run(&format!(
        "CREATE VIEW watched AS SELECT * FROM {EXPLAIN}; CREATE VIEW declared AS TABLE cardest.declared_joins"
    ));
    let before = session.text("TABLE watched; TABLE declared");
    session.run("ALTER EXTENSION cardest UPDATE");
    assert_eq!(session.text("TABLE watched; TABLE declared"), before);
    assert_eq!(session.count(&format!("SELECT tier FROM {EXPLAIN}")), 3.0);
}

#[test]
fn a_model_of_a_join_outlives_the_update_and_a_refresh_of_the_storage() {
    let mut session = Cluster::start(&[]).database("postgres").connect();
    session.run(
        "CREATE EXTENSION cardest VERSION '0.1.0'; CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (a_id int REFERENCES a);
         INSERT INTO a SELECT generate_series(1, 20); INSERT INTO b SELECT 1 + i % 20 FROM generate_series(1, 60) i; ANALYZE",
    );
    session.run("SELECT cardest_analyze(); SELECT cardest_train('a', 'b'); SET cardest.method = learned");
    for step in [
        "ALTER EXTENSION cardest UPDATE",
        "REFRESH MATERIALIZED VIEW cardest.parts; REFRESH MATERIALIZED VIEW cardest.models",
    ] {
        session.run(step);
        assert_eq!(
            session.text("SELECT method FROM cardest_estimate('SELECT FROM a JOIN b ON a_id = id')"),
            "learned",
            "after {step}"
        );
    }
}
