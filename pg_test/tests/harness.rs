//! The harness itself: other tests prove nothing if it does not do what it says.

use pg_test::{Cluster, Installation, output_of, wait_until};
use rustix::process::{Pid, Signal, kill_process};

const PLANNER_PANIC: &str = "cardest stepped aside after an internal error";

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

fn raise(cluster: &Cluster, level: &str, message: &str) {
    cluster.database("postgres").connect().run(&format!("DO $$ BEGIN RAISE {level} '{message}'; END $$"));
}

#[test]
#[should_panic(expected = "internal error: index out of bounds")]
fn a_planner_panic_fails_the_test() {
    raise(&stock_cluster(), "LOG", &format!("{PLANNER_PANIC}: index out of bounds"));
}

#[test]
fn the_library_words_a_panic_as_the_harness_expects() {
    let library = std::fs::read(Installation::from_env().module_dir.join("cardest.so")).unwrap();
    assert!(library.windows(PLANNER_PANIC.len()).any(|text| text == PLANNER_PANIC.as_bytes()));
}

#[test]
#[should_panic(expected = "buffer refcount leak")]
fn a_leak_fails_the_test() {
    raise(&stock_cluster(), "WARNING", "buffer refcount leak: [042] (rel=base/5/16384, blockNum=0)");
}

#[test]
#[should_panic(expected = "the server logged faults")]
fn a_crash_that_the_harness_did_not_cause_fails_the_test() {
    let cluster = stock_cluster();
    let mut session = cluster.database("postgres").connect();
    kill_process(Pid::from_raw(session.backend_pid()).unwrap(), Signal::KILL).unwrap();
    wait_until("the server starts over", || cluster.log().contains("reinitializing"));
}

#[test]
fn a_test_may_take_the_faults_that_it_provokes() {
    let cluster = stock_cluster();
    raise(&cluster, "WARNING", "no fault");
    for (level, message) in [("LOG", PLANNER_PANIC), ("WARNING", "resource was not closed: relation t")] {
        raise(&cluster, level, message);
        let faults = cluster.take_faults();
        assert!(matches!(&faults[..], [fault] if fault.ends_with(message)), "{faults:?}");
    }
}
