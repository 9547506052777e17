//! The demo and the benchmark. Both run throw-away servers from the installation that `PG_CONFIG` names.

#![forbid(unsafe_code)]

mod comparison;
mod data;
mod demo;
mod join_errors;
mod memory;
mod options;
mod pages;
mod parts;
mod plot;
mod report;
mod runs;
mod statistics;
mod testbed;
mod timing;

use std::process::ExitCode;

use options::{Action, Options};

/// A failure that the user can mend. What goes wrong inside a server panics instead, with its log.
type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> ExitCode {
    let outcome = Options::parse(std::env::args_os().skip(1)).and_then(|options| match options.action {
        Action::Help => {
            print!("{}", options::usage());
            Ok(())
        }
        Action::Demo => {
            demo::show(options.scale);
            Ok(())
        }
        Action::Psql => demo::open_psql(options.scale),
        Action::Bench => parts::run(&options),
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
