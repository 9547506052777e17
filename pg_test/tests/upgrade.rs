//! Upgrades of a whole data directory: to a newer major version, and from an earlier release of cardest.

use std::process::Command;

use pg_test::{Cluster, Installation, output_of};

const QUERIES: [&str; 3] = [
    "SELECT * FROM orders WHERE status = 'pending' AND placed_on >= '2025-12-25'",
    "SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id JOIN order_items i ON i.order_id = o.id
     WHERE c.segment = 'wholesale' AND c.city LIKE '%o%'",
    "SELECT * FROM customers c JOIN suppliers s ON s.country = c.country JOIN products p ON p.supplier_id = s.id
     WHERE c.city = 'Berlin' AND p.price > 20.5",
];

/// pg_upgrade leaves the cause of a failure in files that go away with the cluster.
fn upgrade_logs(cluster: &Cluster) -> String {
    let logs = "grep -r -A 30 ERROR data/pg_upgrade_output.d || true";
    output_of(Command::new("sh").args(["-c", logs]).current_dir(cluster.directory()))
}

#[test]
#[ignore = "needs a second installation; run it with make test-upgrade"]
fn synopses_and_declared_joins_outlive_pg_upgrade() {
    let old_installation = Installation::at(std::env::var_os("OLD_PG_CONFIG").expect("OLD_PG_CONFIG"));
    assert!(old_installation.major < Installation::from_env().major);
    let old = Cluster::create(&old_installation, &[]);
    old.start_again();
    let mut session = old.create_database("shop", "").connect();
    session.load_shop(0.05);
    session.run("CREATE EXTENSION cardest");
    session.run("SELECT cardest_add_join('customers', '{country}', 'suppliers', '{country}')");
    // Some tables are then sampled, and some whole.
    session.run("SET cardest.sample_rows = 8000; SELECT cardest_analyze()");
    let joins = "SELECT j::text FROM cardest_joins j ORDER BY 1";
    let (joins_before, estimates_before) =
        (session.text(joins), QUERIES.map(|query| session.estimate(query)));
    drop(session);
    old.stop();

    let new = Cluster::create(Installation::from_env(), &[]);
    let mut upgrade = new.server_tool("pg_upgrade");
    upgrade.arg("--old-bindir").arg(&old_installation.bin_dir).arg("--old-datadir").arg(old.data_directory());
    let outcome = upgrade.arg("--new-datadir").arg(new.data_directory()).arg("--no-sync").output().unwrap();
    assert!(outcome.status.success(), "{}{}", String::from_utf8_lossy(&outcome.stdout), upgrade_logs(&new));
    new.start_again();

    let mut session = new.database("shop").connect();
    assert_eq!(session.text(joins), joins_before);
    for (query, before) in QUERIES.into_iter().zip(estimates_before) {
        let after = session.estimate(query);
        assert!(pg_test::q_error(after, before) < 1.05, "{before} became {after} in: {query}");
        assert_ne!(after, session.stock_estimate(query), "{query}");
    }
    assert_eq!(session.take_warnings(), [""; 0]);

    // A table analyzed by the new version must still join those analyzed by the old.
    session.run("SELECT cardest_analyze('customers')");
    for query in QUERIES {
        session.assert_estimate_near(query, 1.5);
    }
}

#[test]
#[ignore = "needs a build of an earlier release; run it with make test-upgrade"]
fn a_data_directory_of_an_earlier_release_opens_before_and_after_the_update() {
    let old =
        Cluster::create(&Installation::at(std::env::var_os("OLD_PG_CONFIG").expect("OLD_PG_CONFIG")), &[]);
    old.start_again();
    let mut session = old.create_database("shop", "").connect();
    session.load_shop(0.05);
    session.run("CREATE EXTENSION cardest; SELECT cardest_add_join('customers', '{country}', 'suppliers', '{country}')");
    let version = session.text("SELECT extversion FROM pg_extension WHERE extname = 'cardest'");
    assert_eq!(version, std::env::var("OLD_VERSION").expect("OLD_VERSION"));
    // 0.2.0 stores such a key in a form that it cannot read itself.
    session.run("CREATE TABLE unused_key AS SELECT generate_series(1, 20000) AS id, NULL::int AS legacy_id; ANALYZE unused_key");
    session.run("SELECT cardest_configure('orders', 9000), pg_stat_force_next_flush()");
    session
        .run("SET cardest.sample_rows = 8000; SELECT cardest_analyze(); SELECT cardest_train('suppliers')");
    let stored = "SELECT j::text FROM cardest_joins j UNION ALL SELECT o::text FROM cardest.options o
                  UNION ALL SELECT (relation, sampled_rows, analyzed_at)::text FROM cardest_tables
                  UNION ALL SELECT md5(data) FROM cardest.parts UNION ALL SELECT md5(data) FROM cardest.models ORDER BY 1";
    let before = session.text(stored);
    drop(session);
    old.stop();

    let new = Cluster::create(Installation::from_env(), &[]);
    std::fs::remove_dir_all(new.data_directory()).unwrap();
    std::fs::rename(old.data_directory(), new.data_directory()).unwrap();
    new.start_again();
    let mut session = new.database("shop").connect();
    for step in ["SET cardest.effort = 10", "ALTER EXTENSION cardest UPDATE"] {
        session.run(step);
        assert_eq!(session.text(stored), before, "after {step}");
        assert_eq!(session.text("SELECT DISTINCT status FROM cardest_tables"), "in use", "after {step}");
        session.assert_estimate_near("SELECT * FROM unused_key WHERE id % 2 = 0 AND legacy_id IS NULL", 1.1);
        QUERIES.into_iter().for_each(|query| session.assert_estimate_near(query, 1.5));
        let modelled = "SET LOCAL cardest.method = learned; SELECT method FROM cardest_estimate('SELECT FROM suppliers WHERE id < 9')";
        assert_eq!(session.text(modelled), "learned", "after {step}");
        session.run("BEGIN; SELECT cardest_analyze('customers'), cardest_forget('tickets')");
        QUERIES.into_iter().for_each(|query| session.assert_estimate_near(query, 1.5));
        session.run("ROLLBACK");
    }
    assert_eq!(session.take_warnings(), [""; 0]);
}
