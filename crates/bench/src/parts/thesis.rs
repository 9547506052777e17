//! The experiments on sketches, which need no server and so live with the core crate.

use std::process::{Command, Stdio};

use pg_test::output_of;

use super::Bench;
use crate::pages::checkout;
use crate::report::Report;

pub fn measure(bench: &Bench) -> Report {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.args(["run", "--locked", "--quiet", "-p", "cardest-core", "--example", "thesis"]);
    cargo.args(bench.options.sized(&["--release"][..], &["--", "--smoke"]));
    let output = output_of(cargo.current_dir(checkout()).stderr(Stdio::inherit()));
    let markdown = output.trim_end().split("\n\n").map(|block| abridge(block) + "\n\n").collect();
    Report { markdown, ..Report::default() }
}

/// Of a table that sweeps a number, the two ends of the sweep, without the sketches of 8 registers, which
/// cardest does not store. Other blocks stay whole.
fn abridge(block: &str) -> String {
    let lines: Vec<_> = block.lines().collect();
    let swept = |line: &str| {
        let cell = line.strip_prefix("| ")?.split(" |").next()?;
        cell.starts_with(|c: char| c.is_ascii_digit()).then(|| cell.to_owned())
    };
    let ends = [lines.iter().find_map(|line| swept(line)), lines.iter().rev().find_map(|line| swept(line))];
    let is_kept =
        |line: &&str| swept(line).is_none() || (ends.contains(&swept(line)) && !line.contains(", 8 "));
    lines.into_iter().filter(is_kept).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::abridge;

    #[test]
    fn a_sweep_keeps_its_ends() {
        let table = "| keys | by |\n|--:|--:|\n| 1 | a, 8 |\n| 1 | a, 64 |\n| 2 | a, 64 |\n| 3 | a, 64 |";
        assert_eq!(abridge(table), "| keys | by |\n|--:|--:|\n| 1 | a, 64 |\n| 3 | a, 64 |");
        let named = "| method |\n|--:|\n| a |\n| b |\n| c |";
        assert_eq!(abridge(named), named);
    }
}
