//! `cardest_health` has a row for each problem, and none otherwise.

mod upkeep;

use pg_test::{Database, Session, wait_until};
use upkeep::*;

fn problems(session: &mut Session) -> String {
    session
        .text("SELECT concat_ws(': ', problem, relation) FROM cardest_health WHERE advice <> '' ORDER BY 1")
}

#[test]
fn a_monitoring_role_sees_each_problem_come_and_go() {
    let database = with_worker(&[("cardest.auto_refresh", "off")]);
    let mut session = database.connect();
    session.run("CREATE ROLE monitor LOGIN IN ROLE pg_monitor; CREATE ROLE guest LOGIN");
    assert!(database.connect_as("guest").error("TABLE cardest_health").contains("permission denied"));
    let mut monitor = database.connect_as("monitor");
    create(&mut session, "small", 500);
    ["large", "secret"].into_iter().for_each(|table| create(&mut session, table, 60_000));
    session.run("SELECT cardest_exclude('secret')");
    assert_eq!(problems(&mut monitor), "no synopsis: large");

    session.run("SELECT cardest_analyze()");
    assert_eq!(problems(&mut monitor), "");
    session.run("VACUUM FULL large");
    assert_eq!(problems(&mut monitor), "stale synopsis: large");
    assert_eq!(monitor.count("TABLE cardest_tables"), 2.0);
    session.run("SELECT cardest_refresh()");
    session.run(&tampering(
        "UPDATE cardest.synopses SET descriptor = 'junk'::bytea WHERE relid = 'small'::regclass",
    ));
    assert_eq!(problems(&mut database.connect_as("monitor")), "damaged synopsis: small");

    database.connect().run(
        "SELECT cardest_refresh(); UPDATE pg_extension SET extversion = '0.2.0' WHERE extname = 'cardest'",
    );
    assert_eq!(problems(&mut monitor), "update pending");
}

#[test]
fn a_server_without_preloading_or_without_a_worker_is_not_healthy() {
    assert_eq!(problems(&mut Database::new().connect()), "not preloaded");
    let mut session =
        with_worker(&[("max_worker_processes", "1"), ("max_logical_replication_workers", "0")]).connect();
    wait_until("the worker lags", || problems(&mut session) == "lagging worker");
}

#[test]
fn a_full_cache_and_a_failing_worker_show() {
    let database = with_worker(&[("cardest.cache_size", "1MB")]);
    let mut session = database.connect();
    create(&mut session, "large", 200_000);
    session.run("SELECT cardest_analyze()");
    assert_eq!(problems(&mut session), "full cache: large");

    session.run(
        "CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw; DROP TABLE large",
    );
    session.run(
        "CREATE FOREIGN TABLE f (a int) SERVER files OPTIONS (program 'echo 1'); SELECT cardest_analyze('f')",
    );
    session.run("ALTER FOREIGN TABLE f OPTIONS (SET program 'false'), ADD b int");
    wait_until("the worker fails", || problems(&mut session).contains("failing worker"));
}
