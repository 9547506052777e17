//! Whether `cardest_estimate`'s intervals and upper bounds hold the true count.

use super::Bench;
use super::accuracy::method_names;
use crate::data::Workload;
use crate::report::{Report, Table, figure, percentage};
use crate::statistics::median;
use pg_test::{Session, error_text};

const INTERVALS: [&str; 5] =
    ["with an interval", "held", "not a single point", "held of those", "their high / low, p50"];

struct Answer {
    truth: f64,
    rows: f64,
    interval: Option<(f64, f64)>,
    upper_bound: Option<f64>,
    method: String,
}

fn answers(session: &mut Session, workload: &Workload) -> Vec<Answer> {
    let ask = "SELECT rows, low, high, upper_bound, method FROM cardest_estimate($1)";
    let answer = |(query, &truth): (&String, _)| {
        let row = session.client.query_one(ask, &[query]);
        let row = row.unwrap_or_else(|error| panic!("{}\nin: {query}", error_text(&error)));
        let interval = Option::zip(row.get("low"), row.get("high"));
        Answer {
            truth,
            rows: row.get("rows"),
            interval,
            upper_bound: row.get("upper_bound"),
            method: row.get("method"),
        }
    };
    workload.queries.iter().zip(&workload.true_rows).map(answer).collect()
}

/// Counts are whole, and the estimators sum in floating point.
fn is_below(value: f64, limit: f64) -> bool {
    value.round() < limit.round() * (1.0 - 1e-9)
}

fn interval_cells(answers: &[Answer]) -> [String; 5] {
    let given: Vec<_> = answers.iter().filter_map(|answer| Some((answer.truth, answer.interval?))).collect();
    let open: Vec<_> = given.iter().copied().filter(|&(_, (low, high))| is_below(low, high)).collect();
    let fraction_held = |intervals: &[(f64, (f64, f64))]| {
        let held =
            intervals.iter().filter(|&&(truth, (low, high))| !is_below(truth, low) && !is_below(high, truth));
        percentage(held.count(), intervals.len())
    };
    let widths: Vec<_> = open.iter().map(|(_, (low, high))| high.max(1.0) / low.max(1.0)).collect();
    let given_of_all = format!("{} of {}", given.len(), answers.len());
    [
        given_of_all,
        fraction_held(&given),
        open.len().to_string(),
        fraction_held(&open),
        figure(median(&widths)),
    ]
}

fn bound_cells(auto: &[Answer], bound: &[Answer]) -> [String; 5] {
    let bounds: Vec<_> = auto.iter().filter_map(|answer| Some((answer.upper_bound?, answer.truth))).collect();
    let slack: Vec<_> = bounds.iter().map(|(bound, truth)| bound.max(1.0) / truth.max(1.0)).collect();
    let answered: Vec<_> = bound.iter().filter(|answer| answer.method == "bound").collect();
    [
        format!("{} of {}", bounds.len(), auto.len()),
        bounds.iter().filter(|(bound, truth)| is_below(*bound, *truth)).count().to_string(),
        figure(median(&slack)),
        answered.len().to_string(),
        answered.iter().filter(|answer| is_below(answer.rows, answer.truth)).count().to_string(),
    ]
}

pub fn measure(bench: &Bench) -> Report {
    let mut report = Report::default();
    for size in bench.sample_sizes() {
        let mut intervals = Table::new("workload", INTERVALS);
        let names =
            method_names(&bench.datasets()[0]).into_iter().filter(|name| name != "auto" && name != "bound");
        let mut methods: Vec<_> = names.map(|name| (name, Vec::new())).collect();
        let mut bounds = Table::new(
            "workload",
            ["with an upper bound", "exceeded", "bound / true, p50", "answered by `bound`", "underestimated"],
        );
        for dataset in bench.counted_datasets() {
            dataset.testbed.analyze(&size.setup);
            let (mut auto_session, mut bound_session) =
                (dataset.testbed.cardest(), dataset.testbed.cardest());
            bound_session.run("SET cardest.method = bound");
            for workload in dataset.counted_workloads() {
                let auto = answers(&mut auto_session, workload);
                intervals.row(&workload.name, interval_cells(&auto));
                bounds.row(&workload.name, bound_cells(&auto, &answers(&mut bound_session, workload)));
            }
            for (method, pooled) in &mut methods {
                let mut session = dataset.testbed.cardest();
                session.run(&format!("SET cardest.method = {method}"));
                pooled
                    .extend(dataset.counted_workloads().flat_map(|workload| answers(&mut session, workload)));
            }
        }
        let mut by_method = Table::new("method", INTERVALS);
        methods.iter().for_each(|(method, answers)| by_method.row(method, interval_cells(answers)));
        report.add(&format!("Intervals, {}:", size.label), &intervals);
        report
            .add(&format!("Intervals of each method alone, over all workloads, {}:", size.label), &by_method);
        report.add(&format!("Upper bounds, {}:", size.label), &bounds);
    }
    report
}
