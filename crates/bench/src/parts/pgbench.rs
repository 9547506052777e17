//! Throughput of point queries on analyzed tables, and of short joins on sampled ones.

use pg_test::output_of;

use super::Bench;
use crate::data::lookups;
use crate::report::{Report, Table, figure, whole};
use crate::statistics::{median, percentile, ratios};
use crate::testbed::Testbed;

/// `server_options` are those of PGOPTIONS.
fn transactions_a_second(testbed: &Testbed, arguments: &[&str], server_options: &str) -> f64 {
    let output = output_of(testbed.database.tool("pgbench").args(arguments).env("PGOPTIONS", server_options));
    let rate = output.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next()?.parse().ok());
    rate.unwrap_or_else(|| panic!("no rate in the output of pgbench:\n{output}"))
}

/// Adds a row for each protocol. `script` has the arguments that choose the script.
fn compare(table: &mut Table, bench: &Bench, testbed: &Testbed, name: &str, script: &[&str]) {
    let length = bench.options.sized("--time=1", "--transactions=20");
    for protocol in ["simple", "prepared"] {
        let mut rates = [Vec::new(), Vec::new()];
        for round in 0..rounds(bench) {
            // Both runs of a pair draw the same keys.
            let seed = format!("--random-seed={round}");
            let arguments = [script, &["--protocol", protocol, length, &seed]].concat();
            // Alternating who goes first cancels drift, such as tables bloating.
            for side in [round % 2, 1 - round % 2] {
                let server_options = ["-c session_preload_libraries=", ""][side];
                rates[side].push(transactions_a_second(testbed, &arguments, server_options));
            }
        }
        let [stock, ours] = rates;
        let [low, middle, high] = [25, 50, 75].map(|p| figure(percentile(&ratios(&ours, &stock), p)));
        let cells = [whole(median(&stock)), middle, format!("{low}/{high}")];
        table.row(&format!("{name}, {protocol}"), cells);
    }
}

fn rounds(bench: &Bench) -> usize {
    bench.options.sized(8, 1)
}

pub fn measure(bench: &Bench) -> Report {
    let mut table = Table::new("script", ["stock tps", "median ratio", "quartiles"]);
    let testbed = Testbed::new(|database| {
        let scale = bench.options.sized("-s10", "-s1");
        output_of(database.tool("pgbench").args(["--initialize", "--foreign-keys", scale]));
    });
    testbed.analyze("");
    for script in ["select-only", "tpcb-like"] {
        compare(&mut table, bench, &testbed, script, &["--builtin", script]);
    }

    let shop = &bench.large_shop().testbed;
    shop.analyze(&bench.large_setup());
    let path = shop.database.cluster.directory().join("lookups.sql");
    std::fs::write(&path, lookups::SCRIPT).expect("could not write the script");
    let file = format!("--file={}", path.display());
    let [a, b, c] = lookups::greatest_keys(shop).map(|(table, key)| format!("--define={table}={key}"));
    compare(&mut table, bench, shop, "short joins", &["--no-vacuum", &file, &a, &b, &c]);

    let mut report = Report::default();
    report.add(
        &format!("Throughput of one client, and cardest's ratio to it in {} pairs of runs:", rounds(bench)),
        &table,
    );
    report
}
