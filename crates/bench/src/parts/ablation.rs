//! What `auto` loses without each method that it calls, and what its first pass on the join sketches gains.

use super::Bench;
use super::accuracy::Estimates;
use crate::comparison::{Comparison, join_q_errors, median_planning_ms};
use crate::data::Workload;
use crate::report::{Report, Table, figure, three_percentiles, whole};
use crate::runs;
use crate::statistics::geometric_mean;
use crate::testbed::Testbed;

/// These go together, since `auto` calls the first only in place of the second.
const JOIN_SKETCHES: &str = "bucket_sketch,translation_grid";

/// Values of `cardest.disabled_methods`, beginning with none. `auto` never calls `drs`, and no model is trained.
const DISABLED: [&str; 7] = ["", JOIN_SKETCHES, "sample", "cse", "walk", "ceg", "bound"];

fn disabling(methods: &str) -> String {
    format!("SET cardest.disabled_methods = '{methods}'")
}

fn first_pass_cells(bench: &Bench, testbed: &Testbed, workload: &Workload) -> [String; 4] {
    let mut sessions =
        [JOIN_SKETCHES, ""].map(|methods| bench.with_timeout(testbed.cardest_after(&disabling(methods))));
    let sides = runs::all_in_turns(&mut sessions, &bench.timed_queries(workload));
    let comparison = Comparison { baseline: &sides[0], other: &sides[1] };
    [
        sides.each_ref().map(|runs| figure(geometric_mean(&join_q_errors(runs)))).join("/"),
        sides.each_ref().map(|runs| figure(median_planning_ms(runs))).join("/"),
        figure(comparison.total_ratio()),
        figure(comparison.geometric_mean_ratio()),
    ]
}

/// A method whose absence changes no estimate gets a mention instead of a row.
fn add_estimates(report: &mut Report, workloads: &[&str], estimates: &[Estimates]) {
    let mut table = Table::new("disabled", ["q-error", "estimates changed"]);
    let mut idle = Vec::new();
    let auto = &estimates[0].q_errors;
    table.row("nothing", [&*three_percentiles(auto), "-"]);
    for (&methods, found) in DISABLED.iter().zip(estimates).skip(1) {
        let name = if methods == JOIN_SKETCHES { "the join sketches" } else { methods };
        match found.q_errors.iter().zip(auto).filter(|(without, with)| without != with).count() {
            0 => idle.push(name),
            changed => table.row(name, [three_percentiles(&found.q_errors), whole(changed as f64)]),
        }
    }
    let caption = format!("`auto` on the {} queries of {}:", whole(auto.len() as f64), workloads.join(", "));
    report.add(&caption, &table);
    if !idle.is_empty() {
        report.add_sentence(&format!("None of these estimates changed without {}.", idle.join(" or ")));
    }
}

pub fn measure(bench: &Bench) -> Report {
    let mut first_pass = Table::new("workload", ["joins' q-error", "planning ms", "total", "geomean"]);
    let (mut counted, mut estimates) = (Vec::new(), DISABLED.map(|_| Estimates::default()));
    for dataset in bench.timed_datasets() {
        let testbed = &dataset.testbed;
        testbed.analyze(&bench.large_setup());
        for workload in dataset.timed_workloads() {
            eprintln!("(timing {})", workload.name);
            first_pass.row(&workload.name, first_pass_cells(bench, testbed, workload));
        }
        for workload in dataset.timed_workloads().filter(|workload| !workload.true_rows.is_empty()) {
            counted.push(&*workload.name);
            for (methods, found) in DISABLED.iter().zip(&mut estimates) {
                found.add(testbed.cardest_after(&disabling(methods)), workload);
            }
        }
    }
    let mut report = Report::default();
    report.add("Samples alone/join sketches first, and the latter's time over the former's:", &first_pass);
    if !counted.is_empty() {
        add_estimates(&mut report, &counted, &estimates);
    }
    report
}
