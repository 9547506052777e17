//! The harness itself: other tests prove nothing if it does not do what it says.

use pg_test::{Cluster, output_of};

fn stock_cluster() -> Cluster {
    Cluster::start(&[("session_preload_libraries", "")])
}

#[test]
fn a_cluster_has_no_tcp_port_and_ends_with_its_last_handle() {
    let cluster = stock_cluster();
    let directory = cluster.directory().to_owned();
    let mut session = cluster.database("postgres").connect();
    drop(cluster);
    assert_eq!(session.text("SHOW listen_addresses"), "");
    let process = format!("/proc/{}", session.backend_pid());
    drop(session);
    assert!(!directory.exists());
    assert!(!std::path::Path::new(&process).exists());
}

#[test]
fn committed_data_survives_a_crash_and_a_restart_and_reaches_a_standby() {
    let cluster = stock_cluster();
    let database = cluster.create_database("other", "");
    let mut session = database.connect();
    session.run("CREATE TABLE t AS SELECT generate_series(1, 10) AS i");
    cluster.kill_backend(session.backend_pid());
    assert!(session.try_rows("SELECT").is_err());
    cluster.restart();

    let standby = cluster.standby();
    database.connect().run("INSERT INTO t VALUES (11)");
    cluster.wait_for_replay(&standby);
    assert_eq!(standby.database("other").connect().count("TABLE t"), 11.0);
    assert!(output_of(&mut database.tool("pg_dump")).contains("CREATE TABLE public.t"));
}

#[test]
fn sessions_report_warnings_errors_and_estimates() {
    let database = stock_cluster().database("postgres");
    database.connect().run("CREATE ROLE alice LOGIN");
    let mut session = database.connect_as("alice");
    session.run("DO $$ BEGIN RAISE NOTICE 'fine'; RAISE WARNING 'careful' USING HINT = 'look'; END $$");
    assert_eq!(session.take_warnings(), ["WARNING: careful\nHINT: look"]);
    assert!(session.error("TABLE pg_authid").contains("permission denied"));
    assert_eq!(session.q_error("SELECT FROM generate_series(1, 1000) i WHERE i + 0 = i"), 200.0);
}
