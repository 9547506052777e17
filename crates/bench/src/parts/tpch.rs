//! TPC-H: how costs grow with the data, and whether plans suffer where stock's estimates are good already.

use super::analysis::{baseline_seconds, cost};
use super::planning::planning_times;
use super::{Bench, runtime};
use crate::data::tpch;
use crate::plot;
use crate::report::{Report, Table, figure, megabytes};
use crate::statistics::sum;
use crate::testbed::Testbed;
use crate::timing::{self, Times};

pub struct Scaled {
    scale: f64,
    testbed: Testbed,
}

fn loaded<'a>(bench: &'a Bench) -> &'a [Scaled] {
    let load = |&scale: &f64| Scaled { scale, testbed: tpch::load(scale) };
    bench.tpch.get_or_init(|| bench.options.tpch_scales.iter().map(load).collect())
}

pub fn analysis(bench: &Bench) -> Report {
    let mut table = Table::new(
        "scale",
        [
            "tables MB",
            "serial count(*) s",
            "cardest_analyze s",
            "ratio",
            "peak memory MB",
            "stored MB",
            "stock planning ms",
            "cardest planning ms",
        ],
    );
    for Scaled { scale, testbed } in loaded(bench) {
        // Counting an index instead would not read the table.
        let counts: String =
            testbed.tables().iter().map(|table| format!("SELECT count(*) FROM {table};")).collect();
        let baseline = baseline_seconds(testbed, &format!("SET enable_indexonlyscan = off; {counts}"));
        let cost = cost(testbed, "");
        let queries: Vec<_> = tpch::queries(*scale).into_iter().take(22).map(|(_, text)| text).collect();
        let [stock, ours] = planning_times(testbed, &queries);
        let cells = [
            megabytes(testbed.table_bytes()),
            figure(baseline),
            figure(cost.seconds),
            figure(cost.seconds / baseline),
            megabytes(cost.peak_memory_bytes),
            megabytes(cost.stored_bytes),
            figure(sum(&stock.best)),
            figure(sum(&ours.best)),
        ];
        table.row(&scale.to_string(), cells);
    }
    let mut report = Report::default();
    report.add("Analysis of the eight tables, and planning of all 22 queries:", &table);
    report
}

fn run_all(testbed: &Testbed, scale: f64, workers: u32) -> Vec<[Times; 2]> {
    let [mut stock, mut ours] = [testbed.stock(), testbed.cardest()].map(|mut session| {
        session
            .run(&format!("SET statement_timeout = '120s'; SET max_parallel_workers_per_gather = {workers}"));
        session
    });
    let run = |(name, query): &(String, String)| {
        let runs = timing::run_in_turns([&mut stock, &mut ours], query);
        // Rows that tie in the order may differ, but not their number.
        if let [Some(expected), Some(found)] = runs.each_ref().map(|run| &run.result) {
            assert_eq!(expected.len(), found.len(), "rows of {name}");
        }
        runs.map(|run| run.times)
    };
    tpch::queries(scale).iter().map(run).collect()
}

pub fn queries(bench: &Bench) -> Report {
    let mut summary = Table::new("", runtime::COMPARISON);
    let mut columns = Vec::new();
    for Scaled { scale, testbed } in loaded(bench) {
        testbed.analyze("");
        for (mode, workers) in [("serial", 0), ("parallel", 2)] {
            let (name, runs) = (format!("scale {scale}, {mode}"), run_all(testbed, *scale, workers));
            summary.row(&format!("{name}, Q1 to Q22"), runtime::compare(&runs[..22]));
            summary.row(&format!("{name}, with LIMIT"), runtime::compare(&runs[22..]));
            columns.push((name, runs));
        }
    }

    let mut each = Table::new("query", columns.iter().map(|(name, _)| name));
    for (number, (name, _)) in tpch::queries(1.0).iter().enumerate() {
        let times = |pair: &[Times; 2]| pair.each_ref().map(|run| figure(run.total_ms())).join(" / ");
        each.row(name, columns.iter().map(|(_, runs)| times(&runs[number])));
    }
    let series: Vec<_> = columns.iter().map(|(name, runs)| (name.clone(), runtime::points(runs))).collect();

    let mut report = Report::default();
    report.add("Planning plus execution time:", &summary);
    report.add_plot("tpch-run-time", "Each TPC-H query's run time against stock", plot::run_times(&series));
    report.add("Milliseconds, stock / cardest:", &each);
    report
}
