//! Throughput of point queries on analyzed tables.

use pg_test::output_of;

use super::Bench;
use crate::report::{Report, Table, figure, whole};
use crate::statistics::{median, percentile, ratios};
use crate::testbed::Testbed;

/// `server_options` are those of PGOPTIONS.
fn transactions_a_second(testbed: &Testbed, arguments: &[&str], server_options: &str) -> f64 {
    let output = output_of(testbed.database.tool("pgbench").args(arguments).env("PGOPTIONS", server_options));
    let rate = output.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse().ok());
    rate.unwrap_or_else(|| panic!("no rate in the output of pgbench:\n{output}"))
}

pub fn measure(bench: &Bench) -> Report {
    let testbed = Testbed::new(|database| {
        output_of(database.tool("pgbench").args([
            "--initialize",
            "--foreign-keys",
            bench.options.sized("-s10", "-s1"),
        ]));
    });
    testbed.analyze("");
    let (rounds, length) = bench.options.sized((12, "--time=1"), (1, "--transactions=100"));

    let mut table = Table::new("script", ["stock tps", "cardest tps", "ratio, p50", "ratio, p25 to p75"]);
    for script in ["select-only", "tpcb-like"] {
        for protocol in ["simple", "prepared"] {
            let arguments = ["--builtin", script, "--protocol", protocol, length];
            let mut rates = [Vec::new(), Vec::new()];
            for round in 0..rounds {
                // Alternating who goes first cancels drift, such as tables bloating.
                for side in [round % 2, 1 - round % 2] {
                    let server_options = ["-c session_preload_libraries=", ""][side];
                    rates[side].push(transactions_a_second(&testbed, &arguments, server_options));
                }
            }
            let [stock, ours] = rates;
            let [low, middle, high] = [25, 50, 75].map(|p| figure(percentile(&ratios(&ours, &stock), p)));
            let cells = [whole(median(&stock)), whole(median(&ours)), middle, format!("{low} to {high}")];
            table.row(&format!("{script}, {protocol}"), cells);
        }
    }
    let mut report = Report::default();
    report.add(&format!("One client, {rounds} pairs of runs:"), &table);
    report
}
