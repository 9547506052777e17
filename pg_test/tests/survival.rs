//! Interrupted analyses, concurrent DDL, and the odd places that the planner is called from.

mod upkeep;

use pg_test::postgres::NoTls;
use pg_test::{Database, Session, output_of};
use std::sync::atomic::{AtomicBool, Ordering};
use upkeep::*;

/// All parts but the addendum, which like the descriptor tells when the analysis ran.
const STORED: &str =
    "SELECT relid, sort, number, md5(data) FROM cardest.parts WHERE sort <> 8 ORDER BY 1, 2, 3";
const JOIN: &str = "SELECT * FROM t JOIN u USING (id) WHERE t.a = 7 AND u.b = 7";

fn analyzed(database: &Database) -> Session {
    let mut session = database.connect();
    create(&mut session, "t", 5000);
    create(&mut session, "u", 5000);
    session.run("SELECT cardest_analyze()");
    session
}

/// Runs `work` again and again in each of two other sessions, which must meet no error, while `disturb` runs.
fn under_load(database: &Database, work: &str, disturb: impl FnOnce()) {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for mut session in [database.connect(), database.connect()] {
            let is_done = &is_done;
            scope.spawn(move || {
                while !is_done.load(Ordering::Relaxed) {
                    session.run(work);
                }
                assert_eq!(session.take_warnings(), [""; 0]);
            });
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(disturb));
        is_done.store(true, Ordering::Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn a_cancel_or_a_crash_halfway_through_writing_leaves_the_old_synopsis_whole() {
    let database = Database::new();
    let mut session = analyzed(&database);
    let before = session.text(STORED);
    for crashes in [false, true] {
        // Its row lock stops the analysis at the second column.
        let mut holder = database.connect();
        holder
            .run(&format!("BEGIN; {}", tampering("DELETE FROM cardest.parts WHERE sort = 1 AND number = 2")));
        let mut victim = database.connect();
        let (pid, token) = (victim.backend_pid(), victim.client.cancel_token());
        let analysis = std::thread::spawn(move || {
            assert!(victim.try_rows("SET cardest.sample_rows = 10; SELECT cardest_analyze()").is_err());
            victim
        });
        wait_for_lock_wait(&mut session, pid);
        assert_in_use(&mut database.connect(), "t");
        if crashes {
            database.cluster.kill_backend(pid)
        } else {
            token.cancel_query(NoTls).unwrap()
        }
        let victim = analysis.join().unwrap();
        drop(holder);
        session = if crashes { database.connect() } else { victim };
        assert_eq!(session.text(STORED), before);
        session.assert_estimate_near(JOIN, 1.01);
    }
}

#[test]
fn a_rollback_brings_the_old_synopsis_back() {
    let mut session = analyzed(&Database::new());
    for (begin, end) in [("BEGIN", "ROLLBACK"), ("BEGIN; SAVEPOINT s", "ROLLBACK TO s; COMMIT")] {
        session.run(&format!("{begin}; UPDATE t SET b = 0 WHERE id < 1000; SELECT cardest_analyze()"));
        assert_eq!(session.estimate(&correlated("t")), 80.0);
        session.run(end);
        assert_eq!(session.estimate(&correlated("t")), 100.0);
    }
}

#[test]
fn analyses_at_any_isolation_level_replace_each_other() {
    let database = Database::new();
    let (mut early, mut late) = (analyzed(&database), database.connect());
    for level in ["REPEATABLE READ", "SERIALIZABLE"] {
        early.run(&format!("BEGIN ISOLATION LEVEL {level}; SELECT 1"));
        late.run("SELECT cardest_analyze()");
        early.run("SELECT cardest_analyze(); COMMIT");
        assert_in_use(&mut late, "t");
    }
}

#[test]
fn analysis_ddl_and_pgbench_run_together() {
    let database = Database::with_settings(&[
        ("shared_preload_libraries", "cardest"),
        ("cardest.refresh_interval", "100ms"),
    ]);
    let mut session = analyzed(&database);
    create_partitioned(&mut session, 3, 1000);
    output_of(database.tool("pgbench").args(["--initialize", "--init-steps=dtp"]));
    session.run(
        "INSERT INTO pgbench_branches VALUES (1, 0); INSERT INTO pgbench_tellers SELECT generate_series(1, 10), 1, 0;
         INSERT INTO pgbench_accounts SELECT generate_series(1, 5000), 1, 0",
    );
    let mut pgbench = database.tool("pgbench");
    pgbench.args(["--no-vacuum", "--client=2", "--transactions=500"]);
    let ddl = [
        "ALTER TABLE t ADD c int; ALTER TABLE p ADD c int",
        "CREATE TABLE v AS TABLE u; CREATE INDEX ON v (a); SELECT cardest_add_join('v', '{a}', 'v', '{b}')",
        "ALTER TABLE p DETACH PARTITION p0",
        "VACUUM FULL u",
        "ALTER TABLE v RENAME a TO z",
        "ALTER TABLE p ATTACH PARTITION p0 FOR VALUES FROM (0) TO (1000)",
        "ALTER TABLE p DROP c; ALTER TABLE t DROP c",
        "TRUNCATE p1",
        "DROP TABLE v",
    ];
    under_load(&database, "SELECT cardest_analyze(); TABLE cardest_tables; TABLE cardest_joins", || {
        under_load(&database, &format!("EXPLAIN {JOIN}"), || {
            let traffic = std::thread::spawn(move || output_of(&mut pgbench));
            ddl.iter().cycle().take(4 * ddl.len()).for_each(|statement| session.run(statement));
            assert!(traffic.join().unwrap().contains("1000/1000"));
        })
    });
    let log = database.cluster.log();
    assert!(!log.contains("deadlock") && !log.contains("ERROR") && !log.contains("internal error"));
}

#[test]
fn queries_carry_on_while_the_extension_is_dropped_and_created() {
    let database = Database::new();
    let mut session = analyzed(&database);
    under_load(&database, &format!("{JOIN}; CREATE TEMP TABLE x (); DROP TABLE x"), || {
        (0..5).for_each(|_| {
            session.run("DROP EXTENSION cardest");
            assert_unused(&mut session, "t");
            session.run("CREATE EXTENSION cardest; SELECT cardest_analyze('t', 'u')");
            wait_until_in_use(&mut session, "t");
        })
    });
}

#[test]
fn a_database_without_the_extension_gets_stock_estimates() {
    let mut session = Database::new().cluster.create_database("bare", "").connect();
    create(&mut session, "t", 5000);
    assert_unused(&mut session, "t");
    session.run("CREATE SCHEMA cardest; CREATE TABLE cardest.synopses (relid text PRIMARY KEY); CREATE TABLE cardest.parts (x int PRIMARY KEY)");
    session.run("ANALYZE t");
    assert_unused(&mut session, "t");
}

#[test]
fn planning_leaks_no_memory() {
    let mut session = analyzed(&Database::new());
    let pid = session.backend_pid();
    let mut private_kilobytes_after = |queries: u32| {
        // The constants differ, so that no cache can hold every answer.
        session.run(&format!(
            "DO $$ BEGIN FOR i IN 1..{queries} LOOP
                 EXECUTE format('EXPLAIN {JOIN} AND t.id < %s AND 100 / (u.a - %s) > 0', random() * 5000, i % 100);
                 COMMIT;
             END LOOP; END $$"
        ));
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let line = status.lines().find(|line| line.starts_with("RssAnon")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<i64>().unwrap()
    };
    let (warm, later) = (private_kilobytes_after(2000), private_kilobytes_after(5000));
    assert!(later - warm < 500, "grew from {warm} kB to {later} kB");
}

#[test]
fn cached_plans_follow_a_new_analysis() {
    let database = Database::new();
    let (mut other, mut session) = (analyzed(&database), database.connect());
    session.run("PREPARE q (int) AS SELECT * FROM t WHERE a = 7 AND b = 7 AND id >= $1; SET plan_cache_mode = force_custom_plan");
    assert_eq!(session.estimate("EXECUTE q (2500)"), 50.0);
    session.run("SET plan_cache_mode = force_generic_plan");
    let generic = session.estimate("EXECUTE q (2500)");
    assert!(generic > 10.0 && generic == session.estimate("EXECUTE q (0)"), "{generic}");
    other.run("UPDATE t SET b = 0 WHERE id >= 500; SELECT cardest_analyze()");
    assert!(session.estimate("EXECUTE q (0)") < generic / 5.0);
}

#[test]
fn errors_caught_in_plpgsql_leave_nothing_behind() {
    let mut session = analyzed(&Database::new());
    session.run(&format!(
        "DO $$ BEGIN FOR i IN 1..20 LOOP
             BEGIN PERFORM cardest_analyze('t'); RAISE 'undo'; EXCEPTION WHEN raise_exception THEN NULL; END;
             BEGIN PERFORM cardest_analyze('pg_class'); EXCEPTION WHEN wrong_object_type THEN NULL; END;
             BEGIN EXECUTE '{JOIN} AND 1 / (t.a - 7) > 0'; EXCEPTION WHEN division_by_zero THEN NULL; END;
         END LOOP; END $$"
    ));
    session.assert_estimate_near(JOIN, 1.01);
    assert_eq!(
        session.text("SELECT current_user, current_setting('search_path')"),
        "postgres|\"$user\", public"
    );
    assert_eq!(session.take_warnings(), [""; 0]);
}

#[test]
fn queries_are_planned_inside_parallel_workers() {
    let database = Database::new();
    let mut session = analyzed(&database);
    let version = database.cluster.installation().major;
    session.run(&format!(
        "CREATE FUNCTION inner_query(n int) RETURNS bigint PARALLEL SAFE STABLE LANGUAGE plpgsql AS
         $$ BEGIN RETURN (SELECT count(*) FROM ({JOIN} AND 100 / (t.id + n) >= 0) j); END $$;
         SET {} = on",
        if version < 16 { "force_parallel_mode" } else { "debug_parallel_query" }
    ));
    let query = "SELECT inner_query(id) FROM t WHERE id = 1";
    assert_eq!(session.explain("ANALYZE", query)["Plan"]["Workers Launched"], 1);
    assert_eq!(session.text(query), "100");
}

#[test]
fn temporary_tables_are_analyzed_in_their_session_only() {
    let database = Database::new();
    let (mut session, mut other) = (database.connect(), database.connect());
    session.run("SET search_path = pg_temp, public");
    create(&mut session, "t", 20_000);
    create_partitioned(&mut session, 2, 5000);
    assert_eq!(other.count("SELECT cardest_analyze()"), 0.0);
    session.run("SELECT cardest_analyze()");
    assert_in_use(&mut session, "t");
    assert_in_use(&mut session, "p");
    assert_eq!(status(&mut session, "t"), "in use");
    assert_eq!((stored_rows(&mut other), decoded_files(&database).len()), (0.0, 0));
    session.run("DISCARD TEMP");
    assert_eq!(session.count("TABLE cardest_tables"), 0.0);
}

#[test]
fn databases_in_other_encodings_work() {
    let cluster = Database::new().cluster;
    for encoding in ["LATIN1", "SQL_ASCII"] {
        let options = format!("TEMPLATE template0 ENCODING '{encoding}' LOCALE 'C'");
        let mut session = cluster.create_database(encoding, &options).connect();
        // The byte 0xe9 alone is not valid UTF-8.
        session.run(
            "CREATE EXTENSION cardest;
             DO $$ DECLARE name text := E'caf\\xe9'; BEGIN
                 EXECUTE format('CREATE TABLE %I (%1$I text, w text, id int) PARTITION BY HASH (id)', name);
                 EXECUTE format('CREATE TABLE %I PARTITION OF %I FOR VALUES WITH (MODULUS 1, REMAINDER 0)', name || 1, name);
                 EXECUTE format('INSERT INTO %I SELECT $1 || i %% 50, $1 || i %% 50, i FROM generate_series(1, 5000) i', name) USING name;
                 EXECUTE format('CREATE VIEW t (v, w) AS SELECT %I, w FROM %1$I', name);
                 PERFORM cardest_add_join(quote_ident(name)::regclass, ARRAY[name], quote_ident(name)::regclass, '{w}');
             END $$",
        );
        assert_eq!(session.count("SELECT FROM cardest_analyze() WHERE status = 'kept whole'"), 2.0);
        assert_eq!(session.count("SELECT FROM cardest_joins WHERE covered"), 1.0);
        let query = "SELECT FROM t WHERE v = E'caf\\xe97' AND w LIKE E'%\\xe97'";
        assert_eq!(session.text(&format!("SELECT rows FROM cardest_estimate($${query}$$)")), "100");
    }
}

#[test]
fn parallel_workers_build_the_same_synopsis() {
    let database = Database::new();
    let mut session = database.connect();
    session.run(
        "CREATE TABLE t (id int PRIMARY KEY, a int, b int, note text); CREATE INDEX ON t (a);
         INSERT INTO t SELECT i, i % 50, i % 50, md5((i % 999)::text) FROM generate_series(1, 60000) i;
         SET cardest.effort = 10; SET min_parallel_table_scan_size = 1; SET client_min_messages = debug1",
    );
    for sample_rows in [100_000, 3000] {
        let stored = [0, 1, 3].map(|workers| {
            session.run(&format!(
                "SET cardest.sample_rows = {sample_rows}; SET max_parallel_maintenance_workers = {workers}"
            ));
            session.run("SELECT cardest_analyze('t')");
            let started = format!("with {workers} parallel workers");
            let passes =
                session.take_notices().iter().filter(|notice| notice.text.contains(&started)).count();
            assert_eq!(passes, if workers == 0 { 0 } else { 2 });
            session.text(STORED)
        });
        assert_eq!([&stored[0], &stored[0]], [&stored[1], &stored[2]]);
        assert_in_use(&mut session, "t");
        session.run("SET max_parallel_workers = 0; SELECT cardest_analyze('t'); RESET max_parallel_workers");
        assert_eq!(session.text(STORED), stored[0]);
        session.take_notices();
    }
}

#[test]
fn the_least_memory_is_enough_for_many_tables_and_keys() {
    let mut session = Database::new().connect();
    for table in ["t", "u", "v"] {
        create(&mut session, table, 60_000);
    }
    session.run("SET maintenance_work_mem = '1MB'; SELECT cardest_analyze()");
    assert_eq!(session.count("SELECT FROM cardest_tables WHERE sampled_rows BETWEEN 5000 AND 30000"), 3.0);
    assert_in_use(&mut session, "v");
}
