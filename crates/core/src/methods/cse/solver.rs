//! Maximum entropy within bounds, by Newton's method on the dual.
//!
//! A minterm says of each predicate whether it holds, and is numbered by the bits of those that do.
//! Each constraint has a multiplier, and a minterm's selectivity is its prior times the exponential of
//! the multipliers of the constraints that cover it, cut to its own bounds. So there are only as many
//! unknowns as constraints, and every sum that a step needs is one transform over the subsets.

use super::cholesky::solve_symmetric;

/// The fixed limit on work: how often a solve may evaluate the dual.
const MAX_EVALUATIONS: usize = 64;
const WARM_UP_EVALUATIONS: usize = 16;
const RELATIVE_TOLERANCE: f64 = 1e-4;
const ABSOLUTE_TOLERANCE: f64 = 1e-13;
/// Capping the multipliers is the same as charging this much for each unit of violation. It outweighs
/// any gain in entropy, so bounds that conflict are violated as little as they can be.
const MAX_MULTIPLIER: f64 = 30.0;
const MAX_STEP: f64 = 6.0;
const MIN_DAMPING: f64 = 1e-7;

/// Bounds on the selectivity of the conjunction of `predicates`, a set of bits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Constraint {
    pub predicates: usize,
    pub low: f64,
    pub high: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Minterm {
    /// What the selectivity would be without any bound. The plain entropy, -x log x, peaks at 1 / e.
    pub prior: f64,
    pub low: f64,
    pub high: f64,
}

/// The selectivities of greatest entropy that keep to their own bounds and violate `constraints` least,
/// in the sum of the violations. The number of minterms must be a power of two.
pub fn maximize_entropy(minterms: &[Minterm], constraints: &[Constraint]) -> Vec<f64> {
    assert!(minterms.len().is_power_of_two());
    let mut point = Point::new(minterms.len(), constraints.len());
    // A minterm at its bound hides its curvature from Newton's method, and at the start many are. At the
    // optimum few are, so the optimum without their bounds is a quick way to get near.
    let is_solved =
        Dual { minterms, constraints, has_bounds: false }.minimize(&mut point, WARM_UP_EVALUATIONS);
    let is_within =
        |(selectivity, minterm): (&f64, &Minterm)| (minterm.low..=minterm.high).contains(selectivity);
    if !(is_solved && point.selectivities.iter().zip(minterms).all(is_within)) {
        Dual { minterms, constraints, has_bounds: true }.minimize(&mut point, MAX_EVALUATIONS);
    }
    point.selectivities
}

/// Replaces each entry by the sum over the minterms that have at least its bits.
pub fn sum_over_supersets<T: Copy>(values: &mut [T], add: impl Fn(T, T) -> T) {
    for_each_bit(values, |without, with| *without = add(*without, *with));
}

/// Visits each two entries that differ in one bit, one bit after another.
#[inline]
fn for_each_bit<T>(values: &mut [T], visit: impl Fn(&mut T, &mut T)) {
    for bit in (0..values.len().ilog2()).map(|bit| 1 << bit) {
        for block in values.chunks_exact_mut(2 * bit) {
            let (without, with) = block.split_at_mut(bit);
            without.iter_mut().zip(with).for_each(|(without, with)| visit(without, with));
        }
    }
}

struct Dual<'a> {
    minterms: &'a [Minterm],
    constraints: &'a [Constraint],
    /// Whether the minterms' own bounds apply.
    has_bounds: bool,
}

#[derive(Clone)]
struct Point {
    multipliers: Vec<f64>,
    value: f64,
    selectivities: Vec<f64>,
    /// For each conjunction: its selectivity, and the part of it from minterms not held by a bound.
    conjunctions: Vec<[f64; 2]>,
}

impl Point {
    fn new(minterms: usize, constraints: usize) -> Self {
        let (selectivities, conjunctions) = (vec![0.0; minterms], vec![[0.0; 2]; minterms]);
        Self { multipliers: vec![0.0; constraints], value: 0.0, selectivities, conjunctions }
    }
}

impl Dual<'_> {
    /// Moves `point` towards the optimum, and returns whether it got there.
    fn minimize(&self, point: &mut Point, evaluations: usize) -> bool {
        let (mut trial, mut step, mut damping) = (point.clone(), Step::default(), 1e-2);
        self.evaluate(point);
        for _ in 1..evaluations {
            if !step.find_movable(self.constraints, point) {
                return true;
            }
            let predicted = step.propose(self.constraints, point, damping, &mut trial.multipliers);
            let gained = if predicted > 0.0 { point.value - self.evaluate(&mut trial) } else { -1.0 };
            // A gain below the rounding error of the dual cannot be checked.
            if gained >= 0.01 * predicted.max(0.0) - 1e-14 {
                std::mem::swap(point, &mut trial);
                damping = (damping * if gained > 0.5 * predicted { 0.1 } else { 1.0 }).max(MIN_DAMPING);
            } else {
                damping = (damping * 10.0).max(1e-3);
            }
        }
        false
    }

    /// Fills in the rest of `point` from its multipliers, and returns the value to be minimized.
    fn evaluate(&self, point: &mut Point) -> f64 {
        let Point { multipliers, selectivities, conjunctions, .. } = point;
        let mut value = 0.0;
        selectivities.fill(1.0);
        for (constraint, &multiplier) in self.constraints.iter().zip(&*multipliers).filter(|c| *c.1 != 0.0) {
            selectivities[constraint.predicates] *= multiplier.exp();
            value -= multiplier * if multiplier > 0.0 { constraint.low } else { constraint.high };
        }
        for_each_bit(selectivities, |without, with| *with *= *without);
        for ((selectivity, sums), minterm) in
            selectivities.iter_mut().zip(&mut *conjunctions).zip(self.minterms)
        {
            let unbounded = (*selectivity * minterm.prior).clamp(1e-280, 1e280);
            let bounded =
                if self.has_bounds { unbounded.max(minterm.low).min(minterm.high) } else { unbounded };
            let is_free = bounded == unbounded;
            value += if is_free || bounded == 0.0 {
                bounded
            } else {
                bounded * (1.0 + (unbounded / bounded).ln())
            };
            (*selectivity, *sums) = (bounded, [bounded, if is_free { bounded } else { 0.0 }]);
        }
        sum_over_supersets(conjunctions, |a, b| [a[0] + b[0], a[1] + b[1]]);
        point.value = value;
        value
    }
}

/// A multiplier that a step may change.
#[derive(Clone, Copy)]
struct Movable {
    index: usize,
    predicates: usize,
    slope: f64,
    /// How far it may move each way before the dual has a kink: at zero, and at the cap.
    reach: (f64, f64),
    change: f64,
}

#[derive(Default)]
struct Step {
    movable: Vec<Movable>,
    matrix: Vec<f64>,
    changes: Vec<f64>,
}

impl Step {
    /// Returns false if the point is optimal.
    fn find_movable(&mut self, constraints: &[Constraint], point: &Point) -> bool {
        self.movable.clear();
        let mut is_optimal = true;
        for (index, (constraint, &multiplier)) in constraints.iter().zip(&point.multipliers).enumerate() {
            let &Constraint { predicates, low, high } = constraint;
            let selectivity = point.conjunctions[predicates][0];
            let (target, least, most) = match multiplier {
                _ if low == high => (low, -MAX_MULTIPLIER, MAX_MULTIPLIER),
                m if m > 0.0 || m == 0.0 && selectivity < low => (low, 0.0, MAX_MULTIPLIER),
                m if m < 0.0 || selectivity > high => (high, -MAX_MULTIPLIER, 0.0),
                _ => continue,
            };
            let (slope, reach) = (selectivity - target, (least - multiplier, most - multiplier));
            if slope > 0.0 && reach.0 >= 0.0 || slope < 0.0 && reach.1 <= 0.0 {
                continue;
            }
            is_optimal &= slope.abs() <= RELATIVE_TOLERANCE * target + ABSOLUTE_TOLERANCE;
            self.movable.push(Movable { index, predicates, slope, reach, change: 0.0 });
        }
        !is_optimal
    }

    /// Writes the multipliers after a damped Newton step, and returns the gain that it should bring.
    fn propose(&mut self, constraints: &[Constraint], point: &Point, damping: f64, next: &mut [f64]) -> f64 {
        /// A multiplier that overshoots a kink is pinned there, and the others are solved for again.
        const MAX_ROUNDS: usize = 4;
        let curvature = |a: &Movable, b: &Movable| point.conjunctions[a.predicates | b.predicates][1];
        // Pinned multipliers are kept at the end.
        let mut loose = self.movable.len();
        for _ in 0..MAX_ROUNDS {
            self.matrix.clear();
            self.changes.clear();
            let (unknown, pinned) = self.movable.split_at(loose);
            for (row, a) in unknown.iter().enumerate() {
                self.matrix.extend(unknown[..row].iter().map(|b| curvature(a, b)));
                let scale = point.conjunctions[a.predicates][0].max(constraints[a.index].low);
                self.matrix.push(curvature(a, a) + damping * scale + a.slope.abs() / (4.0 * MAX_MULTIPLIER));
                self.changes.push(-a.slope - pinned.iter().map(|b| curvature(a, b) * b.change).sum::<f64>());
            }
            solve_symmetric(&mut self.matrix, &mut self.changes);
            for (position, &change) in self.changes.iter().enumerate().rev() {
                let movable = &mut self.movable[position];
                movable.change =
                    change.max(movable.reach.0.max(-MAX_STEP)).min(movable.reach.1.min(MAX_STEP));
                if movable.change != change {
                    loose -= 1;
                    self.movable.swap(position, loose);
                }
            }
            if loose == self.changes.len() {
                break;
            }
        }
        next.copy_from_slice(&point.multipliers);
        let mut predicted = 0.0;
        for (row, a) in self.movable.iter().enumerate() {
            next[a.index] = (next[a.index] + a.change).clamp(-MAX_MULTIPLIER, MAX_MULTIPLIER);
            let cross: f64 = self.movable[..row].iter().map(|b| curvature(a, b) * b.change).sum();
            predicted -= a.change * (a.slope + cross + 0.5 * curvature(a, a) * a.change);
        }
        predicted
    }
}
