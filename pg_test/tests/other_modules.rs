//! Modules that hook the planner or the executor work beside cardest, whichever is loaded first. So do the
//! other extensions and tools of `docs/extensions.md`, whose recipes are read from that page.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use pg_test::{Cluster, Database, Installation, Session, output_of, q_error, skip, skip_without};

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

/// The page's only block in `language`.
fn recipe(language: &str) -> &'static str {
    let page = include_str!("../../docs/extensions.md");
    let (_, rest) = page.split_once(&format!("```{language}\n")).expect("a block");
    rest.split_once("```").expect("the block's end").0
}

/// Where `scripts/test-tools.sh` has installed `name`. Otherwise the test is reported as skipped.
fn installed(name: &str) -> Option<PathBuf> {
    let prefix = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    if !prefix.exists() {
        skip(&format!("scripts/test-tools.sh has not installed {name}"));
    }
    prefix.exists().then_some(prefix)
}

/// For a query whose conditions are correlated, so that only cardest can be near.
#[track_caller]
fn assert_corrected(session: &mut Session, query: &str) {
    assert!(q_error(session.stock_estimate(query), session.count(query)) > 3.0, "too easy: {query}");
    session.assert_estimate_near(query, 1.3);
}

/// Each town is a square degree, so `town` and any spatial filter are correlated.
const PLACES: &str = "
    CREATE EXTENSION cardest; CREATE EXTENSION postgis; SELECT setseed(0.1);
    CREATE TABLE places AS
    SELECT town, spot, spot::geography AS on_earth, ST_Expand(spot, 0.01) AS lot
    FROM (SELECT town, ST_Point(town + random(), 40 + random(), 4326) AS spot
          FROM (SELECT floor(10 * random())::int AS town FROM generate_series(1, 40000)) towns) spots;
    CREATE INDEX ON places USING gist (spot);
    ANALYZE places; SET cardest.sample_rows = 20000; SELECT cardest_analyze('places')";

#[test]
fn postgis_filters_are_estimated_after_the_documented_step() {
    if skip_without(&["postgis-3"]) {
        return;
    }
    let database = Cluster::start(&[]).create_database("shop", "");
    let mut before = database.connect();
    before.run(PLACES);
    before.run(recipe("sql"));
    let mut after = database.connect();
    let query = |filter: &str| {
        let filter = filter.replace("BOX", "ST_MakeEnvelope(3, 40, 3.5, 41, 4326)");
        format!(
            "SELECT FROM places WHERE town = 3 AND {}",
            filter.replace("CENTRE", "ST_Point(3.5, 40.5, 4326)")
        )
    };
    let is_guessed = |session: &mut Session, query: &str| {
        session
            .text(&format!("SELECT method FROM cardest_estimate($${query}$$)"))
            .contains("stock selectivity")
    };
    for filter in [
        "spot && BOX",
        "spot @ BOX",
        "BOX ~ spot",
        "ST_Intersects(spot, BOX)",
        "ST_Intersects(lot, ST_Buffer(CENTRE, 0.4))",
        "ST_Contains(ST_Buffer(CENTRE, 0.4), spot)",
        "ST_Within(spot, BOX)",
        "ST_Covers(BOX, lot)",
        "ST_CoveredBy(lot, BOX)",
        "ST_DWithin(spot, CENTRE, 0.4)",
        "ST_X(spot) BETWEEN 3.1 AND 3.9 AND ST_Y(spot) < 40.9",
        "on_earth && BOX::geography",
    ] {
        let query = query(filter);
        assert!(is_guessed(&mut before, &query), "{query}");
        assert_corrected(&mut after, &query);
    }
    for filter in ["ST_Intersects(spot, ST_Buffer(CENTRE, 0.4, 1000))", "ST_Buffer(spot, 0.1) && BOX"] {
        assert!(is_guessed(&mut after, &query(filter)), "{filter}");
    }
    // The predicate fails on each sampled row, which is no error of the planning.
    after.estimate(&query("ST_Intersects(spot, ST_Point(3.5, 40.5, 3857))"));
    assert_eq!(after.take_notices(), []);

    let on_spheroid =
        ["ST_Intersects(on_earth, BOX::geography)", "ST_DWithin(on_earth, CENTRE::geography, 40000)"]
            .map(query);
    before.run("BEGIN; LOCK spatial_ref_sys");
    let mut impatient = database.connect_with("postgres", "-c lock_timeout=10s");
    assert!(on_spheroid.iter().all(|query| is_guessed(&mut impatient, query)));
    before.run("COMMIT");
    after.run("SET cardest.trusted_functions = 'st_dwithin, st_intersects'");
    on_spheroid.iter().for_each(|query| assert_corrected(&mut after, query));
}

#[test]
fn filters_beside_a_search_of_pgvector_are_estimated() {
    let Some(prefix) = installed(&format!("pgvector-{}", Installation::from_env().major)) else { return };
    let database = Database::new();
    // The installation under test may be a real one, so the script is run with a copy of the library.
    let library = database.cluster.directory().join("vector.so");
    fs::copy(prefix.join("lib/vector.so"), &library).unwrap();
    let scripts = fs::read_dir(prefix.join("share/extension")).unwrap().map(|entry| entry.unwrap());
    let mut scripts = scripts.filter(|entry| entry.file_name().to_string_lossy().matches("--").count() == 1);
    let script = fs::read_to_string(scripts.next().expect("an install script").path()).unwrap();
    let mut session = database.connect();
    session.run(&script.replace("\\echo", "--").replace("MODULE_PATHNAME", library.to_str().unwrap()));
    session.run(
        "SELECT setseed(0.1);
         CREATE TABLE items AS SELECT i AS id, i % 10 AS shop, i % 10 AS topic,
             ARRAY[i % 10 * 10 + random(), random(), random()]::vector(3) AS embedding FROM generate_series(1, 5000) i;
         CREATE INDEX nearest ON items USING hnsw (embedding vector_l2_ops) WITH (m = 4, ef_construction = 16);
         ANALYZE items; SELECT cardest_analyze('items')",
    );
    let search =
        "SELECT id FROM items WHERE shop = 3 AND topic = 3 ORDER BY embedding <-> '[30,0,0]' LIMIT 5";
    let scan = &session.plan(search)["Plans"][0];
    assert_eq!((scan["Index Name"].as_str(), scan["Plan Rows"].as_f64()), (Some("nearest"), Some(500.0)));
    assert_eq!(session.count(search), 5.0);

    let near = "SELECT FROM items WHERE shop = 3 AND embedding <-> '[30,0,0]' < 2";
    session.assert_estimate_is_stock(near);
    session.run("SET cardest.trusted_functions = 'l2_distance'");
    session.assert_estimate_near(near, 1.1);
}

#[test]
fn estimates_follow_the_partitions_that_pg_partman_adds_and_drops() {
    if skip_without(&["pg_partman_bgw"]) {
        return;
    }
    let mut session = Database::new().connect();
    session.run(
        "CREATE SCHEMA partman; CREATE EXTENSION pg_partman SCHEMA partman;
         CREATE TABLE events (id int NOT NULL, a int, b int) PARTITION BY RANGE (id)",
    );
    let kind = if session.value("SELECT extversion < '5' FROM pg_extension WHERE extname = 'pg_partman'") {
        "native"
    } else {
        "range"
    };
    session.run(&format!(
        "SELECT partman.create_parent('public.events', 'id', p_type => '{kind}', p_interval => '5000', p_premake => 2);
         UPDATE partman.part_config SET retention = '12000', retention_keep_table = false"
    ));
    let query = "SELECT FROM events WHERE a = 7 AND b = 7";
    for first in [0, 10_000, 20_000] {
        session.run(&format!(
            "INSERT INTO events SELECT i, i % 50, i % 50 FROM generate_series({first}, {first} + 9999) i"
        ));
        session.run("SELECT partman.run_maintenance(); ANALYZE events");
        session.run(if first == 0 { "SELECT cardest_analyze('events')" } else { "SELECT cardest_refresh()" });
        assert_corrected(&mut session, query);
    }
    assert_eq!(session.text("SELECT min(id), to_regclass('events_p0') FROM events"), "15000|NULL");
    assert_eq!(session.take_warnings(), [""; 0]);
}

/// The shop, on a server with `fixtures/other_planner.c` loaded before cardest, then after it.
fn beside_another_planner(check: impl Fn(&mut Session)) {
    let database = Database::new();
    let pg_config = database.cluster.installation().bin_dir.join("pg_config");
    let headers = PathBuf::from(output_of(Command::new(pg_config).arg("--includedir-server")).trim());
    // A private copy of a server lies at its original's path below another root, and has no headers.
    let originals = (1..headers.iter().count())
        .map(|depth| Path::new("/").join(PathBuf::from_iter(headers.iter().skip(depth))));
    let headers =
        originals.into_iter().find(|path| path.join("postgres.h").exists()).expect("the server's headers");
    let module = database.cluster.directory().join("other_planner.so");
    output_of(
        Command::new("cc")
            .args(["-shared", "-fPIC", "fixtures/other_planner.c", "-I"])
            .arg(headers)
            .arg("-o")
            .arg(&module),
    );
    let mut session = database.connect();
    session.load_shop(0.02);
    session.run("SELECT cardest_analyze()");
    for libraries in [format!("{},cardest", module.display()), format!("cardest,{}", module.display())] {
        let mut session =
            database.connect_with("postgres", &format!("-c session_preload_libraries={libraries}"));
        session.assert_estimate_near(QUERY, 1.2);
        check(&mut session);
    }
}

#[test]
fn rows_that_the_owner_of_the_search_has_set_outrank_the_estimate() {
    beside_another_planner(|session| {
        assert_eq!(session.estimate(&QUERY.replace(" c ", " hinted ").replace("c.", "hinted.")), 7.0);
        let counted =
            "SELECT plans FROM cardest_stepped_aside WHERE reason = 'another module has set the rows'";
        assert_eq!(session.text(counted), "1");
    });
}

#[test]
fn a_query_level_with_a_table_that_another_extension_plans_is_left_to_it() {
    beside_another_planner(|session| {
        for alias in ["distributed", "hypertable"] {
            for query in [
                "SELECT * FROM customers ALIAS WHERE country = 'US' AND city = 'Austin'",
                "SELECT city, country FROM customers ALIAS GROUP BY 1, 2",
                "SELECT * FROM customers c JOIN orders ALIAS ON customer_id = c.id WHERE segment = 'wholesale'",
                "SELECT * FROM customers c JOIN (SELECT customer_id FROM orders ALIAS UNION ALL SELECT customer_id FROM reviews) u
                 ON customer_id = c.id WHERE segment = 'wholesale'",
            ] {
                let (plain, marked) = (query.replace("ALIAS", "plain"), query.replace("ALIAS", alias));
                assert_ne!(session.estimate(&plain), session.stock_estimate(&plain), "{plain}");
                session.run("SELECT cardest_reset_counts()");
                let plan = session.plan(&marked);
                let counted = "SELECT plans FROM cardest_stepped_aside WHERE reason = 'another extension plans a table itself'";
                assert_eq!(session.text(counted), "1", "{marked}");
                session.run("SET cardest.enabled = off");
                assert_eq!(plan, session.plan(&marked), "{marked}");
                session.run("RESET cardest.enabled");
            }
        }
    });
}

#[test]
fn with_the_recipe_for_dbt_each_model_is_planned_on_the_synopses_of_those_before_it() {
    let Some(prefix) = installed("dbt") else { return };
    let database = Database::new();
    let mut admin = database.connect();
    admin.run("CREATE ROLE dbt LOGIN; CREATE SCHEMA marts AUTHORIZATION dbt");
    let project = tempfile::tempdir().unwrap();
    fs::create_dir(project.path().join("models")).unwrap();
    let profile = format!(
        "shop: {{target: test, outputs: {{test: {{type: postgres, host: '{}', port: {}, user: dbt, password: '',
                                                  dbname: postgres, schema: marts}}}}}}",
        database.cluster.directory().display(),
        admin.text("SHOW port")
    );
    for (file, text) in [
        ("profiles.yml", profile.as_str()),
        ("dbt_project.yml", &format!("name: shop\nprofile: shop\n{}", recipe("yaml"))),
        (
            "models/feed.sql",
            "SELECT i % 50 AS a, i % 50 AS b, i AS secret FROM generate_series(1, {{ var('rows') }}) i",
        ),
        ("models/rebuilt.sql", "{{ config(materialized='table') }} SELECT * FROM {{ ref('feed') }}"),
        ("models/growing.sql", "{{ config(materialized='incremental') }} SELECT * FROM {{ ref('feed') }}"),
        (
            "models/seen.sql",
            "{{ config(materialized='table') }}
             SELECT rebuilt.rows AS rebuilt, growing.rows AS growing
             FROM cardest_estimate('SELECT FROM {{ ref('rebuilt') }} WHERE a = 7 AND b = 7') rebuilt,
                  cardest_estimate('SELECT FROM {{ ref('growing') }} WHERE a = 7 AND b = 7') growing",
        ),
    ] {
        fs::write(project.path().join(file), text).unwrap();
    }
    let run = |rows: u32| {
        let mut dbt = Command::new(prefix.join("bin/dbt"));
        dbt.env_clear().env("HOME", project.path()).current_dir(project.path());
        output_of(dbt.args(["run", "--no-send-anonymous-usage-stats", "--vars", &format!("rows: {rows}")]));
    };
    run(5000);
    assert_eq!(admin.text("TABLE marts.seen"), "100|100");
    admin.run("SELECT cardest_exclude('marts.rebuilt', '{secret}')");
    run(10_000);
    assert_eq!(admin.text("TABLE marts.seen"), "200|300");
    assert_eq!(admin.text("SELECT relation, column_name FROM cardest_exclusions"), "marts.rebuilt|secret");
    let in_use = "SELECT relation FROM cardest_tables WHERE status = 'in use' ORDER BY relation::text";
    assert_eq!(admin.text(in_use), "marts.growing\nmarts.rebuilt\nmarts.seen");
}
