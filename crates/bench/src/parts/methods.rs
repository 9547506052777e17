//! Each `cardest.method` alone: its q-error, its planning time, and whether its intervals and bounds hold.

use pg_test::{Session, error_text};

use super::Bench;
use super::accuracy::Estimates;
use crate::data::Workload;
use crate::report::{Report, Table, figure, percentage, three_percentiles, whole};
use crate::statistics::median;
use crate::testbed::Testbed;

/// A chosen method plans without a budget, which makes some slow.
const STRIDE: usize = 4;

/// What `cardest_estimate` says of a query.
struct Answer {
    truth: f64,
    interval: Option<(f64, f64)>,
    upper_bound: Option<f64>,
}

fn answers(mut session: Session, workload: &Workload) -> Vec<Answer> {
    let answer = |(query, &truth): (&String, _)| {
        let row =
            session.client.query_one("SELECT low, high, upper_bound FROM cardest_estimate($1)", &[query]);
        let row = row.unwrap_or_else(|error| panic!("{}\nin: {query}", error_text(&error)));
        Answer {
            truth,
            interval: Option::zip(row.get("low"), row.get("high")),
            upper_bound: row.get("upper_bound"),
        }
    };
    workload.queries.iter().zip(&workload.true_rows).map(answer).collect()
}

/// Counts are whole, and the estimators sum in floating point.
fn is_below(value: f64, limit: f64) -> bool {
    value.round() < limit.round() * (1.0 - 1e-9)
}

/// Exact counts would flatter the intervals, so a single point counts only if it is wrong.
fn coverage(answers: &[Answer]) -> String {
    let outcome = |answer: &Answer| {
        let (low, high) = answer.interval?;
        let holds = !is_below(answer.truth, low) && !is_below(high, answer.truth);
        (is_below(low, high) || !holds).then_some(holds)
    };
    let outcomes: Vec<_> = answers.iter().filter_map(outcome).collect();
    percentage(outcomes.iter().filter(|&&holds| holds).count(), outcomes.len())
}

fn describe_bounds(answers: &[Answer]) -> String {
    let bounds: Vec<_> =
        answers.iter().filter_map(|answer| Some((answer.upper_bound?, answer.truth))).collect();
    let exceeded = bounds.iter().filter(|(bound, truth)| is_below(*bound, *truth)).count();
    format!("The true count exceeded {exceeded} of the {} upper bounds.", whole(bounds.len() as f64))
}

/// The server's own list, which begins with `auto`. `learned` has a part of its own.
fn method_names(testbed: &Testbed) -> Vec<String> {
    let list = "SELECT method FROM pg_settings, unnest(enumvals) WITH ORDINALITY AS m (method, position)
                WHERE name = 'cardest.method' AND method <> 'learned' ORDER BY position";
    testbed.cardest().rows(list).concat()
}

pub fn measure(bench: &Bench) -> Report {
    let small = bench.small_sample();
    let mut report = Report::default();
    let datasets: Vec<_> = bench.counted_datasets().collect();
    let Some(first) = datasets.first() else { return report };
    for dataset in &datasets {
        dataset.testbed.analyze(&small.setup);
    }
    // One workload of each dataset, so that none outweighs the others.
    let stride = bench.options.every.map_or(STRIDE, usize::from);
    let workloads: Vec<_> = datasets
        .iter()
        .filter_map(|dataset| Some((&dataset.testbed, dataset.timed_workloads().next()?.every(stride))))
        .collect();
    let mut table = Table::new("method", ["q-error", "planning ms", "intervals held"]);
    let mut bounds = String::new();
    for method in method_names(&first.testbed) {
        let setup = format!("SET cardest.method = {method}");
        let (mut estimates, mut answered) = (Estimates::default(), Vec::new());
        for (testbed, workload) in &workloads {
            // This goes first, so that no timed planning pays for a scratch file.
            answered.extend(answers(testbed.cardest_after(&setup), workload));
            estimates.add(testbed.cardest_after(&setup), workload);
        }
        let planning = figure(median(&estimates.planning_ms));
        table.row(&method, [three_percentiles(&estimates.q_errors), planning, coverage(&answered)]);
        if method == "auto" {
            bounds = describe_bounds(&answered);
        }
    }
    let names: Vec<_> = workloads.iter().map(|(_, workload)| &*workload.name).collect();
    let queries: usize = workloads.iter().map(|(_, workload)| workload.queries.len()).sum();
    report.add(&format!("On {queries} queries of {}, with {}:", names.join(", "), small.label), &table);
    report.add_sentence(&bounds);
    report
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exact_count_does_not_raise_the_coverage_but_a_wrong_one_lowers_it() {
        let answers = [Some((5.0, 5.0)), Some((4.0, 4.0)), Some((1.0, 9.0)), None].map(|interval| Answer {
            truth: 5.0,
            interval,
            upper_bound: None,
        });
        assert_eq!(coverage(&answers), "50.0%");
    }
}
