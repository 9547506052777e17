//! Real, throw-away PostgreSQL clusters for tests and benchmarks.
//!
//! Clusters come from the installation that `PG_CONFIG` names, which must hold cardest. Each lives in a
//! temporary directory, listens on a socket there and on no TCP port, and is gone once the last handle to
//! it is dropped. Helpers panic on failure, naming the statement and the server's message. So does the
//! drop of a cluster whose log has a planner panic, a crash or a leak: see [`Cluster::take_faults`].
//!
//! ```ignore
//! let mut session = Database::new().connect();
//! session.run("CREATE TABLE t AS SELECT i % 10 AS a, i % 10 AS b FROM generate_series(1, 1000) i");
//! session.run("ANALYZE t; SELECT cardest_analyze()");
//! session.assert_estimate_near("SELECT * FROM t WHERE a = 1 AND b = 1", 1.1);
//! ```

#![forbid(unsafe_code)]

mod account;
mod cluster;
mod database;
mod faults;
mod installation;
mod janitor;
mod session;
mod template;

use std::io::Write;
use std::process::Command;
use std::time::{Duration, Instant};

pub use cluster::Cluster;
pub use database::Database;
pub use installation::Installation;
pub use postgres;
pub use session::{Notice, Session, error_text};

/// The factor by which an estimate is off. Like the planner, it counts anything below one row as one.
pub fn q_error(estimate: f64, truth: f64) -> f64 {
    let (estimate, truth) = (estimate.max(1.0), truth.max(1.0));
    (estimate / truth).max(truth / estimate)
}

/// Polls `condition` until it holds, and panics after two minutes.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Runs a program that must succeed, and returns what it printed.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("could not run {command:?}: {error}"));
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} failed ({}):\n{stdout}{stderr}", output.status);
    stdout
}

/// Says that the current test is about to return early, and why.
///
/// With `PG_TEST_NO_SKIP` set, as in CI on the version that has every module, it fails the test instead.
#[track_caller]
pub fn skip(reason: &str) {
    assert!(std::env::var_os("PG_TEST_NO_SKIP").is_none(), "this test may not be skipped, but {reason}");
    let thread = std::thread::current();
    // The test runner would capture and hide `eprintln!`.
    writeln!(std::io::stderr(), "SKIPPED {}: {reason}", thread.name().unwrap_or("a test")).ok();
}

/// Whether the installation lacks one of these loadable modules; if so, reports the test as skipped.
#[track_caller]
pub fn skip_without(modules: &[&str]) -> bool {
    let installation = Installation::from_env();
    let missing = modules.iter().find(|module| !installation.has_module(module));
    if let Some(module) = missing {
        skip(&format!("this PostgreSQL {} has no {module}", installation.major));
    }
    missing.is_some()
}

/// The seed of generated tests: 1, unless `PG_TEST_SEED` names another.
pub fn seed() -> u64 {
    std::env::var("PG_TEST_SEED").map_or(1, |seed| seed.parse().expect("a number in PG_TEST_SEED"))
}
