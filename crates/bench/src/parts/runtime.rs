//! First planning plus execution, against stock and against a raised statistics target.

use super::Bench;
use crate::comparison::{Comparison, is_twice, join_q_errors, median_planning_ms, total_seconds};
use crate::data::{Dataset, Workload, reported};
use crate::plot;
use crate::report::{Report, Table, figure, three_percentiles};
use crate::runs::{self, Run};
use crate::testbed::{DEFAULTS, QUIET, RAISED_TARGET, Settings, Testbed};

/// One workload's runs, under PostgreSQL's default settings but for `quiet`.
struct Measured<'a> {
    workload: &'a Workload,
    stock: Vec<Run>,
    raised_target: Vec<Run>,
    cardest: Vec<Run>,
    quiet_stock: Vec<Run>,
    quiet_cardest: Vec<Run>,
}

impl Measured<'_> {
    fn of_cardest(&self) -> Comparison<'_> {
        Comparison { baseline: &self.stock, other: &self.cardest }
    }

    fn of_raised_target(&self) -> Comparison<'_> {
        Comparison { baseline: &self.stock, other: &self.raised_target }
    }

    fn of_quiet_cardest(&self) -> Comparison<'_> {
        Comparison { baseline: &self.quiet_stock, other: &self.quiet_cardest }
    }
}

pub fn measure(bench: &Bench) -> Report {
    let measured: Vec<_> =
        bench.timed_datasets().flat_map(|dataset| measure_dataset(bench, dataset)).collect();
    let raised = format!("default_statistics_target = {RAISED_TARGET}");
    let mut report = Report { headline: Some(headline(bench, &measured)), ..Report::default() };
    report.add("cardest under the default settings:", &times_table(&measured, Measured::of_cardest));
    report.add(
        &format!("`{raised}` instead of cardest, under the default settings:"),
        &times_table(&measured, Measured::of_raised_target),
    );
    let panels = [
        ("cardest".to_owned(), series(&measured, Measured::of_cardest)),
        (raised, series(&measured, Measured::of_raised_target)),
    ];
    report.add_plot(
        "run-time",
        "Each query's time against stock's, under the default settings",
        plot::run_times(&panels),
    );
    report.add("cardest under the quiet settings:", &times_table(&measured, Measured::of_quiet_cardest));
    report.add(
        "Queries timed, stock's total, median first planning, and the q-error of joins:",
        &planning_table(&measured),
    );
    report
}

fn measure_dataset<'a>(bench: &Bench, dataset: &'a Dataset) -> Vec<Measured<'a>> {
    let ours = &dataset.testbed;
    eprintln!("(copying {})", dataset.name);
    let (stock, raised) = (ours.copy(), ours.copy_with_raised_target());
    let by_default = run_workloads(bench, dataset, DEFAULTS, [ours, &stock, &raised]);
    drop(raised);
    let quiet = run_workloads(bench, dataset, QUIET, [ours, &stock]);
    let workloads = dataset.timed_workloads().zip(by_default).zip(quiet);
    workloads
        .map(|((workload, [cardest, stock, raised_target]), [quiet_cardest, quiet_stock])| Measured {
            workload,
            stock,
            raised_target,
            cardest,
            quiet_stock,
            quiet_cardest,
        })
        .collect()
}

/// By workload, then by server. The first server has cardest, and the second is stock.
fn run_workloads<const N: usize>(
    bench: &Bench,
    dataset: &Dataset,
    settings: Settings,
    servers: [&Testbed; N],
) -> Vec<[Vec<Run>; N]> {
    servers.iter().for_each(|server| server.restart_with(settings));
    servers[0].analyze(&bench.large_setup());
    let run = |workload: &Workload| {
        eprintln!(
            "(timing {} under the {} settings)",
            workload.name,
            if settings == QUIET { "quiet" } else { "default" }
        );
        let connect = |side: usize| if side == 0 { servers[side].cardest() } else { servers[side].stock() };
        let mut sessions = std::array::from_fn(|side| bench.with_timeout(connect(side)));
        let queries = bench.timed_queries(workload);
        let runs = runs::all_in_turns(&mut sessions, &queries);
        let comparison = Comparison { baseline: &runs[1], other: &runs[0] };
        for ((stock_ms, our_ms), query) in comparison.times().zip(&queries) {
            if is_twice(our_ms, stock_ms) {
                eprintln!("{} ms became {} ms: {query}", figure(stock_ms), figure(our_ms));
            }
        }
        runs
    };
    dataset.timed_workloads().map(run).collect()
}

type Compare<'a> = for<'b> fn(&'b Measured<'a>) -> Comparison<'b>;

fn times_table<'a>(measured: &[Measured<'a>], compare: Compare<'a>) -> Table {
    let mut table = Table::new("workload", ["total", "geomean", "wins/losses", "best, ms", "worst, ms"]);
    for found in measured {
        let comparison = compare(found);
        let ratios = [comparison.total_ratio(), comparison.geometric_mean_ratio()].map(figure);
        let cells =
            ratios.into_iter().chain([comparison.wins_and_losses()]).chain(comparison.best_and_worst());
        table.row(&found.workload.name, cells);
    }
    table
}

fn series<'a>(measured: &[Measured<'a>], compare: Compare<'a>) -> Vec<plot::Series> {
    measured.iter().map(|found| (found.workload.name.clone(), compare(found).times().collect())).collect()
}

fn planning_table(measured: &[Measured]) -> Table {
    let headers =
        ["queries", "stock s", "planning ms, stock/1000/cardest", "stock's joins", "cardest's joins"];
    let mut table = Table::new("workload", headers);
    for found in measured {
        let sides = [&found.stock, &found.raised_target, &found.cardest];
        let cells = [
            format!("{}/{}", found.stock.len(), found.workload.queries.len()),
            figure(total_seconds(&found.stock)),
            sides.map(|runs| figure(median_planning_ms(runs))).join("/"),
            // A parallel plan estimates the rows of one worker.
            three_percentiles(&join_q_errors(&found.quiet_stock)),
            three_percentiles(&join_q_errors(&found.quiet_cardest)),
        ];
        table.row(&found.workload.name, cells);
    }
    table
}

fn headline(bench: &Bench, measured: &[Measured]) -> String {
    let raised = format!("total with statistics target {RAISED_TARGET} instead");
    let mut table = Table::new(
        "workload",
        ["queries", "total", "geometric mean", "best query, ms", "worst query, ms", &raised],
    );
    for found in measured {
        let ours = found.of_cardest();
        let [best, worst] = ours.best_and_worst();
        let cells = [
            found.stock.len().to_string(),
            figure(ours.total_ratio()),
            figure(ours.geometric_mean_ratio()),
            best,
            worst,
            figure(found.of_raised_target().total_ratio()),
        ];
        table.row(reported::title(&found.workload.name), cells);
    }
    format!(
        "Ratios are cardest's time over PostgreSQL's alone, under PostgreSQL's default settings. Each query is charged\n\
         its first planning, and is cut off (+) at {} seconds. Times go from PostgreSQL's to cardest's.\n\n{table}",
        bench.options.timeout_seconds
    )
}
