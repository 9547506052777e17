//! The main job from end to end, which every way of installing must pass, and the release's version.

use pg_test::{Cluster, q_error};

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[test]
fn the_main_job_runs() {
    let database = Cluster::start(&[]).database("postgres");
    let mut session = database.connect_unloaded();
    session.load_shop(0.02);
    session.run("CREATE EXTENSION cardest");
    assert_eq!(session.text("SELECT extversion FROM pg_extension WHERE extname = 'cardest'"), VERSION);
    assert_eq!(session.text("SELECT count(*) FROM cardest_analyze() WHERE sampled_rows > 0"), "8");

    let query =
        "SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.segment = 'wholesale'";
    assert!(q_error(session.stock_estimate(query), session.count(query)) > 10.0);
    session.assert_estimate_near(query, 1.2);
    database.connect().assert_estimate_near(query, 1.2);
}

#[test]
fn the_pgxn_metadata_describes_this_version() {
    let metadata: serde_json::Value = serde_json::from_str(include_str!("../../META.json")).unwrap();
    let extension = &metadata["provides"]["cardest"];
    assert_eq!([&metadata["version"], &extension["version"]], [VERSION, VERSION]);
    let script = std::path::Path::new("..").join(extension["file"].as_str().unwrap());
    assert!(script.exists(), "{} is missing", script.display());
}
