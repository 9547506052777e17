//! The background worker keeps out of everyone's way, and says what it is doing.

mod upkeep;

use pg_test::{Database, Session, wait_until};
use upkeep::*;

/// A database `busy` whose table `t` the worker is refreshing, at a pace at which that takes minutes.
fn at_work() -> (Database, Session) {
    let home =
        with_worker(&[("autovacuum_vacuum_cost_delay", "100ms"), ("autovacuum_vacuum_cost_limit", "1")]);
    let mut session = home.cluster.create_database("busy", "").connect();
    ["t", "next", "small"].into_iter().for_each(|table| create(&mut session, table, 1000));
    session.run(&format!(
        "CREATE EXTENSION cardest; SELECT cardest_analyze(); {}; {}",
        fill("t", 0..300_000),
        fill("next", 0..300_000)
    ));
    wait_for_worker(&mut session);
    session.run("SET lock_timeout = '20s'");
    (home, session)
}

fn wait_for_worker(session: &mut Session) {
    let state = "SELECT relation, pass, backlog FROM cardest_worker WHERE done_share > 0";
    wait_until("the worker is at work", || session.text(state) == "t|1|1");
}

fn wait_for_error(session: &mut Session, text: &str) {
    wait_until("the worker has given way", || {
        session.text("SELECT last_error FROM cardest_worker").contains(text)
    });
}

#[test]
fn it_gives_way_to_ddl() {
    let (home, mut session) = at_work();
    session.run("ALTER TABLE t ADD c int");
    wait_for_error(&mut session, "did not refresh public.t: gave way");
    wait_until("it is logged", || home.cluster.log().contains("cardest did not refresh public.t: gave way"));
}

#[test]
fn it_gives_way_to_a_concurrent_index_on_another_table() {
    let (_home, mut session) = at_work();
    session.run("CREATE INDEX CONCURRENTLY ON small (a)");
    wait_for_error(&mut session, "gave way to a command");
}

#[test]
fn it_leaves_a_database_that_is_being_dropped() {
    let (home, session) = at_work();
    drop(session);
    home.connect().run("DROP DATABASE busy");
}

#[test]
fn vacuum_goes_on_beside_it_and_removes_dead_rows() {
    let (_home, mut session) = at_work();
    session.run("DELETE FROM t WHERE id < 1000");
    wait_until("the dead rows are gone", || {
        session.run("VACUUM (VERBOSE, SKIP_LOCKED, TRUNCATE false) t");
        session.take_notices().iter().any(|notice| notice.text.contains("tuples: 2000 removed"))
    });
    assert_eq!(session.text("SELECT relation, last_error FROM cardest_worker"), "t|NULL");
}

#[test]
fn it_stores_nothing_of_a_table_that_was_forgotten_meanwhile() {
    let (home, mut session) = at_work();
    session.run("SELECT cardest_forget('t')");
    home.cluster.configure(&[("autovacuum_vacuum_cost_delay", "0")]);
    session.run("SELECT pg_reload_conf()");
    wait_for_error(&mut session, "gave way to a newer change");
    wait_until("the next table is done", || {
        session.text("SELECT refreshes, backlog, relation FROM cardest_worker") == "1|0|NULL"
    });
    assert_eq!(status(&mut session, "t"), "");
}
