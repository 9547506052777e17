//! Planning time against stock.

use pg_test::Session;

use super::Bench;
use crate::report::{Report, Table, figure};
use crate::statistics::{median, minimum, percentile, ratios, sum};
use crate::testbed::Testbed;
use crate::timing;

/// Milliseconds for each query.
pub struct PlanningTimes {
    pub first: Vec<f64>,
    pub best: Vec<f64>,
}

/// Stock's times and cardest's. They take turns, in three rounds over all queries, on new connections.
pub fn planning_times(testbed: &Testbed, queries: &[String]) -> [PlanningTimes; 2] {
    let mut sessions = [testbed.stock(), testbed.cardest()];
    let mut plan_in_both = |query: &String| {
        sessions.each_mut().map(|session: &mut Session| timing::plan(session, query).planning_ms)
    };
    let rounds: [Vec<_>; 3] = std::array::from_fn(|_| queries.iter().map(&mut plan_in_both).collect());
    [0, 1].map(|side| PlanningTimes {
        first: rounds[0].iter().map(|times| times[side]).collect(),
        best: (0..queries.len())
            .map(|query| minimum(rounds.iter().map(|round| round[query][side])))
            .collect(),
    })
}

pub fn measure(bench: &Bench) -> Report {
    let mut table = Table::new(
        "workload",
        [
            "stock ms, p50",
            "cardest ms, p50",
            "first ratio, p50",
            "ratio, p50",
            "ratio, p95",
            "ratio of totals",
        ],
    );
    for dataset in bench.datasets() {
        dataset.testbed.analyze("");
        for workload in &dataset.workloads {
            let [stock, ours] = planning_times(&dataset.testbed, &workload.queries);
            let repeated = ratios(&ours.best, &stock.best);
            let figures = [
                median(&stock.best),
                median(&ours.best),
                median(&ratios(&ours.first, &stock.first)),
                median(&repeated),
                percentile(&repeated, 95),
                sum(&ours.best) / sum(&stock.best),
            ];
            table.row(&workload.name, figures.map(figure));
        }
    }
    let mut report = Report::default();
    report.add("Planning time, and its ratio to stock's:", &table);
    report
}
