//! Q-error of the top plan node's rows.

use pg_test::{Session, q_error};

use super::{Bench, SampleSize};
use crate::data::generator::Generator;
use crate::data::{self, Dataset, Workload};
use crate::report::{Report, Table, figure, megabytes};
use crate::statistics::{geometric_mean, median, percentile};
use crate::{plot, timing};

const SUMMARY: [&str; 5] = ["p50", "p90", "p99", "max", "geomean"];

/// Names, and the stored numbers of the core's `PartId`s.
const STORED_PARTS: [(&str, &str); 4] =
    [("samples", "0, 1"), ("degrees", "2"), ("key summaries", "3"), ("sketches", "4")];

/// One way to estimate.
struct Variant {
    name: String,
    /// None for stock.
    setup: Option<String>,
}

impl Variant {
    fn stock() -> Self {
        Self { name: "stock".to_owned(), setup: None }
    }

    fn method(name: &str) -> Self {
        Self { name: name.to_owned(), setup: Some(format!("SET cardest.method = {name}")) }
    }

    fn auto_without(name: &str) -> Self {
        Self {
            name: format!("without {name}"),
            setup: Some(format!("SET cardest.disabled_methods = '{name}'")),
        }
    }
}

#[derive(Default)]
struct Estimates {
    q_errors: Vec<f64>,
    planning_ms: Vec<f64>,
}

/// Every variant's estimates of every workload.
struct Comparison {
    variants: Vec<String>,
    workloads: Vec<String>,
    /// By variant, then by workload.
    estimates: Vec<Vec<Estimates>>,
    /// By `STORED_PARTS`, over all datasets.
    stored_bytes: [f64; 4],
}

impl Comparison {
    fn new<'a>(datasets: impl Iterator<Item = &'a Dataset>, size: &SampleSize, variants: &[Variant]) -> Self {
        let mut estimates: Vec<_> = variants.iter().map(|_| Vec::new()).collect();
        let (mut workloads, mut stored_bytes) = (Vec::new(), [0.0; 4]);
        for dataset in datasets {
            dataset.testbed.analyze(&size.setup);
            for (bytes, (_, sorts)) in stored_bytes.iter_mut().zip(STORED_PARTS) {
                let sum =
                    format!("SELECT sum(length(data))::float8 FROM cardest.parts WHERE sort IN ({sorts})");
                *bytes += dataset.testbed.stock().value::<Option<f64>>(&sum).unwrap_or(0.0);
            }
            workloads.extend(dataset.counted_workloads().map(|workload| workload.name.clone()));
            // Otherwise the first variant alone would pay for decoding the synopses.
            for workload in dataset.counted_workloads() {
                estimate(&mut dataset.testbed.cardest(), workload);
            }
            for (variant, found) in variants.iter().zip(&mut estimates) {
                let mut session = match &variant.setup {
                    None => dataset.testbed.stock(),
                    Some(setup) => {
                        let mut session = dataset.testbed.cardest();
                        session.run(setup);
                        session
                    }
                };
                found.extend(dataset.counted_workloads().map(|workload| estimate(&mut session, workload)));
            }
        }
        let variants = variants.iter().map(|variant| variant.name.clone()).collect();
        Self { variants, workloads, estimates, stored_bytes }
    }

    /// Each variant's name and measurements, over all workloads.
    fn pooled(&self, field: fn(&Estimates) -> &Vec<f64>) -> Vec<(String, Vec<f64>)> {
        let values = self.estimates.iter().map(|found| found.iter().flat_map(field).copied().collect());
        self.variants.iter().cloned().zip(values).collect()
    }

    fn pooled_table(&self) -> Table {
        let mut table = Table::new("", SUMMARY.iter().chain(&["planning ms, p50", "planning ms, p95"]));
        for ((name, errors), (_, times)) in
            self.pooled(|e| &e.q_errors).iter().zip(self.pooled(|e| &e.planning_ms))
        {
            let planning = [median(&times), percentile(&times, 95)];
            table.row(name, summarize(errors).into_iter().chain(planning).map(figure));
        }
        table
    }

    fn table_by_workload(&self, cell: impl Fn(&[f64]) -> String) -> Table {
        let mut table = Table::new("workload", &self.variants);
        for (number, workload) in self.workloads.iter().enumerate() {
            table.row(workload, self.estimates.iter().map(|found| cell(&found[number].q_errors)));
        }
        table
    }
}

fn estimate(session: &mut Session, workload: &Workload) -> Estimates {
    let mut estimates = Estimates::default();
    for (query, &truth) in workload.queries.iter().zip(&workload.true_rows) {
        let planned = timing::plan(session, query);
        estimates.q_errors.push(q_error(planned.rows, truth));
        estimates.planning_ms.push(planned.planning_ms);
    }
    estimates
}

fn summarize(errors: &[f64]) -> [f64; 5] {
    let [p50, p90, p99, max] = [50, 90, 99, 100].map(|percent| percentile(errors, percent));
    [p50, p90, p99, max, geometric_mean(errors)]
}

pub fn three_percentiles(errors: &[f64]) -> String {
    [50, 90, 99].map(|percent| figure(percentile(errors, percent))).join(" / ")
}

/// The server's own list. `learned` answers only what it was trained for, and has a part of its own.
pub fn method_names(dataset: &Dataset) -> Vec<String> {
    let list = "SELECT method FROM pg_settings, unnest(enumvals) WITH ORDINALITY AS m (method, position)
                WHERE name = 'cardest.method' AND method <> 'learned' ORDER BY position";
    dataset.testbed.cardest().rows(list).concat()
}

fn stock_and_methods(dataset: &Dataset) -> Vec<Variant> {
    let names = method_names(dataset);
    std::iter::once(Variant::stock()).chain(names.iter().map(|name| Variant::method(name))).collect()
}

pub fn by_workload(bench: &Bench) -> Report {
    let [default, small] = bench.sample_sizes();
    let mut comparison =
        Comparison::new(bench.counted_datasets(), &default, &[Variant::stock(), Variant::method("auto")]);
    comparison
        .estimates
        .extend(Comparison::new(bench.counted_datasets(), &small, &[Variant::method("auto")]).estimates);
    comparison.variants = vec!["stock".to_owned(), "cardest".to_owned(), format!("cardest, {}", small.label)];

    let mut report = Report::default();
    report.add("Q-error, p50 / p90 / p99:", &comparison.table_by_workload(three_percentiles));
    for workload in bench.datasets().iter().flat_map(|d| &d.workloads).filter(|w| !w.published.is_empty()) {
        let mut table = Table::new("system", SUMMARY);
        for (system, estimates) in &workload.published {
            let errors: Vec<_> =
                estimates.iter().zip(&workload.true_rows).map(|(&e, &t)| q_error(e, t)).collect();
            table.row(system, summarize(&errors).map(figure));
        }
        report.add(&format!("Q-error of the estimates that others published for {}:", workload.name), &table);
    }
    report
}

pub fn by_method(bench: &Bench) -> Report {
    let variants = stock_and_methods(&bench.datasets()[0]);
    let mut report = Report::default();
    let mut stored = Table::new("", STORED_PARTS.map(|(name, _)| name));
    for (size, plot_name) in bench.sample_sizes().iter().zip(["q-error", "q-error-small-sample"]) {
        let comparison = Comparison::new(bench.counted_datasets(), size, &variants);
        let errors = comparison.pooled(|estimates| &estimates.q_errors);
        let (label, queries) = (&size.label, errors[0].1.len());
        stored.row(label, comparison.stored_bytes.map(megabytes));
        let title = format!("Q-error of {queries} queries by method, {label}");
        report.add(&format!("{title}:"), &comparison.pooled_table());
        report.add_plot(plot_name, &title, plot::q_errors(&title, &errors));
        let p90 = comparison.table_by_workload(|errors| figure(percentile(errors, 90)));
        report.add(&format!("Q-error p90 by workload, {label}:"), &p90);
    }
    report.add("Megabytes stored for all these datasets:", &stored);
    report
}

pub fn without_each_method(bench: &Bench) -> Report {
    let names = method_names(&bench.datasets()[0]);
    let others = names.iter().filter(|name| *name != "auto").map(|name| Variant::auto_without(name));
    let variants: Vec<_> = std::iter::once(Variant::method("auto")).chain(others).collect();
    let mut report = Report::default();
    for size in bench.sample_sizes() {
        let comparison = Comparison::new(bench.counted_datasets(), &size, &variants);
        report.add(&format!("Q-error over all workloads, {}:", size.label), &comparison.pooled_table());
    }
    report
}

pub fn large_joins(bench: &Bench) -> Report {
    let testbed = data::shop(bench.options.scale);
    let mut generator = Generator::new(&testbed);
    let queries = bench.options.sized(20, 1);
    let workloads = [8..=10, 11..=13, 14..=17].map(|sizes| {
        generator.workload(&format!("{} to {} tables", sizes.start(), sizes.end()), sizes, queries)
    });
    let shop = Dataset { name: "shop".to_owned(), testbed, workloads: workloads.into() };

    let mut report = Report::default();
    for size in bench.sample_sizes() {
        let comparison = Comparison::new([&shop].into_iter(), &size, &stock_and_methods(&shop));
        report
            .add(&format!("Q-error of {} queries, {}:", 3 * queries, size.label), &comparison.pooled_table());
        report.add(
            "Its median by size of join:",
            &comparison.table_by_workload(|errors| figure(median(errors))),
        );
    }
    report
}
