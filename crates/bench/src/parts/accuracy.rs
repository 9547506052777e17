//! Q-error of the top plan node's rows, by workload.

use pg_test::{Session, q_error};

use super::Bench;
use crate::data::{Dataset, Workload};
use crate::report::{Report, Table, three_percentiles};
use crate::statistics::geometric_mean;
use crate::testbed::RAISED_TARGET;
use crate::timing;

#[derive(Default)]
pub struct Estimates {
    pub q_errors: Vec<f64>,
    pub planning_ms: Vec<f64>,
}

impl Estimates {
    /// Plans the workload on a new connection, which remembers no counts.
    pub fn add(&mut self, mut session: Session, workload: &Workload) {
        for (query, &truth) in workload.queries.iter().zip(&workload.true_rows) {
            let planned = timing::plan(&mut session, query);
            self.q_errors.push(q_error(planned.rows, truth));
            self.planning_ms.push(planned.planning_ms);
        }
    }
}

/// A cell for each counted workload.
fn column(dataset: &Dataset, connect: impl Fn() -> Session) -> Vec<String> {
    let cell = |workload| {
        let mut estimates = Estimates::default();
        estimates.add(connect(), workload);
        three_percentiles(&estimates.q_errors)
    };
    dataset.counted_workloads().map(cell).collect()
}

/// Says how the best other system does, if the workload has any one's estimates.
fn best_published(workload: &Workload) -> Option<String> {
    let errors = workload.published.iter().map(|(system, estimates)| {
        let errors = estimates.iter().zip(&workload.true_rows).map(|(&rows, &truth)| q_error(rows, truth));
        (system, errors.collect::<Vec<_>>())
    });
    let (system, errors) = errors.min_by(|a, b| geometric_mean(&a.1).total_cmp(&geometric_mean(&b.1)))?;
    Some(format!(
        "Of {} published systems, {system} has the least geometric mean on {}, with {}.",
        workload.published.len(),
        workload.name,
        three_percentiles(&errors)
    ))
}

pub fn measure(bench: &Bench) -> Report {
    let small = bench.small_sample();
    let long_joins = Dataset::generated_long_joins(bench.options.scale, bench.options.sized(60, 3));
    let raised_header = format!("target {RAISED_TARGET}");
    let mut table = Table::new("workload", ["stock", &raised_header, "cardest", "small samples"]);
    for dataset in bench.counted_datasets().chain([&long_joins]) {
        let (testbed, raised) = (&dataset.testbed, dataset.testbed.copy_with_raised_target());
        let mut columns = vec![column(dataset, || testbed.stock()), column(dataset, || raised.stock())];
        for setup in ["", &small.setup] {
            testbed.analyze(setup);
            columns.push(column(dataset, || testbed.cardest()));
        }
        for (number, workload) in dataset.counted_workloads().enumerate() {
            table.row(&workload.name, columns.iter().map(|cells| &cells[number]));
        }
    }
    let mut report = Report::default();
    report.add(&format!("Q-error, the last column with {}:", small.label), &table);
    let workloads = bench.counted_datasets().flat_map(Dataset::counted_workloads);
    workloads.filter_map(best_published).for_each(|sentence| report.add_sentence(&sentence));
    report
}
