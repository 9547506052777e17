//! The experiments on sketches, which need no server and so live with the core crate.

use std::process::{Command, Stdio};

use pg_test::output_of;

use super::{Bench, checkout};
use crate::report::Report;

pub fn measure(bench: &Bench) -> Report {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.args(["run", "--locked", "--quiet", "-p", "cardest-core", "--example", "thesis"]);
    cargo.args(bench.options.sized(&["--release"][..], &["--", "--smoke"]));
    let markdown = output_of(cargo.current_dir(checkout()).stderr(Stdio::inherit())) + "\n";
    Report { markdown, plots: Vec::new() }
}
