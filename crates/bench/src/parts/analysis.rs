//! What `cardest_analyze` costs.

use super::Bench;
use crate::memory;
use crate::report::{Report, Table, figure, megabytes};
use crate::statistics::minimum;
use crate::testbed::Testbed;
use crate::timing::milliseconds;

pub struct Cost {
    pub seconds: f64,
    pub stored_bytes: f64,
    pub peak_memory_bytes: f64,
}

/// One analysis for memory, which also warms the caches, then the best of two for time.
pub fn cost(testbed: &Testbed, setup: &str) -> Cost {
    let peak_memory_bytes = memory::peak_private_growth(&testbed.database.cluster, || {
        testbed.analyze(setup);
    });
    let timed = [testbed.analyze(setup), testbed.analyze(setup)];
    let seconds = minimum(timed.iter().map(|analysis| analysis.seconds));
    Cost { seconds, stored_bytes: timed[0].stored_bytes, peak_memory_bytes }
}

/// The best of three runs in a stock session.
pub fn baseline_seconds(testbed: &Testbed, statements: &str) -> f64 {
    let mut session = testbed.stock();
    minimum((0..3).map(|_| milliseconds(|| session.run(statements)))) / 1e3
}

pub fn measure(bench: &Bench) -> Report {
    let mut table = Table::new(
        "dataset",
        ["tables MB", "ANALYZE s", "cardest_analyze s", "ratio", "peak memory MB", "stored MB"],
    );
    for dataset in bench.datasets() {
        let testbed = &dataset.testbed;
        let baseline = baseline_seconds(testbed, &format!("ANALYZE {}", testbed.tables().join(", ")));
        for size in bench.sample_sizes() {
            let cost = cost(testbed, &size.setup);
            let cells = [
                megabytes(testbed.table_bytes()),
                figure(baseline),
                figure(cost.seconds),
                figure(cost.seconds / baseline),
                megabytes(cost.peak_memory_bytes),
                megabytes(cost.stored_bytes),
            ];
            table.row(&format!("{}, {}", dataset.name, size.label), cells);
        }
    }
    let mut report = Report::default();
    report.add("Analysis of every table:", &table);
    report
}
