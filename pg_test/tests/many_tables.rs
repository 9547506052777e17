//! `cardest_analyze_all`, and databases with a schema for each tenant.

mod upkeep;

use pg_test::{Database, Session};
use upkeep::*;

fn create_tenants(session: &mut Session, tenants: u32) {
    session.run(&format!(
        "DO $$ BEGIN FOR i IN 1..{tenants} LOOP
             EXECUTE format('CREATE SCHEMA t%1$s;
                 CREATE TABLE t%1$s.users (id int PRIMARY KEY); INSERT INTO t%1$s.users SELECT generate_series(1, %2$s);
                 CREATE TABLE t%1$s.orders AS SELECT 1 + g %% 20 AS user_id, g %% 3 AS plan_id FROM generate_series(1, 50) g',
                 i, 20 + i % 60);
             IF i % 100 = 0 THEN COMMIT; END IF;
         END LOOP; END $$"
    ));
}

#[test]
fn each_tenant_joins_its_own_tables_and_the_shared_ones() {
    let mut session = Database::new().connect();
    session.run("CREATE TABLE plans (id int PRIMARY KEY); INSERT INTO plans VALUES (0), (1), (2)");
    create_tenants(&mut session, 300);
    let joins = "SELECT count(*) FILTER (WHERE split_part(a::text, '.', 1) = split_part(b::text, '.', 1)),
                        count(*) FILTER (WHERE b = 'plans'::regclass), count(*) FROM cardest_joins";
    for analysis in
        ["CALL cardest_analyze_all()", "SELECT cardest_analyze()", "SELECT cardest_analyze('t7.orders')"]
    {
        session.run(analysis);
        assert_eq!(session.text(joins), "300|300|600", "after {analysis}");
    }
}

#[test]
fn the_procedure_commits_each_group_and_covers_partitions() {
    let mut session = Database::new().connect();
    create_partitioned(&mut session, 250, 200);
    create_tenants(&mut session, 150);
    session.run("SELECT cardest_exclude('t1.users')");
    assert_eq!(session.text("CALL cardest_analyze_all()"), "550|1");
    assert_eq!(session.count("SELECT DISTINCT xmin::text FROM cardest.synopses"), 3.0);
    assert_in_use(&mut session, "p");
    assert!(session.error("BEGIN; CALL cardest_analyze_all()").contains("invalid transaction termination"));
}

#[test]
#[ignore = "takes a minute; run it with make test-scale"]
fn twenty_thousand_tables_need_no_more_locks() {
    let mut session = Database::new().connect();
    session.run(
        "DO $$ BEGIN FOR i IN 1..20000 LOOP
             EXECUTE format('CREATE TABLE t%s (owner_id int)', i);
             IF i % 500 = 0 THEN COMMIT; END IF;
         END LOOP; END $$",
    );
    assert!(session.error("SELECT cardest_analyze()").contains("HINT: CALL cardest_analyze_all()"));
    assert_eq!(session.text("CALL cardest_analyze_all()"), "20000|0");
    assert_eq!(session.count("SELECT FROM cardest_tables WHERE status = 'in use'"), 20_000.0);
}
