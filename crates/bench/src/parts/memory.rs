//! What the analysis, the scratch files and a connection take.

use pg_test::Session;

use super::Bench;
use crate::memory;
use crate::report::{Report, Table, figure, megabytes};
use crate::statistics::median;
use crate::testbed::{Settings, Testbed};
use crate::timing::{self, milliseconds};

const SHARED_PRELOAD: Settings =
    &[("session_preload_libraries", ""), ("shared_preload_libraries", "cardest")];
const SESSION_PRELOAD: Settings =
    &[("session_preload_libraries", "cardest"), ("shared_preload_libraries", "")];

/// How many new connections are timed.
const CONNECTIONS: usize = 30;

struct ConnectionCost {
    /// After it has planned every query.
    private_bytes: f64,
    /// The median, to connect and plan one query.
    first_plan_ms: f64,
}

fn connection_cost(connect: impl Fn() -> Session, queries: &[String]) -> ConnectionCost {
    let mut session = connect();
    for query in queries {
        timing::plan(&mut session, query);
    }
    let private_bytes = memory::private_bytes(&session.backend_pid().to_string());
    let first_plan = |query: &String| {
        // Closing the connection is not timed.
        let mut opened = None;
        milliseconds(|| opened.insert(connect()).run(&format!("EXPLAIN {query}")))
    };
    let times: Vec<_> = queries.iter().take(CONNECTIONS).map(first_plan).collect();
    ConnectionCost { private_bytes, first_plan_ms: median(&times) }
}

fn stock_analysis_seconds(testbed: &Testbed) -> f64 {
    // Rolled back, so that every part sees the same statistics.
    let statements = format!("BEGIN; ANALYZE {}; ROLLBACK", testbed.tables().join(", "));
    let mut session = testbed.stock();
    milliseconds(|| session.run(&statements)) / 1e3
}

pub fn measure(bench: &Bench) -> Report {
    let mut analyses = Table::new("dataset", ["tables MB", "ANALYZE s", "cardest_analyze s", "its peak MB"]);
    let headers = ["stored MB", "scratch MB", "ratio", "connection MB", "first plan ms"];
    let mut footprints = Table::new("dataset", headers);
    for dataset in bench.timed_datasets() {
        let (testbed, setup) = (&dataset.testbed, bench.large_setup());
        let queries: Vec<_> =
            dataset.timed_workloads().flat_map(|workload| workload.queries.clone()).collect();
        // Polling slows the analysis, so another is timed. This one warms the kernel's cache for it.
        let peak_bytes = memory::peak_private_growth(&testbed.database.cluster, || {
            testbed.analyze(&setup);
        });
        let baseline = stock_analysis_seconds(testbed);
        let stock = connection_cost(|| testbed.stock(), &queries);

        // Otherwise the background worker would decode the old synopses beside the timed analysis.
        testbed.cardest().run("DROP EXTENSION cardest CASCADE");
        testbed.restart_with(SHARED_PRELOAD);
        let analysis = testbed.analyze(&setup);
        let ours = connection_cost(|| testbed.cardest(), &queries);
        let scratch_bytes: f64 = testbed.cardest().value("SELECT used_bytes::float8 FROM cardest_cache");
        testbed.restart_with(SESSION_PRELOAD);

        let cells = [
            megabytes(testbed.table_bytes()),
            figure(baseline),
            figure(analysis.seconds),
            megabytes(peak_bytes),
        ];
        analyses.row(&dataset.name, cells);
        let cells = [
            megabytes(analysis.stored_bytes),
            megabytes(scratch_bytes),
            figure(scratch_bytes / analysis.stored_bytes),
            format!(
                "{} + {}",
                megabytes(stock.private_bytes),
                megabytes(ours.private_bytes - stock.private_bytes)
            ),
            format!("{} to {}", figure(stock.first_plan_ms), figure(ours.first_plan_ms)),
        ];
        footprints.row(&dataset.name, cells);
    }
    let mut report = Report::default();
    report.add("Analyzing every table:", &analyses);
    report.add("The synopses, and a connection's cost with stock and with cardest:", &footprints);
    report
}
