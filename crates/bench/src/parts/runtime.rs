//! Run time against stock, and against the plans that true row counts give.

use pg_test::{Session, q_error};

use super::Bench;
use super::accuracy::three_percentiles;
use crate::data::{Dataset, Workload};
use crate::join_errors::join_errors;
use crate::plot;
use crate::report::{Report, Table, figure};
use crate::statistics::{geometric_mean, ratios, sum};
use crate::testbed::Testbed;
use crate::timing::{self, Explained, Times};

const MAX_ROWS: f64 = 5e6;
const TIMEOUT: &str = "SET statement_timeout = '10s'";

/// With whole tables and no shortage of work, the estimators count exactly.
const WHOLE_TABLES: &str = "SET maintenance_work_mem = '2GB';
    SELECT set_config(name, max_val, false) FROM pg_settings WHERE name = 'cardest.sample_rows'";
const HIGHEST_EFFORT: &str =
    "SELECT set_config(name, max_val, false) FROM pg_settings WHERE name = 'cardest.effort'";

pub const COMPARISON: [&str; 7] =
    ["queries", "stock s", "cardest s", "ratio of totals", "geomean ratio", "twice as fast", "twice as slow"];

/// The cells under `COMPARISON`, for pairs of stock's and cardest's runs.
pub fn compare(runs: &[[Times; 2]]) -> [String; 7] {
    let [stock, ours] = [0, 1].map(|side| runs.iter().map(|pair| pair[side].total_ms()).collect::<Vec<_>>());
    [
        runs.len().to_string(),
        figure(sum(&stock) / 1e3),
        figure(sum(&ours) / 1e3),
        figure(sum(&ours) / sum(&stock)),
        figure(geometric_mean(&ratios(&ours, &stock))),
        runs.iter().filter(|[stock, ours]| stock.is_twice_as_slow_as(ours)).count().to_string(),
        runs.iter().filter(|[stock, ours]| ours.is_twice_as_slow_as(stock)).count().to_string(),
    ]
}

pub fn points(runs: &[[Times; 2]]) -> Vec<(f64, f64)> {
    runs.iter().map(|[stock, ours]| (stock.total_ms(), ours.total_ms())).collect()
}

pub const JOIN_ERRORS_CAPTION: &str = "Q-error of every join that ran once and to its end, p50 / p90 / p99:";
pub const JOIN_ERRORS: [&str; 4] = ["stock's joins", "their q-error", "cardest's joins", "their q-error"];

/// The cells under `JOIN_ERRORS`. Each side is judged on its own plans.
pub fn join_error_cells(runs: &[[Explained; 2]]) -> Vec<String> {
    let cells = |side: usize| {
        let errors: Vec<_> =
            runs.iter().filter_map(|pair| pair[side].plan.as_ref()).flat_map(join_errors).collect();
        [errors.len().to_string(), three_percentiles(&errors)]
    };
    [0, 1].map(cells).concat()
}

pub fn note_if_slower([stock, ours]: [Times; 2], query: &str) {
    if ours.is_twice_as_slow_as(&stock) {
        eprintln!("{} ms became {} ms: {query}", figure(stock.total_ms()), figure(ours.total_ms()));
    }
}

/// A dataset's `mixed` workload or, lacking one, its first that has true counts.
pub fn timed_workload(dataset: &Dataset) -> Option<&Workload> {
    let mixed = dataset.counted_workloads().find(|workload| workload.name.ends_with(" mixed"));
    mixed.or(dataset.counted_workloads().next())
}

/// The queries that are small enough to run, each with its true count.
pub fn affordable_queries(workload: &Workload) -> impl Iterator<Item = (&String, f64)> {
    workload.queries.iter().zip(workload.true_rows.iter().copied()).filter(|(_, truth)| *truth <= MAX_ROWS)
}

/// Stock's and cardest's.
pub fn sessions(testbed: &Testbed) -> [Session; 2] {
    [testbed.stock(), testbed.cardest()].map(|mut session| {
        session.run(TIMEOUT);
        session
    })
}

pub fn counting(query: &str) -> String {
    format!("SELECT count(*) FROM ({query}) AS counted")
}

fn run_counted<const N: usize>(sessions: [&mut Session; N], query: &str, truth: f64) -> [Times; N] {
    let runs = timing::run_in_turns(sessions, &counting(query));
    for result in runs.iter().filter_map(|run| run.result.as_ref()) {
        assert_eq!(result[0][0], truth.to_string(), "wrong count of: {query}");
    }
    runs.map(|run| run.times)
}

pub fn measure(bench: &Bench) -> Report {
    let mut against_stock = Table::new("workload", COMPARISON);
    let mut joins = Table::new("workload", JOIN_ERRORS);
    let mut against_truth = Table::new("workload", ["cardest", "true counts", "queries estimated exactly"]);
    let mut series = Vec::new();
    for dataset in bench.datasets() {
        let (testbed, Some(workload)) = (&dataset.testbed, timed_workload(dataset)) else { continue };
        let queries: Vec<_> = affordable_queries(workload).collect();

        testbed.analyze("");
        let [mut stock, mut ours] = sessions(testbed);
        let runs: Vec<_> =
            queries.iter().map(|(q, truth)| run_counted([&mut stock, &mut ours], q, *truth)).collect();
        against_stock.row(&workload.name, compare(&runs));
        series.push((workload.name.clone(), points(&runs)));
        queries.iter().zip(&runs).for_each(|((query, _), &pair)| note_if_slower(pair, query));
        let explain = |(query, _): &(&String, f64)| {
            timing::explain_in_turns([&mut stock, &mut ours], &counting(query), 1)
        };
        joins.row(&workload.name, join_error_cells(&queries.iter().map(explain).collect::<Vec<_>>()));

        testbed.analyze(WHOLE_TABLES);
        let mut ceiling = testbed.cardest();
        ceiling.run(HIGHEST_EFFORT);
        let exact =
            queries.iter().filter(|(query, truth)| q_error(ceiling.estimate(query), *truth) < 1.001).count();
        ceiling.run(TIMEOUT);
        let ceiling_ms: f64 =
            queries.iter().map(|(q, truth)| run_counted([&mut ceiling], q, *truth)[0].execution_ms).sum();
        let [stock_ms, our_ms] =
            [0, 1].map(|side| runs.iter().map(|pair| pair[side].execution_ms).sum::<f64>());
        let exact = format!("{exact} of {}", queries.len());
        against_truth.row(&workload.name, [figure(our_ms / stock_ms), figure(ceiling_ms / stock_ms), exact]);
    }

    let mut report = Report::default();
    report.add("Planning plus execution time:", &against_stock);
    report.add_plot("run-time", "Each query's run time against stock", plot::run_times(&series));
    report.add(JOIN_ERRORS_CAPTION, &joins);
    report.add("Total execution time alone, as a ratio to stock's:", &against_truth);
    report
}
