//! How long CSE's solver takes.

use crate::{print_table, quantile};
use cardest_core::methods::cse::{Constraint, Minterm, Z_999, maximize_entropy, wilson_bounds};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::hint::black_box;
use std::time::Instant;

const PROBLEMS: usize = 100;
const TABLE_ROWS: usize = 20_000;
const SAMPLE_ROWS: usize = 1000;

/// Predicates that all depend on one hidden value, with bounds as the estimator sets them.
fn problem(rng: &mut SmallRng, predicates: usize) -> (Vec<Minterm>, Vec<Constraint>) {
    let tests: Vec<(f64, f64)> =
        (0..predicates).map(|_| (rng.random(), rng.random_range(0.1..0.9))).collect();
    let mut row = || {
        let hidden: f64 = rng.random();
        let mut passes =
            |&(pull, limit): &(f64, f64)| pull * hidden + (1.0 - pull) * rng.random::<f64>() < limit;
        tests.iter().fold(0, |minterm, test| minterm << 1 | usize::from(passes(test)))
    };
    let rows: Vec<usize> = (0..TABLE_ROWS).map(|_| row()).collect();
    let selectivity =
        |bits: usize| rows.iter().filter(|&&row| row & bits == bits).count() as f64 / TABLE_ROWS as f64;
    let singles: Vec<f64> = (0..predicates).map(|bit| selectivity(1 << bit)).collect();
    let minterm = |minterm: usize| {
        let fraction =
            |(bit, &passes): (usize, &f64)| if minterm >> bit & 1 == 1 { passes } else { 1.0 - passes };
        let passed = rows[..SAMPLE_ROWS].iter().filter(|&&row| row == minterm).count();
        let (low, high) = wilson_bounds(passed as f64, SAMPLE_ROWS as f64, Z_999);
        Minterm { prior: singles.iter().enumerate().map(fraction).product(), low, high }
    };
    let constraint = |predicates: usize| {
        let (known, slack) = (selectivity(predicates), if predicates.count_ones() == 2 { 0.01 } else { 0.0 });
        Constraint { predicates, low: known * (1.0 - slack), high: known * (1.0 + slack) }
    };
    let known = (0..1usize << predicates).filter(|bits| bits.count_ones() <= 2);
    ((0..1 << predicates).map(minterm).collect(), known.map(constraint).collect())
}

pub fn report() {
    let mut rng = SmallRng::seed_from_u64(1);
    let row = |predicates: usize| {
        let microseconds = |_| {
            let (minterms, constraints) = problem(&mut rng, predicates);
            let once = |_| {
                let start = Instant::now();
                black_box(maximize_entropy(black_box(&minterms), &constraints));
                start.elapsed().as_secs_f64() * 1e6
            };
            (0..5).map(once).fold(f64::INFINITY, f64::min)
        };
        let mut times: Vec<f64> = (0..PROBLEMS).map(microseconds).collect();
        let quantiles = [0.5, 0.9, 1.0].map(|fraction| format!("{:.0}", quantile(&mut times, fraction)));
        [predicates.to_string()].into_iter().chain(quantiles).collect()
    };
    print_table(
        "CSE's solver",
        &format!(
            "Microseconds for one solve, the best of 5 runs, over {PROBLEMS} problems with bounds on every \
             predicate and pair and a sample of {SAMPLE_ROWS} rows. An estimate takes two solves."
        ),
        &["predicates", "p50", "p90", "max"],
        [5, 10].map(row),
    );
}
