//! A lack of memory fails a statement, or makes the planner step aside. It never ends a process.

#![cfg(target_os = "linux")]

mod upkeep;

use pg_test::{Database, Session, error_text, output_of, wait_until};
use upkeep::*;

const JOIN: &str = "SELECT * FROM big x JOIN big y ON x.d = y.id WHERE x.b LIKE 'a%' AND y.c < 0.5";

fn with_big_table(database: &Database) -> Session {
    let mut session = database.connect();
    session.run(
        "CREATE TABLE big AS SELECT i AS id, md5(i::text) AS b, random() AS c, i * 7 AS d FROM generate_series(1, 300000) i;
         ALTER TABLE big ADD PRIMARY KEY (id); ANALYZE big; SELECT cardest_analyze()",
    );
    session
}

/// Lets a process of this server, and its later children, grow by so many megabytes. `None` lifts the limit.
fn limit_memory(database: &Database, pid: i32, spare_megabytes: Option<u64>) {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let size =
        status.lines().find_map(|line| line.strip_prefix("VmSize:")?.split_whitespace().next()).unwrap();
    let bytes = spare_megabytes.map(|spare| (size.parse::<u64>().unwrap() << 10) + (spare << 20));
    let limit = format!("--as={}:", bytes.map_or("unlimited".into(), |bytes| bytes.to_string()));
    // A tool's path is joined to the server's folder, which an absolute one replaces.
    output_of(database.cluster.server_tool("/usr/bin/prlimit").args([&format!("--pid={pid}"), &limit]));
}

#[test]
fn analysis_fails_and_planning_goes_on_or_fails_at_any_point() {
    let database = Database::new();
    let expected = with_big_table(&database).estimate(JOIN);
    let mut failures = 0;
    for spare in [1, 3, 5, 8, 12, 17, 24] {
        remove_decoded_files(&database);
        let mut session = database.connect();
        let pid = session.backend_pid();
        limit_memory(&database, pid, Some(spare));
        for sql in [&format!("EXPLAIN {JOIN}"), "SELECT cardest_analyze()"] {
            if let Err(error) = session.try_rows(sql) {
                assert_eq!(error.code().map(|code| code.code()), Some("53200"), "{}", error_text(&error));
                failures += 1;
            }
        }
        limit_memory(&database, pid, None);
        assert!(pg_test::q_error(session.estimate(JOIN), expected) < 1.5, "after {spare} MB");
        assert_eq!(status(&mut session, "big"), "in use");
    }
    assert!(failures >= 5, "only {failures} statements ran out of memory");
    assert!(database.cluster.log().contains("cardest stepped aside for lack of memory"));
}

#[test]
fn the_worker_says_so_and_backs_off() {
    let database = with_worker(&[]);
    let mut session = with_big_table(&database);
    let pid_file = std::fs::read_to_string(database.cluster.data_directory().join("postmaster.pid")).unwrap();
    let postmaster = pid_file.lines().next().unwrap().parse().unwrap();
    limit_memory(&database, postmaster, Some(20));
    session.run("UPDATE big SET c = 1 WHERE id < 100000");
    report_changes(&mut session);
    let has_logged = |text: &str| {
        database.cluster.log().lines().any(|line| line.contains("out of memory") && line.contains(text))
    };
    wait_until("the pause has doubled twice", || has_logged("failure 3 in a row; backing off"));
    assert!(session.text("SELECT last_error FROM cardest_worker").contains("backing off"));
    limit_memory(&database, postmaster, None);
    wait_until("it has succeeded", || session.text("SELECT refreshes FROM cardest_worker") == "1");
}
