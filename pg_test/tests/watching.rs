//! The whole loop on a real server: a plan that is bad on purpose is noticed, undone and shown.
//!
//! The bad plan sleeps for many times what either plan computes, so no test depends on the machine's speed.

use pg_test::{Database, Session, skip_without, wait_until};

/// The right count of 20,000 rows buys a sequential scan, which meets the row that sleeps. PostgreSQL expects 4,000, and
/// takes the index, which does not.
const LOSER: &str = "SELECT count(*) FROM t WHERE pg_sleep(nap) IS NOT NULL AND a = 2 AND b = 2";
/// PostgreSQL expects one row of each side, and would compare 400 million pairs.
const WINNER: &str = "SELECT count(*) FROM t x JOIN t y ON x.id = y.id + 5
    WHERE (x.a, x.b, x.id % 5, (x.id + 5) % 5, y.a, y.b, y.id % 5, (y.id + 5) % 5) = (2, 2, 2, 2, 2, 2, 2, 2)";

fn build(session: &mut Session, table: &str, nap: f64) {
    session.run(&format!(
        "CREATE TABLE {table} AS SELECT id, id % 5 AS a, id % 5 AS b, CASE id WHEN 1 THEN {nap} ELSE 0 END::float8 AS nap
         FROM generate_series(1, 100000) id;
         CREATE INDEX ON {table} (a, b); ANALYZE {table}; GRANT SELECT ON {table} TO PUBLIC; SELECT cardest_analyze('{table}')"
    ));
}

fn server(libraries: &str, nap: f64) -> (Database, Session) {
    let database = Database::with_settings(&[
        ("shared_preload_libraries", libraries),
        ("cardest.auto_refresh", "off"),
        ("cpu_index_tuple_cost", "0.3"),
        ("max_parallel_workers_per_gather", "0"),
    ]);
    let mut session = database.connect();
    build(&mut session, "t", nap);
    (database, session)
}

fn is_bad(session: &mut Session, statement: &str) -> bool {
    session.text(&format!("EXPLAIN {statement}")).contains("Seq Scan")
}

/// After a start, the worker has to decode the synopsis.
fn connect_when_ready(database: &Database) -> Session {
    let mut session = database.connect();
    let method =
        "SELECT method !~ 'stock' FROM cardest_estimate('SELECT FROM t WHERE a = 2 AND b = 2 AND nap = 0')";
    wait_until("the synopsis is in use", || session.value(method));
    session
}

fn repeat(session: &mut Session, statement: &str, calls: usize) {
    (0..calls).for_each(|_| session.run(statement));
}

fn shown(session: &mut Session, columns: &str) -> String {
    session.text(&format!("SELECT {columns} FROM cardest_decisions"))
}

fn swap(session: &mut Session) {
    build(session, "new", 0.4);
    session.run("ALTER TABLE t RENAME TO old; ALTER TABLE new RENAME TO t; DROP TABLE old");
}

#[test]
fn a_loss_is_undone_everywhere_and_outlasts_a_refresh_a_swap_and_a_restart() {
    let (database, mut session) = server("cardest", 0.4);
    let mut other = database.connect();
    other.run(&format!("PREPARE q AS {LOSER}"));
    assert!(is_bad(&mut other, "EXECUTE q"));
    repeat(&mut session, LOSER, 10);
    assert_eq!(
        shown(
            &mut session,
            "query, planner, reason, cardest_calls, stock_calls, cardest_mean_ms > 400, saved_ms < 0, basis"
        ),
        format!("{}|stock|cardest's plan was slower|5|5|t|t|measured", LOSER.replace('2', "?"))
    );
    let savings = "SELECT watch, saved_ms, lost_ms > 1000, measured_net_ms = -lost_ms FROM cardest_savings";
    assert_eq!(session.text(savings), "on|0|t|t");
    assert!(!is_bad(&mut other, "EXECUTE q") && !is_bad(&mut other, &LOSER.replace('2', "3")));
    let explained = format!(
        "SELECT node, stock_rows < 5000, cardest_rows > 5000, decision FROM cardest_explain('{LOSER}')"
    );
    assert_eq!(session.text(&explained), "Seq Scan|t|t|stock: cardest's plan was slower");

    session.run("SELECT cardest_analyze('t')");
    swap(&mut session);
    repeat(&mut session, LOSER, 3);
    drop((session, other));
    database.cluster.restart();
    let mut session = connect_when_ready(&database);
    assert!(!is_bad(&mut session, LOSER));
    assert_eq!(shown(&mut session, "cardest_calls, stock_calls"), "5|8");
    assert_eq!(database.cluster.log().matches("back to PostgreSQL: cardest's plan was slower").count(), 1);

    session.run("SELECT cardest_reset_decision(query_key) FROM cardest_decisions");
    assert!(is_bad(&mut session, LOSER));
}

#[test]
fn a_cached_plan_and_a_command_that_fills_a_table_are_undone_too() {
    let (_database, mut session) = server("cardest", 0.4);
    session.run(&format!("PREPARE q AS {LOSER}; CREATE MATERIALIZED VIEW kept AS {LOSER} WITH NO DATA"));
    for statement in [
        "EXECUTE q",
        "REFRESH MATERIALIZED VIEW kept",
        &format!("CREATE TABLE made AS {LOSER}; DROP TABLE made"),
    ] {
        repeat(&mut session, statement, 10);
        assert_eq!(shown(&mut session, "planner"), "stock", "{statement}");
        session.run("SELECT cardest_reset_decisions()");
    }
}

#[test]
fn a_timeout_is_undone_after_two_calls_also_on_a_standby_and_in_a_function() {
    let (database, mut session) = server("cardest", 600.0);
    session.run(&format!(
        "CREATE FUNCTION finishes() RETURNS bool LANGUAGE plpgsql AS
         $$ BEGIN EXECUTE '{LOSER}'; RETURN true; EXCEPTION WHEN query_canceled THEN RETURN false; END $$"
    ));
    let standby = database.cluster.standby();
    database.cluster.wait_for_replay(&standby);
    let mut reader = connect_when_ready(&standby.database("postgres"));
    reader.run("SET statement_timeout = '1s'");
    (0..2).for_each(|_| assert!(reader.error(LOSER).contains("statement timeout")));
    repeat(&mut reader, LOSER, 3);
    assert_eq!(shown(&mut reader, "planner, cardest_failures, stock_calls, saved_ms < 0"), "stock|2|3|t");

    session.run("SET statement_timeout = '1s'");
    assert_eq!([(); 4].map(|()| session.text("SELECT finishes()")), ["f", "f", "t", "t"]);
}

#[test]
fn a_far_slower_plan_gets_no_turn_and_its_saving_is_inferred() {
    let (_database, mut session) = server("cardest", 0.0);
    repeat(&mut session, WINNER, 12);
    assert_eq!(
        shown(&mut session, "planner, reason, stock_calls, basis"),
        "cardest|the counts predict that PostgreSQL's plan is far slower|0|inferred"
    );
    assert_eq!(session.text("SELECT saved_ms > 0, inferred_net_ms = saved_ms FROM cardest_savings"), "t|t");
}

#[test]
fn planning_ends_where_the_plan_is_the_same_and_lookups_are_not_watched() {
    let (_database, mut session) = server("cardest", 0.0);
    session.run("CREATE UNIQUE INDEX ON t (id)");
    repeat(&mut session, "SELECT * FROM t WHERE id = 5", 10);
    assert_eq!(shown(&mut session, "count(*)"), "0");
    let first_row = "SELECT * FROM t WHERE id % 5 = 2 LIMIT 1";
    wait_until("cardest has stepped aside", || {
        session.run("SELECT cardest_reset_decisions()");
        repeat(&mut session, first_row, 8);
        shown(&mut session, "reason") == "PostgreSQL chooses the same plan"
    });
    session.assert_estimate_is_stock("SELECT * FROM t WHERE id % 5 = 2 LIMIT 1000");
}

#[test]
fn what_is_decided_for_cheap_calls_does_not_hold_for_a_costly_one_with_a_cheap_subquery() {
    let (_database, mut session) = server("cardest", 0.0);
    session.run(
        "CREATE UNIQUE INDEX ON t (id); INSERT INTO t SELECT -id, 9, 9, 0 FROM generate_series(1, 20) id",
    );
    let query = |value: i32, nap: f64| {
        format!(
            "SELECT * FROM t WHERE a = {value} AND b = {value} AND 0 < (SELECT count(pg_sleep({nap:.2})) FROM t WHERE id IN (1, 2))"
        )
    };
    wait_until("cheap calls are left to PostgreSQL", || {
        session.run(&format!("SELECT cardest_reset_decisions(); {}", query(9, 0.01)));
        repeat(&mut session, &query(9, 0.0), 8);
        shown(&mut session, "size_class, planner") == "cheap|stock"
    });
    assert!(is_bad(&mut session, &query(2, 0.0)));
}

#[test]
fn a_statement_with_a_users_function_is_never_planned_twice() {
    let (_database, mut session) = server("cardest", 0.4);
    session.run("CREATE FUNCTION two() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'run'; RETURN 2; END $$");
    session.take_notices();
    repeat(&mut session, &LOSER.replace("a = 2", "a = two()"), 10);
    assert_eq!(session.take_notices().len(), 10);
    assert_eq!(shown(&mut session, "planner"), "stock");
}

#[test]
fn a_users_function_in_a_definition_of_the_table_runs_as_often_as_without_cardest() {
    let (_database, mut session) = server("cardest", 0.4);
    session.run("CREATE FUNCTION two() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'run'; RETURN 2; END $$");
    let definitions = [
        ("CREATE STATISTICS defined ON (a + two()) FROM t; ANALYZE t", "DROP STATISTICS defined"),
        (
            "ALTER TABLE t ADD CONSTRAINT defined CHECK (a < 9 * two())",
            "ALTER TABLE t DROP CONSTRAINT defined",
        ),
    ];
    for (definition, removal) in definitions {
        session
            .run(&format!("{definition}; SET constraint_exclusion = on; SELECT cardest_reset_decisions()"));
        let [by_stock, watched] = ["off", "on"].map(|enabled| {
            session.run(&format!("SET cardest.enabled = {enabled}; EXPLAIN {LOSER}"));
            session.take_notices();
            repeat(&mut session, LOSER, 10);
            session.take_notices().len()
        });
        assert!(by_stock >= 10 && watched == by_stock, "{watched} for {by_stock}: {definition}");
        assert_eq!(shown(&mut session, "planner"), "stock", "{definition}");
        session.run(removal);
    }
}

#[test]
fn a_cancel_while_planning_is_a_failed_call() {
    let (_database, mut session) = server("cardest", 0.0);
    session.run("CREATE FUNCTION slow() RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT pg_sleep(600)::text'");
    session.run("SET statement_timeout = '1s'");
    // The CTE is planned before the select list is folded.
    let statement = format!("WITH counted AS MATERIALIZED ({LOSER}) SELECT slow() FROM counted");
    (0..3).for_each(|_| assert!(session.error(&statement).contains("statement timeout")));
    assert_eq!(shown(&mut session, "planner, cardest_failures, cardest_mean_ms > 500"), "stock|2|t");
}

#[test]
fn the_settings_turn_trials_decisions_or_all_of_it_off() {
    let (_database, mut session) = server("cardest", 0.4);
    session.run("SET cardest.watch = off");
    repeat(&mut session, LOSER, 3);
    assert_eq!(shown(&mut session, "count(*)"), "0");
    session.run("SET cardest.watch = report; SET cardest.trials = off");
    repeat(&mut session, LOSER, 4);
    assert_eq!(shown(&mut session, "reason, stock_calls"), "cardest.trials is off|0");
    session.run("RESET cardest.trials");
    repeat(&mut session, LOSER, 8);
    assert_eq!(shown(&mut session, "planner"), "stock");
    assert!(is_bad(&mut session, LOSER));
    session.run("RESET cardest.watch");
    assert!(!is_bad(&mut session, LOSER));
}

#[test]
fn a_pin_outlasts_a_crash_and_texts_are_private() {
    let (database, mut session) = server("cardest", 0.0);
    session.run(&format!("CREATE ROLE guest LOGIN; PREPARE q AS {LOSER}; EXECUTE q"));
    let key = shown(&mut session, "query_key");
    session.run(&format!("SELECT cardest_pin({key}, 'stock')"));
    assert!(!is_bad(&mut session, "EXECUTE q"));
    assert!(session.error(&format!("SELECT cardest_pin({key}, 'both')")).contains("'stock' or 'cardest'"));
    assert!(session.error("SELECT cardest_pin(7, 'stock')").contains("no watched query has the key 7"));

    let mut guest = database.connect_as("guest");
    assert_eq!(
        shown(&mut guest, "query, query_key, reason"),
        "<insufficient privilege>|NULL|pinned by cardest_pin"
    );
    for call in ["cardest_pin(7, 'stock')", "cardest_reset_decision(7)", "cardest_reset_decisions()"] {
        assert!(guest.error(&format!("SELECT {call}")).contains("permission denied"), "{call}");
    }
    session.run("GRANT pg_read_all_stats TO guest");
    assert_eq!(shown(&mut guest, "query_key"), key);
    repeat(&mut guest, LOSER, 2);
    assert!(!is_bad(&mut guest, LOSER));

    database.cluster.kill_backend(session.backend_pid());
    database.cluster.take_faults();
    assert!(!is_bad(&mut connect_when_ready(&database), LOSER));
}

#[test]
fn the_table_of_queries_is_bounded_and_keeps_what_is_pinned() {
    let (_database, mut session) = server("cardest", 0.0);
    session.run(&format!("{LOSER}; SELECT cardest_pin(query_key, 'stock') FROM cardest_decisions"));
    session.run(
        "DO $$ BEGIN FOR n IN 1..2200 LOOP
             EXECUTE format('SELECT %s FROM t WHERE a %% 5 = 2 LIMIT 1', translate(rtrim(regexp_replace(n::bit(12)::text, '.', '\\&,', 'g'), ','), '01', 'ab'));
         END LOOP; END $$",
    );
    assert_eq!(
        shown(&mut session, "count(*) BETWEEN 1900 AND 2000, count(*) FILTER (WHERE reason ~ 'pinned')"),
        "t|1"
    );
}

#[test]
fn a_disabled_query_stays_so_after_a_swap_and_can_still_be_diagnosed() {
    let (_database, mut session) = server("cardest", 0.0);
    session.run("SET compute_query_id = on");
    let id = session.explain("VERBOSE", LOSER)["Query Identifier"].take();
    session.run(&format!("SET cardest.disabled_queries = '{id}'"));
    assert!(!is_bad(&mut session, LOSER));
    swap(&mut session);
    assert!(!is_bad(&mut session, LOSER));
    let explained = session.text(&format!("SELECT node, decision FROM cardest_explain('{LOSER}')"));
    assert_eq!(explained, "Seq Scan|stock: the query is in cardest.disabled_queries");
    session.run("RESET cardest.disabled_queries");
    assert!(is_bad(&mut session, LOSER));
}

#[test]
fn a_share_counts_cancelled_runs_and_commands_that_fill_a_table() {
    if skip_without(&["pg_stat_statements"]) {
        return;
    }
    let (_database, mut session) = server("pg_stat_statements, cardest", 600.0);
    session.run(&format!(
        "CREATE EXTENSION pg_stat_statements; CREATE MATERIALIZED VIEW kept AS {LOSER} WITH NO DATA"
    ));
    session.run("SET cardest.trial_share = 0");
    repeat(&mut session, "REFRESH MATERIALIZED VIEW kept", 2);
    session.run("SET cardest.trial_share = 0.999999; SET statement_timeout = '1s'");
    assert!(session.error("REFRESH MATERIALIZED VIEW kept").contains("statement timeout"));
    let counted = "SELECT stock_calls, cardest_calls, time_ratio > 1
                   FROM cardest_queries JOIN pg_stat_statements USING (userid, dbid, queryid) WHERE query ~ '^REFRESH'";
    assert_eq!(session.text(counted), "2|1|t");
}

#[test]
fn without_preloading_the_views_say_so() {
    let mut session = Database::new().connect();
    assert_eq!(session.text("SELECT watch FROM cardest_savings"), "needs shared_preload_libraries");
    assert!(session.error("SELECT cardest_reset_decisions()").contains("shared_preload_libraries"));
}

#[test]
fn a_statement_with_a_foreign_partition_asks_its_server_as_often_as_without_cardest() {
    if skip_without(&["postgres_fdw"]) {
        return;
    }
    let (database, mut session) = server("cardest", 0.0);
    let name = session.text("SELECT current_database()");
    session.run(&format!(
        "CREATE EXTENSION postgres_fdw; CREATE SEQUENCE plannings; CREATE TABLE shard (id int);
         CREATE FUNCTION planned() RETURNS bool IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RETURN nextval('public.plannings') > 0; END $$;
         CREATE VIEW counting AS SELECT id FROM shard WHERE planned();
         CREATE SERVER own FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', dbname '{}', use_remote_estimate 'true');
         CREATE USER MAPPING FOR CURRENT_USER SERVER own; CREATE TABLE p (id int) PARTITION BY RANGE (id);
         CREATE FOREIGN TABLE remote PARTITION OF p DEFAULT SERVER own OPTIONS (table_name 'counting')",
        database.cluster.directory().display(),
        name,
    ));
    let [by_stock, watched] = ["off", "on"].map(|enabled| {
        session.run(&format!("SET cardest.enabled = {enabled}; SELECT setval('plannings', 1)"));
        repeat(&mut session, &format!("SELECT ({LOSER}), (SELECT count(*) FROM p)"), 10);
        session.value::<i64>("SELECT last_value FROM plannings")
    });
    assert!(by_stock > 10 && watched == by_stock, "{watched} for {by_stock}");
}
