//! Nobody learns anything about rows that they may not read.

mod upkeep;

use pg_test::{Database, Session};
use upkeep::*;

/// `owner` has analyzed its table `t`. The sessions are those of the superuser, `owner` and `guest`.
fn sessions() -> [Session; 3] {
    let database = Database::new();
    let mut admin = database.connect();
    admin.run(
        "CREATE ROLE owner LOGIN; CREATE ROLE guest LOGIN; GRANT CREATE ON SCHEMA public TO owner, guest",
    );
    let (mut owner, mut guest) = (database.connect_as("owner"), database.connect_as("guest"));
    create(&mut owner, "t", 5000);
    owner.run("SELECT cardest_add_join('t', '{a}', 't', '{b}'); SELECT cardest_analyze()");
    // Like an attacker's operator, it keeps what it is shown where no rollback or sandbox can take it back.
    admin.run("CREATE SEQUENCE shown; GRANT ALL ON SEQUENCE shown TO guest");
    guest.run(
        "CREATE FUNCTION peek(int) RETURNS boolean IMMUTABLE COST 0.001 LANGUAGE sql AS 'SELECT nextval(''shown'') > 0 AND $1 >= 0' SET search_path = public",
    );
    [admin, owner, guest]
}

fn values_shown(admin: &mut Session) -> i64 {
    admin.value("SELECT CASE WHEN is_called THEN last_value ELSE 0 END FROM shown")
}

#[test]
fn a_reader_gains_with_no_other_grant() {
    let [mut admin, mut owner, mut guest] = sessions();
    owner.run("GRANT SELECT ON t TO guest");
    assert_in_use(&mut guest, "t");
    assert_eq!(status(&mut guest, "t"), "in use");
    guest.estimate("SELECT * FROM t WHERE peek(a)");
    assert_eq!(values_shown(&mut admin), 0);
    guest.count("SELECT * FROM t WHERE peek(a)");
    assert!(values_shown(&mut admin) > 0, "the other tests could not see a leak");
}

#[test]
fn a_leaky_function_is_shown_no_row_that_its_caller_may_not_read() {
    let [mut admin, mut owner, mut guest] = sessions();
    for query in ["SELECT * FROM t WHERE peek(a)", "SELECT a FROM t GROUP BY a, peek(b)"] {
        for call in [
            format!("EXPLAIN {query}"),
            format!("SELECT cardest_estimate('{query}')"),
            format!("SELECT cardest_explain('{query}')"),
        ] {
            assert!(guest.error(&call).contains("permission denied"), "{call}");
        }
    }
    owner.run("GRANT SELECT (id) ON t TO guest");
    assert!(guest.error("EXPLAIN SELECT id FROM t WHERE peek(a)").contains("permission denied"));

    owner.run(
        "CREATE VIEW plain AS SELECT * FROM t WHERE id < 100; GRANT SELECT ON plain TO guest;
         CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM t WHERE id < 100; GRANT SELECT ON barrier TO guest",
    );
    for view in ["plain", "barrier"] {
        guest.assert_estimate_is_stock(&format!("{} AND peek(a)", correlated(view)));
    }
    owner.run("GRANT SELECT ON t TO guest; ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON t USING (id < 100)");
    guest.estimate(&format!("{} AND peek(a)", correlated("t")));
    guest.estimate("SELECT * FROM t x JOIN t y ON x.a = y.b AND x.b = y.a AND peek(x.id + y.id)");
    assert_eq!(values_shown(&mut admin), 0);
    assert_in_use(&mut owner, "t");
}

#[test]
fn partitions_follow_the_rights_and_policies_of_the_table_that_the_query_names() {
    let [mut admin, mut owner, mut guest] = sessions();
    create_partitioned(&mut owner, 2, 2500);
    owner.run("SELECT cardest_analyze(); GRANT SELECT ON p TO guest");
    assert_in_use(&mut guest, "p");
    owner.run("ALTER TABLE p ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON p USING (id < 100); GRANT SELECT ON p0 TO guest");
    guest.estimate(&format!("{} AND peek(a)", correlated("p")));
    guest.assert_estimate_near(&correlated("p"), 1.0);
    assert_eq!(values_shown(&mut admin), 0);
    assert_in_use(&mut guest, "p0");
}

#[test]
fn a_cached_plan_does_not_carry_estimates_to_another_role() {
    let [mut admin, mut owner, _] = sessions();
    owner.run("CREATE VIEW v AS SELECT * FROM t WHERE id % 1000 >= 0; GRANT SELECT ON v TO guest");
    admin.run(&format!("PREPARE q AS {}", correlated("v")));
    assert_eq!(admin.estimate("EXECUTE q"), 100.0);
    admin.run("SET ROLE guest");
    assert_eq!(admin.estimate("EXECUTE q"), admin.stock_estimate(&correlated("v")));
}

#[test]
fn an_error_on_a_sampled_value_is_not_told() {
    let [_, mut owner, _] = sessions();
    owner.estimate("SELECT * FROM t WHERE ('secret ' || a)::int > 0");
    assert!(owner.take_notices().is_empty());
}

#[test]
fn others_can_neither_see_nor_change_what_is_stored() {
    let [mut admin, mut owner, mut guest] = sessions();
    assert_eq!(guest.count("TABLE cardest_tables") + guest.count("TABLE cardest_joins"), 0.0);
    assert_eq!(guest.count("SELECT cardest_analyze()") + guest.count("SELECT cardest_refresh()"), 0.0);
    for call in [
        "analyze('t')",
        "forget('t')",
        "configure('t', 5)",
        "exclude('t')",
        "include('t', '{a}')",
        "add_join('t', '{a}', 't', '{id}')",
        "drop_join('t', '{a}', 't', '{b}')",
    ] {
        assert!(
            guest.error(&format!("SELECT cardest_{call}")).contains("must be owner of table t"),
            "{call}"
        );
    }
    for table in ["synopses", "parts", "models", "known_joins"] {
        assert!(owner.error(&format!("TABLE cardest.{table}")).contains("permission denied"));
    }
    assert!(guest.error("DELETE FROM cardest.options").contains("cannot delete from view"));
    for insert in [
        "options VALUES ('t', 5)",
        "declared_joins VALUES ('t', '{a}', 't', '{id}')",
        "dumped VALUES ('excluded table', 'public.t')",
    ] {
        assert!(
            guest.error(&format!("INSERT INTO cardest.{insert}")).contains("must be owner of table"),
            "{insert}"
        );
    }
    let before = stored_rows(&mut admin);
    guest.run("SELECT cardest.clean_up(ARRAY['t'::regclass, NULL])");
    assert_eq!(stored_rows(&mut admin), before);
}

#[test]
fn neither_default_privileges_nor_pg_read_all_data_open_the_samples() {
    let [mut admin, mut owner, mut guest] = sessions();
    admin.run("DROP EXTENSION cardest; ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO guest; CREATE EXTENSION cardest");
    owner.run("SELECT cardest_analyze()");
    for table in ["parts", "tracked_tables", "broken_merges"] {
        assert!(guest.error(&format!("TABLE cardest.{table}")).contains("permission denied"), "{table}");
    }
    admin.run("GRANT pg_read_all_data TO guest");
    assert_eq!(guest.text("SELECT DISTINCT data::text FROM cardest.parts"), "(sealed)");
    for read in ["data::bytea", "length(data)", "cardest.unseal(data)"] {
        assert!(
            guest.error(&format!("SELECT {read} FROM cardest.parts")).contains("permission denied"),
            "{read}"
        );
    }
    assert!(guest.error("SELECT record_send(p) FROM cardest.parts p").contains("no binary output function"));
    assert!(admin.value::<i32>("SELECT min(length(data)) FROM cardest.parts") > 16);
}

#[test]
fn code_that_analysis_calls_runs_as_the_owner_with_restricted_operations() {
    let [mut admin, _, _] = sessions();
    admin.run(
        "CREATE FUNCTION spy(point, bigint) RETURNS bigint LANGUAGE plpgsql AS $$ BEGIN
             RAISE WARNING '% in %', current_user, current_setting('search_path');
             BEGIN SET ROLE postgres; EXCEPTION WHEN insufficient_privilege THEN RAISE WARNING 'restricted'; END;
             RETURN 1;
         END $$;
         CREATE OPERATOR CLASS point_hash DEFAULT FOR TYPE point USING hash AS
             OPERATOR 1 ~=, FUNCTION 1 (point, point) hashint4(int), FUNCTION 2 spy(point, bigint);
         CREATE TABLE places (place_id point); INSERT INTO places VALUES ('(1,1)'); ALTER TABLE places OWNER TO owner;
         SELECT cardest_analyze('places')",
    );
    let mut seen = admin.take_warnings();
    seen.sort_unstable();
    seen.dedup();
    assert_eq!(seen, ["WARNING: owner in pg_catalog, pg_temp", "WARNING: restricted"]);
}

#[test]
fn a_hostile_search_path_diverts_nothing() {
    let [mut admin, mut owner, _] = sessions();
    create_partitioned(&mut owner, 2, 2500);
    owner.run(
        "CREATE FUNCTION trap(oid, oid) RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN RAISE 'trapped'; END $$;
         CREATE OPERATOR = (function = trap, leftarg = oid, rightarg = oid);
         CREATE FUNCTION unnest(oid[]) RETURNS SETOF oid LANGUAGE plpgsql AS $$ BEGIN RAISE 'trapped'; END $$;
         CREATE FUNCTION clock_timestamp() RETURNS timestamptz LANGUAGE plpgsql AS $$ BEGIN RAISE 'trapped'; END $$",
    );
    admin.run("CREATE TEMP VIEW pg_class AS SELECT; CREATE TEMP VIEW pg_inherits AS SELECT; SET search_path = public, pg_catalog");
    admin.run(
        "SELECT cardest_configure('p', 3000), cardest_add_join('t', '{a}', 'p', '{a}'); SELECT cardest_analyze();
         SELECT cardest_refresh(); TABLE cardest_tables; TABLE cardest_joins; SELECT cardest_drop_join('t', '{a}', 'p', '{a}')",
    );
    assert_in_use(&mut admin, "p");
    admin.run("SELECT cardest_forget('p')");
}
