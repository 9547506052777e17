//! Shards behind postgres_fdw, as foreign tables and as foreign partitions.

mod upkeep;

use pg_test::{Cluster, Database, Session, skip_without};
use upkeep::*;

/// Two shards hold a table `t` each. Here they are the partitions of `p`, and the first is also `f`.
fn sharded() -> Option<(Session, [Cluster; 2])> {
    if skip_without(&["postgres_fdw"]) {
        return None;
    }
    let mut session = Database::new().connect();
    session
        .run("CREATE EXTENSION postgres_fdw; CREATE TABLE p (id int, a int, b int) PARTITION BY RANGE (id)");
    let shards = [0, 1].map(|number| {
        let (shard, from, to) = (Cluster::start(&[("log_connections", "on")]), number * 10_000, (number + 1) * 10_000);
        shard.database("postgres").connect().run(&format!("CREATE TABLE t (b int, a int, id int); {}", fill("t", from..to)));
        session.run(&format!(
            "CREATE SERVER s{number} FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '{}', port '5432', dbname 'postgres');
             CREATE USER MAPPING FOR postgres SERVER s{number} OPTIONS (user 'postgres');
             CREATE FOREIGN TABLE p{number} PARTITION OF p FOR VALUES FROM ({from}) TO ({to})
             SERVER s{number} OPTIONS (table_name 't')",
            shard.directory().display()
        ));
        shard
    });
    session.run("CREATE FOREIGN TABLE f (id int, a int, b int) SERVER s0 OPTIONS (table_name 't')");
    create(&mut session, "own", 1000);
    Some((session, shards))
}

#[test]
fn shards_are_sampled_and_planning_contacts_none() {
    let Some((mut session, shards)) = sharded() else { return };
    let join = "SELECT * FROM own JOIN p ON own.id = p.a WHERE own.b = 7 AND p.b = 7";
    for sample_rows in [20_000, 6000] {
        session.run(&format!("SET cardest.sample_rows = {sample_rows}; SELECT cardest_analyze()"));
        assert_in_use(&mut session, "p");
        assert_in_use(&mut session, "f");
        session.assert_estimate_near(join, 1.4);
    }
    session.run("SELECT postgres_fdw_disconnect_all()");
    let connections = || shards.each_ref().map(|shard| shard.log().matches("connection received").count());
    let before = connections();
    for query in [correlated("p"), correlated("f"), join.into()] {
        session.estimate(&query);
    }
    assert_eq!(status(&mut session, "p") + &status(&mut session, "f"), "in usein use");
    assert_eq!(connections(), before);
}

#[test]
fn a_shard_that_is_down_fails_its_tables_and_keeps_their_synopses() {
    let Some((mut session, shards)) = sharded() else { return };
    session.run("SELECT cardest_analyze()");
    let stored =
        "SELECT relid, analyzed_at FROM cardest.synopses WHERE relid::regclass::text ~ '^p' ORDER BY 1";
    let (before, estimate) = (session.text(stored), session.estimate(&correlated("p")));
    shards[1].stop();

    let error = session.error("SELECT cardest_analyze('p')");
    assert!(
        error.contains("could not analyze p: partition p1: could not connect to server \"s1\""),
        "{error}"
    );
    let reported = statuses(&mut session, "cardest_analyze()");
    assert_eq!(
        reported,
        "f: kept whole, own: kept whole, p: failed: partition p1: could not connect to server \"s1\""
    );
    assert_eq!(session.take_warnings().len(), 1);
    assert_eq!((session.text(stored), session.estimate(&correlated("p"))), (before, estimate));
    assert_eq!(
        statuses(&mut session, "cardest_analyze('p0')"),
        "p: kept whole, p0: kept whole, p1: unchanged"
    );
}

#[test]
fn a_shard_is_read_with_the_mapping_of_the_owner() {
    let Some((mut session, _shards)) = sharded() else { return };
    session.run("CREATE ROLE alice; ALTER FOREIGN TABLE f OWNER TO alice");
    assert!(session.error("SELECT cardest_analyze('f')").contains("user mapping not found"));
    session
        .run("CREATE USER MAPPING FOR alice SERVER s0 OPTIONS (user 'postgres', password_required 'false')");
    assert_eq!(statuses(&mut session, "cardest_analyze('f')"), "f: kept whole");
}

#[test]
fn a_refresh_reads_the_shards_that_analyze_found_changed() {
    let Some((mut session, shards)) = sharded() else { return };
    session.run("SELECT cardest_analyze()");
    shards[1].database("postgres").connect().run(&fill("t", 10_000..20_000));
    assert_eq!(session.count("SELECT cardest_refresh()"), 0.0);
    session.run("ANALYZE p");
    assert_eq!(statuses(&mut session, "cardest_refresh()"), "p: kept whole, p1: kept whole");
    assert_in_use(&mut session, "p");
}
