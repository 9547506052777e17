//! Whether planning is repaid on tables that are too large to keep whole, for lookups and for joins.

use super::{Bench, runtime};
use crate::data::{Dataset, Workload};
use crate::report::{Report, Table, figure, whole};
use crate::statistics::{median, percentile};
use crate::timing::{self, Explained};

const PLANNING: [&str; 4] = ["stock ms, p50", "cardest ms, p50", "the first time, p50", "overhead, p90"];

/// The cells under `PLANNING`.
fn planning_cells(runs: &[[Explained; 2]]) -> [String; 4] {
    let finished: Vec<_> = runs.iter().filter(|pair| pair.iter().all(|side| side.plan.is_some())).collect();
    let each = |value: fn(&Explained, &Explained) -> f64| -> Vec<f64> {
        finished.iter().map(|[stock, ours]| value(stock, ours)).collect()
    };
    let overheads =
        each(|stock, ours| (ours.times.planning_ms - stock.times.planning_ms) / stock.times.total_ms());
    [
        median(&each(|stock, _| stock.times.planning_ms)),
        median(&each(|_, ours| ours.times.planning_ms)),
        median(&each(|_, ours| ours.first_planning_ms)),
        percentile(&overheads, 90),
    ]
    .map(figure)
}

fn run(dataset: &Dataset, workload: &Workload) -> Vec<[Explained; 2]> {
    let [mut stock, mut ours] = runtime::sessions(&dataset.testbed);
    let queries = match workload.true_rows.is_empty() {
        true => workload.queries.clone(),
        // A wrong count gives no row.
        false => runtime::affordable_queries(workload)
            .map(|(query, rows)| format!("{} HAVING count(*) = {rows}", runtime::counting(query)))
            .collect(),
    };
    let run = |query: &String| {
        let runs = timing::explain_in_turns([&mut stock, &mut ours], query, timing::ROUNDS);
        if let [Some(expected), Some(found)] = runs.each_ref().map(|run| &run.plan) {
            assert_eq!(expected["Actual Rows"], found["Actual Rows"], "rows of: {query}");
        }
        runtime::note_if_slower([runs[0].times, runs[1].times], query);
        runs
    };
    queries.iter().map(run).collect()
}

pub fn measure(bench: &Bench) -> Report {
    let mut sizes = Table::new("dataset", ["rows", "sampled tables", "their rows", "of which kept"]);
    let mut times = Table::new("workload", runtime::COMPARISON);
    let mut planning = Table::new("workload", PLANNING);
    let mut joins = Table::new("workload", runtime::JOIN_ERRORS);
    for dataset in bench.large_datasets() {
        dataset.testbed.analyze(&bench.large_setup());
        let size = dataset.testbed.cardest().query(
            "SELECT ARRAY[(SELECT sum(total_rows) FROM cardest_tables), count(*), sum(total_rows), sum(sampled_rows)]::float8[]
             FROM cardest_tables WHERE sampled_rows < total_rows HAVING count(*) > 0",
        );
        let Some(size) = size.first() else {
            eprintln!("({} is left out, since all its tables are kept whole)", dataset.name);
            continue;
        };
        sizes.row(&dataset.name, size.get::<_, Vec<f64>>(0).into_iter().map(whole));
        let lookups = dataset.workloads.iter().filter(|workload| workload.name.ends_with(" lookups"));
        for workload in lookups.chain(runtime::timed_workload(dataset)) {
            let runs = run(dataset, workload);
            let pairs: Vec<_> = runs.iter().map(|[stock, ours]| [stock.times, ours.times]).collect();
            times.row(&workload.name, runtime::compare(&pairs));
            planning.row(&workload.name, planning_cells(&runs));
            joins.row(&workload.name, runtime::join_error_cells(&runs));
        }
    }
    let mut report = Report::default();
    report.add("The data:", &sizes);
    report.add("Planning plus execution time:", &times);
    report.add("Planning time:", &planning);
    report.add(runtime::JOIN_ERRORS_CAPTION, &joins);
    report
}
