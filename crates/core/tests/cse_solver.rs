//! CSE's bounds and solver against the thesis's examples and an independent solver.

use cardest_core::methods::cse::{Constraint, Minterm, Z_999, maximize_entropy, wilson_bounds};
use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, SolverStatus, SupportedConeT};
use rand::{Rng, SeedableRng, rngs::SmallRng};

const PLAIN: f64 = 1.0 / std::f64::consts::E;

fn conjunction(selectivities: &[f64], predicates: usize) -> f64 {
    selectivities.iter().enumerate().filter(|minterm| minterm.0 & predicates == predicates).map(|m| m.1).sum()
}

fn violation(selectivities: &[f64], constraints: &[Constraint]) -> f64 {
    let of = |constraint: &Constraint| {
        let selectivity = conjunction(selectivities, constraint.predicates);
        (constraint.low - selectivity).max(selectivity - constraint.high).max(0.0)
    };
    constraints.iter().map(of).sum()
}

#[test]
fn wilson_bounds_match_table_5_1() {
    #[rustfmt::skip]
    let table = [
        (0, 0.0, 11681.2), (1, 21.1726, 13516.3), (2, 164.683, 15254.2), (3, 405.334, 16921.9),
        (4, 716.157, 18535.9), (5, 1080.77, 20106.9), (6, 1488.34, 21642.6), (7, 1931.26, 23148.5),
        (8, 2403.93, 24628.8), (9, 2902.12, 26087.0), (10, 3422.51, 27525.7), (20, 9438.11, 41177.3),
        (30, 16316.4, 54025.3), (40, 23677.9, 66411.7), (50, 31362.3, 78486.2), (100, 72512.8, 136193.0),
        (200, 161231.0, 245273.0), (500, 447753.0, 552247.0), (1000, 988319.0, 1e6),
    ];
    for (passed, low, high) in table {
        let bounds = wilson_bounds(passed.into(), 1000.0, Z_999);
        assert!((bounds.0 * 1e6 - low).abs() <= 1e-3 * low, "{passed}: {bounds:?}");
        assert!((bounds.1 * 1e6 - high).abs() <= 1e-3 * high, "{passed}: {bounds:?}");
    }
}

#[test]
fn the_example_of_section_5_4_3_peaks_inside_its_bounds() {
    let minterms = [(0.1, 0.6), (0.05, 0.7)].map(|(low, high)| Minterm { prior: PLAIN, low, high });
    let solution = maximize_entropy(&minterms, &[Constraint { predicates: 0, low: 0.3, high: 1.0 }]);
    assert!(solution.iter().all(|selectivity| (selectivity - 0.367).abs() < 1e-3), "{solution:?}");
}

#[test]
fn the_example_of_section_5_2_4_leaves_the_third_predicate_independent() {
    let known = [(0b000, 1.0), (0b001, 0.1), (0b010, 0.2), (0b011, 0.05), (0b100, 0.01)];
    let constraints = known.map(|(predicates, known)| Constraint { predicates, low: known, high: known });
    let solution = maximize_entropy(&[Minterm { prior: PLAIN, low: 0.0, high: 1.0 }; 8], &constraints);
    assert!((solution[0b111] / (0.05 * 0.01) - 1.0).abs() < 1e-3, "{solution:?}");
}

/// Bounds around a skewed distribution. With `error`, those of the conjunctions miss it.
fn random_problem(rng: &mut SmallRng, predicates: u32, error: f64) -> (Vec<Minterm>, Vec<Constraint>) {
    let masses: Vec<f64> = (0..1 << predicates).map(|_| rng.random_range(-6.0..0.0f64).exp()).collect();
    let truth: Vec<f64> = masses.iter().map(|mass| mass / masses.iter().sum::<f64>()).collect();
    let minterm = |selectivity: &f64| {
        let (low, high) = wilson_bounds(selectivity * 500.0, 500.0, Z_999);
        Minterm { prior: PLAIN, low, high }
    };
    let constraint = |predicates: usize| {
        let centre = conjunction(&truth, predicates) * (error * rng.random_range(-1.0..1.0)).exp();
        let slack = if predicates == 0 || rng.random_bool(0.3) { 0.0 } else { rng.random_range(0.0..0.1) };
        Constraint { predicates, low: centre * (1.0 - slack), high: centre * (1.0 + slack) }
    };
    let known = (0..truth.len()).filter(|predicates| predicates.count_ones() <= 2);
    (truth.iter().map(minterm).collect(), known.map(constraint).collect())
}

/// The minterms by an interior-point method: of greatest entropy, or else of least violation.
fn by_clarabel(minterms: &[Minterm], constraints: &[Constraint], is_feasible: bool) -> Vec<f64> {
    // After the minterms come their entropies, or else the constraints' violations.
    let count = minterms.len();
    let variables = count + if is_feasible { count } else { constraints.len() };
    let (mut rows, mut limits) = (Vec::new(), Vec::new());
    let mut add_row = |entries: Vec<(usize, f64)>, limit: f64| {
        let mut row = vec![0.0; variables];
        entries.into_iter().for_each(|(variable, factor)| row[variable] = factor);
        rows.push(row);
        limits.push(limit);
    };
    for (index, minterm) in minterms.iter().enumerate() {
        add_row(vec![(index, 1.0)], minterm.high);
        add_row(vec![(index, -1.0)], -minterm.low);
    }
    for (index, &Constraint { predicates, low, high }) in constraints.iter().enumerate() {
        let excess = (!is_feasible).then_some((count + index, -1.0));
        let covered = |sign| (0..count).filter(move |m| m & predicates == predicates).map(move |m| (m, sign));
        add_row(covered(1.0).chain(excess).collect(), high + 1e-8);
        add_row(covered(-1.0).chain(excess).collect(), -low + 1e-8);
        add_row(excess.into_iter().collect(), f64::from(u8::from(is_feasible)));
    }
    let mut cones = vec![SupportedConeT::NonnegativeConeT(2 * count + 3 * constraints.len())];
    for index in (0..count).filter(|_| is_feasible) {
        add_row(vec![(count + index, -1.0)], 0.0);
        add_row(vec![(index, -1.0)], 0.0);
        add_row(Vec::new(), 1.0);
        cones.push(SupportedConeT::ExponentialConeT());
    }
    let mut costs = vec![if is_feasible { -1.0 } else { 1.0 }; variables];
    costs[..count].fill(0.0);
    let settings = DefaultSettings { verbose: false, ..DefaultSettings::default() };
    let (quadratic, matrix) = (CscMatrix::zeros((variables, variables)), CscMatrix::from(&rows));
    let mut solver = DefaultSolver::new(&quadratic, &costs, &matrix, &limits, &cones, settings).unwrap();
    solver.solve();
    assert!(matches!(solver.solution.status, SolverStatus::Solved | SolverStatus::AlmostSolved));
    solver.solution.x[..count].to_vec()
}

#[test]
fn the_optimum_is_that_of_an_interior_point_solver() {
    let mut rng = SmallRng::seed_from_u64(5);
    for case in 0..40 {
        let (minterms, constraints) = random_problem(&mut rng, 1 + case % 5, 0.0);
        let (ours, theirs) =
            (maximize_entropy(&minterms, &constraints), by_clarabel(&minterms, &constraints, true));
        for (ours, theirs) in ours.iter().zip(theirs) {
            assert!((ours - theirs).abs() < 5e-3 * theirs + 2e-5, "case {case}: {ours} against {theirs}");
        }
    }
}

#[test]
fn conflicting_bounds_are_violated_no_more_than_a_linear_program_must() {
    let mut rng = SmallRng::seed_from_u64(6);
    let mut conflicts = 0;
    for case in 0..40 {
        let (minterms, constraints) = random_problem(&mut rng, 2 + case % 4, 0.7);
        let least = violation(&by_clarabel(&minterms, &constraints, false), &constraints);
        let ours = violation(&maximize_entropy(&minterms, &constraints), &constraints);
        assert!(ours <= 1.01 * least + 1e-3, "case {case}: {ours} against {least}");
        conflicts += usize::from(least > 0.01);
    }
    assert!(conflicts >= 30);
}

#[test]
fn ten_predicates_converge_within_the_work_limit() {
    let mut rng = SmallRng::seed_from_u64(7);
    for case in 0..10 {
        let (minterms, constraints) = random_problem(&mut rng, 10, 0.0);
        let excess = violation(&maximize_entropy(&minterms, &constraints), &constraints);
        assert!(excess < 1e-3, "case {case}: {excess}");
    }
}
