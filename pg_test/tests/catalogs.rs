//! Joins of the system catalogs are estimated from their blocks, with no step for the user to take.

use pg_test::{Database, Session};

const COLUMNS: &str = "
    SELECT FROM pg_namespace n JOIN pg_class c ON c.relnamespace = n.oid JOIN pg_attribute a ON a.attrelid = c.oid
    JOIN pg_type t ON t.oid = a.atttypid WHERE n.nspname = 'app' AND c.relkind = 'r' AND a.attnum > 0";

/// ANALYZE has seen the schemas, but none of their tables.
fn with_tables() -> Session {
    let mut session = Database::new().connect();
    session.run(
        "CREATE SCHEMA app; CREATE TABLE app.thing0 (id int PRIMARY KEY);
         DO $$ BEGIN FOR n IN 1..200 LOOP EXECUTE format('CREATE SCHEMA spare%s', n); END LOOP; END $$; ANALYZE;
         DO $$ BEGIN FOR n IN 1..40 LOOP
             EXECUTE format('CREATE TABLE app.thing%s (id int PRIMARY KEY, up int REFERENCES app.thing0, a int, b int, c date)', n);
         END LOOP; END $$",
    );
    session
}

#[test]
fn a_join_of_catalogs_follows_the_latest_ddl() {
    let mut session = with_tables();
    // A table's columns lie together, so a few blocks count them only roughly.
    let stock_error = pg_test::q_error(session.stock_estimate(COLUMNS), session.count(COLUMNS));
    assert!(stock_error > 10.0 * session.q_error(COLUMNS), "{stock_error}");
    session.run("SET cardest.effort = 10");
    session.assert_estimate_near(COLUMNS, 1.1);
}

#[test]
fn no_view_of_the_information_schema_is_computed_again_for_each_row() {
    let mut session = with_tables();
    let keys = "
        SELECT c.column_name, k.constraint_name
        FROM information_schema.tables t JOIN information_schema.columns c USING (table_name)
        LEFT JOIN (SELECT u.table_name, u.column_name, constraint_name FROM information_schema.referential_constraints
                   JOIN information_schema.key_column_usage u USING (constraint_name)) k USING (table_name, column_name)
        WHERE t.table_schema = 'app' AND t.table_type = 'BASE TABLE'";
    session.run("ANALYZE");
    let plan = session.text(&format!("EXPLAIN (ANALYZE, TIMING OFF) {keys}"));
    assert!(plan.lines().find(|line| line.contains("ProjectSet")).unwrap().ends_with("loops=1)"), "{plan}");
}

#[test]
fn a_catalog_that_the_public_may_not_read_is_not_read_even_for_a_superuser() {
    let mut session = with_tables();
    let methods = format!(
        "SELECT relations, method ~ '^stock' FROM cardest_explain($${} AND r.rolpassword IS NULL$$)
         WHERE relations IN ('{{c}}', '{{r}}') ORDER BY 1",
        COLUMNS.replace("WHERE", "JOIN pg_authid r ON r.oid = c.relowner WHERE")
    );
    assert_eq!(session.text(&methods), "{c}|f\n{r}|t");
}
