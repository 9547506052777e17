//! New tables get a synopsis by themselves, and a table that is rebuilt under its name is the same table.

mod upkeep;

use pg_test::{Database, Session};
use upkeep::*;

/// What dbt runs for a model that is materialized as a table.
fn rebuild(session: &mut Session, table: &str) {
    session.run(&format!(
        "BEGIN; CREATE TABLE {table}__dbt_tmp AS TABLE {table};
         ALTER TABLE {table} RENAME TO {table}__dbt_backup; ALTER TABLE {table}__dbt_tmp RENAME TO {table}; COMMIT;
         DROP TABLE {table}__dbt_backup CASCADE; ANALYZE {table}"
    ));
}

fn declared(session: &mut Session) -> String {
    session.text(
        "SELECT format('%s.%s', relation, column_name) FROM cardest_exclusions
         UNION ALL SELECT format('%s %s', relation, sample_rows) FROM cardest.options
         UNION ALL SELECT format('%s%s %s%s', a, a_columns, b, b_columns) FROM cardest.declared_joins ORDER BY 1",
    )
}

#[test]
fn the_worker_adopts_new_tables_once_the_database_was_analyzed_as_a_whole() {
    let database = with_worker(&[]);
    let mut session = database.connect();
    create(&mut session, "first", 5000);
    session.run("SELECT cardest_analyze('first')");
    create(&mut session, "second", 5000);
    assert_eq!(session.text("SELECT relation FROM cardest_tables"), "first");

    session.run("SELECT cardest_analyze(); SELECT cardest_forget('second'); ALTER TABLE second ADD c int");
    create(&mut session, "third", 5000);
    create_partitioned(&mut session, 3, 5000);
    wait_until_in_use(&mut session, "third");
    wait_until_in_use(&mut session, "p");
    assert_unused(&mut session, "second");
}

#[test]
fn rules_exclusions_and_the_setting_keep_tables_from_adoption() {
    let database = Database::new();
    let mut session = database.connect();
    session.run("CREATE SCHEMA ignored; CREATE SCHEMA secret; CREATE SCHEMA late; CREATE ROLE guest LOGIN");
    session.run(
        "SELECT cardest_adopt('ignored', false), cardest_exclude_schema('secret'); SELECT cardest_analyze()",
    );
    session.run("CALL cardest_analyze_all(schema => 'ignored')");
    ["ignored.t", "secret.t", "late.t"].into_iter().for_each(|table| create(&mut session, table, 500));
    session.run(
        "CREATE TABLE empty (a int); CREATE TEMP TABLE brief AS SELECT 1; SET cardest.adopt_tables = off",
    );
    create(&mut session, "unwanted", 500);
    assert_eq!(statuses(&mut session, "cardest_refresh()"), "late.t: kept whole");
    assert_eq!(status(&mut session, "empty"), "waiting for its first analysis");
    assert_eq!(session.text("SELECT * FROM cardest_adoptions ORDER BY adopts"), "ignored|f\nNULL|t");
    for call in ["cardest_adopt()", "cardest_adopt('late')", "cardest_forget_name('public.t')"] {
        assert!(
            database.connect_as("guest").error(&format!("SELECT {call}")).contains("must be owner"),
            "{call}"
        );
    }
}

#[test]
fn a_role_that_owns_only_a_schema_makes_only_that_one_adopt() {
    let database = Database::new();
    let mut admin = database.connect();
    admin.run("CREATE ROLE dbt LOGIN; CREATE SCHEMA marts AUTHORIZATION dbt");
    database.connect_as("dbt").run("SELECT cardest_analyze()");
    assert_eq!(admin.text("TABLE cardest_adoptions"), "marts|t");
}

#[test]
fn an_updated_database_adopts_nothing_but_knows_its_tables_by_name() {
    let mut session = pg_test::Cluster::start(&[]).database("postgres").connect();
    session.run("CREATE EXTENSION cardest VERSION '0.2.0'");
    create(&mut session, "model", 5000);
    session.run("SELECT cardest_exclude('model', '{id}'); SELECT cardest_analyze()");
    session.run("CALL cardest_analyze_all()");
    session.run("REVOKE EXECUTE ON FUNCTION cardest_compare FROM PUBLIC; ALTER EXTENSION cardest UPDATE");
    assert_eq!(
        session.text("SELECT has_function_privilege('pg_monitor', 'cardest_compare'::regproc, 'EXECUTE')"),
        "f"
    );
    create(&mut session, "new", 5000);
    rebuild(&mut session, "model");
    assert_eq!(statuses(&mut session, "cardest_refresh()"), "model: kept whole");
    assert_eq!(declared(&mut session), "model.id");
}

#[test]
fn declarations_and_the_synopsis_follow_the_name_through_swaps_and_a_new_create() {
    let mut session = Database::new().connect();
    create(&mut session, "model", 150_000);
    session.run(
        "ALTER TABLE model ADD email text; UPDATE model SET email = id || '@example.com'; CREATE TABLE \"Dim's\" (k int);
         SELECT cardest_exclude('model', '{email}'), cardest_configure('model', sample_rows => 170000),
                cardest_add_join('model', '{b}', '\"Dim''s\"', '{k}');
         SELECT cardest_analyze('model')",
    );
    let before = declared(&mut session);
    for _ in 0..2 {
        rebuild(&mut session, "model");
        assert_eq!(declared(&mut session), before);
        // Until the refresh, its blocks tell what ANALYZE cannot.
        session.assert_estimate_near(&correlated("model"), 1.3);
        assert_eq!(statuses(&mut session, "cardest_refresh()"), "model: kept whole");
        session.assert_estimate_is_stock("SELECT FROM model WHERE email LIKE '%77%'");
    }
    session.run(
        "DROP TABLE model, \"Dim's\"; CREATE TABLE model (b int); CREATE TABLE \"Dim's\" (j int, k int)",
    );
    let waiting = "SELECT kind, a_columns FROM cardest_waiting WHERE a = 'public.model'";
    assert_eq!(session.text(waiting), "excluded table|{email}");
    session.run("ALTER TABLE model ADD email text");
    assert_eq!(declared(&mut session), before);
    assert_eq!(session.take_warnings(), [""; 0]);
}

#[test]
fn what_was_withdrawn_or_forgotten_does_not_come_back() {
    let mut session = Database::new().connect();
    create(&mut session, "model", 500);
    session.run("SELECT cardest_exclude('model', '{a, b}'); SELECT cardest_include('model', '{a}')");
    session.run("SELECT cardest_analyze('model'); SELECT cardest_forget('model')");
    rebuild(&mut session, "model");
    assert_eq!((declared(&mut session), session.count("TABLE cardest_tables")), ("model.b".into(), 0.0));

    session.run("DROP TABLE model; SELECT cardest_forget_name('public.model'); CREATE TABLE model (b int)");
    assert_eq!(declared(&mut session), "");
    assert!(session.error("SELECT cardest_forget_name('public.model')").contains("nothing waits"));
}

#[test]
fn an_exclusion_takes_the_synopsis_of_a_table_that_gets_its_name_and_outlasts_a_schema() {
    let mut session = Database::new().connect();
    session.run("CREATE SCHEMA secret; SELECT cardest_exclude_schema('secret'); DROP SCHEMA secret; CREATE SCHEMA secret");
    assert_eq!(session.text("SELECT schema FROM cardest_exclusions"), "secret");
    ["users", "staged"].into_iter().for_each(|table| create(&mut session, table, 500));
    session.run("SELECT cardest_exclude('users'); SELECT cardest_analyze('staged')");
    session.run("DROP TABLE users; ALTER TABLE staged RENAME TO users");
    assert_eq!(session.count("TABLE cardest.parts"), 0.0);
}

#[test]
fn analyzing_all_can_be_limited_and_keeps_no_small_table_locked_for_a_large_one() {
    let database = Database::new();
    let mut session = database.connect();
    ["small", "other"].into_iter().for_each(|table| create(&mut session, table, 500));
    create(&mut session, "large", 250_000);
    let mut holder = database.connect();
    holder.run("BEGIN; LOCK large IN SHARE UPDATE EXCLUSIVE MODE");
    let pid = session.backend_pid();
    let analysis = std::thread::spawn(move || (session.text("CALL cardest_analyze_all()"), session));
    wait_for_lock_wait(&mut holder, pid);
    holder.run("LOCK small NOWAIT");
    assert_eq!(holder.count("TABLE cardest_tables"), 2.0);
    holder.run("COMMIT");
    let (done, mut session) = analysis.join().unwrap();
    assert_eq!(done, "3|0");

    session.run(&format!("SELECT cardest_forget('other'); {}", fill("small", 500..1000)));
    assert_eq!(session.text("CALL cardest_analyze_all(only_due => true)"), "2|0");
}

#[test]
fn analyzing_all_locks_one_large_table_at_a_time_and_draws_the_samples_of_one_call() {
    const SAMPLES: &str = "SELECT relid::regclass, stored_bytes / 1000 FROM cardest.synopses ORDER BY relid";
    const JOIN: &str = "SELECT FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.id % 1000 < 3";
    let database = Database::new();
    let mut session = database.connect();
    // The customers are analyzed first, and only the orders tell which of them matter.
    session.run(
        "CREATE TABLE customers AS SELECT i AS id, repeat('x', 200) AS note FROM generate_series(1, 60000) i;
         ALTER TABLE customers ADD PRIMARY KEY (id);
         CREATE TABLE orders AS
         SELECT i AS id, CASE WHEN i % 2 = 0 THEN 1 + i % 40 * 1000 ELSE 1 + i % 59999 END AS customer_id
         FROM generate_series(1, 260000) i;
         ANALYZE; SET cardest.sample_rows = 2000; SET cardest.effort = 10; SET cardest.disabled_methods = walk;
         SELECT cardest_analyze()",
    );
    let together = (session.text(SAMPLES), session.text("TABLE cardest_joins"), session.estimate(JOIN));
    session.run("SELECT cardest_forget('customers', 'orders')");
    session.run("SELECT cardest_analyze('customers'); SELECT cardest_analyze('orders')");
    assert_ne!(session.estimate(JOIN), together.2, "the samples must depend on each other");
    session.run("SELECT cardest_forget('customers', 'orders')");
    assert_eq!(session.text("CALL cardest_analyze_all()"), "2|0");
    assert_eq!(
        (session.text(SAMPLES), session.text("TABLE cardest_joins"), session.estimate(JOIN)),
        together
    );

    let mut holder = database.connect();
    holder.run("BEGIN; LOCK orders IN SHARE UPDATE EXCLUSIVE MODE");
    let (pid, began) = (session.backend_pid(), holder.text("SELECT clock_timestamp()"));
    let analysis = std::thread::spawn(move || session.text("CALL cardest_analyze_all()"));
    wait_for_lock_wait(&mut holder, pid);
    holder.run("LOCK customers NOWAIT");
    assert_eq!(
        holder.text(&format!("SELECT relation FROM cardest_tables WHERE analyzed_at > '{began}'")),
        "customers"
    );
    holder.run("COMMIT");
    assert_eq!(analysis.join().unwrap(), "2|0");
}
