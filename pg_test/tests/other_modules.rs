//! Modules that hook the planner or the executor work beside cardest, whichever is loaded first.

use pg_test::{Database, Session, skip_without};

const QUERY: &str =
    "SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.segment = 'wholesale'";

/// Runs `check` with `module` loaded before cardest, then after it. cardest must do its job in both.
fn in_both_orders(module: &str, settings: &[(&str, &str)], check: impl Fn(&Database, &mut Session)) {
    if skip_without(&[module]) {
        return;
    }
    for libraries in [format!("{module}, cardest"), format!("cardest, {module}")] {
        let preload = [("shared_preload_libraries", libraries.as_str()), ("session_preload_libraries", "")];
        let database = Database::with_settings(&[&preload, settings].concat());
        let mut session = database.connect();
        session.load_shop(0.02);
        session.run("SELECT cardest_analyze()");

        let mut session = database.connect();
        check(&database, &mut session);
        session.assert_estimate_near(QUERY, 1.2);
        assert_eq!(session.take_warnings(), [""; 0], "with {libraries}");
    }
}

#[test]
fn pg_stat_statements_counts_each_planning_once() {
    let settings = [("pg_stat_statements.track", "all"), ("pg_stat_statements.track_planning", "on")];
    in_both_orders("pg_stat_statements", &settings, |_, session| {
        session.run("CREATE EXTENSION pg_stat_statements; SELECT pg_stat_statements_reset()");
        let rows = session.rows(QUERY).len() + session.rows(QUERY).len();
        let counted =
            "SELECT plans, calls, rows FROM pg_stat_statements WHERE query LIKE 'SELECT * FROM customers%'";
        assert_eq!(session.text(counted), format!("2|2|{rows}"));
    });
}

#[test]
fn auto_explain_logs_the_corrected_plan() {
    in_both_orders("auto_explain", &[("auto_explain.log_nested_statements", "on")], |database, session| {
        let estimate = session.estimate(QUERY);
        session.run("SET auto_explain.log_min_duration = 0; SET auto_explain.log_analyze = on");
        session.run(QUERY);
        let log = database.cluster.log();
        let top_node =
            log.split_once(QUERY).and_then(|(_, plan)| plan.lines().nth(1)).expect("a logged plan");
        assert!(top_node.contains(&format!(" rows={estimate} width")), "{top_node}");
        session.run("SELECT cardest_analyze()");
    });
}

#[test]
fn pgaudit_records_the_query_and_nothing_of_its_planning() {
    in_both_orders("pgaudit", &[], |database, session| {
        session.run("CREATE EXTENSION pgaudit");
        let mut audited = database.connect_with("postgres", "-c pgaudit.log=all");
        audited.run(QUERY);
        let log = database.cluster.log();
        let records: Vec<_> = log.lines().filter(|line| line.contains("AUDIT:")).collect();
        assert!(matches!(records[..], [record] if record.contains(QUERY)), "{records:#?}");
        audited.run("SELECT cardest_analyze()");
    });
}

#[test]
fn hypothetical_indexes_are_planned_with_corrected_rows() {
    in_both_orders("hypopg", &[], |_, session| {
        session.run("CREATE EXTENSION hypopg; SET cardest.sample_rows = 1000; SELECT cardest_analyze()");
        session.run("SELECT hypopg_create_index('CREATE INDEX ON orders (placed_on)')");
        session.run("SELECT hypopg_create_index('CREATE INDEX ON customers (city)')");
        // Small samples and rare values invite probes of indexes, which here do not exist.
        let query = "SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id
                     WHERE o.placed_on = '2025-12-28' AND o.status = 'pending' AND c.city = 'New York'";
        assert!(session.plan(query).to_string().contains("btree_orders_placed_on"));

        session.run("RESET cardest.sample_rows; SELECT cardest_analyze(); SET cardest.effort = 10");
        let scan = "SELECT * FROM orders WHERE placed_on = '2025-12-28' AND status = 'pending'";
        assert!(session.plan(scan).to_string().contains("btree_orders_placed_on"));
        session.assert_estimate_near(scan, 1.2);
    });
}
