//! What one relation's rows meet in some others.

use crate::filter::{CodeSet, Predicate};
use crate::graph::Relation;
use crate::methods::factor::Factor;
use crate::synopsis::JoinSketch;
use crate::util::cache::cached_count;
use bytemuck::{Pod, Zeroable};
use std::rc::Rc;

/// A filter that favours heavy keys or light ones changes what the other filters meet. This is the error, relative to
/// the logarithm of its degree ratio. Arbitrary.
const RATIO_ERROR: f64 = 0.4;

pub struct Partners<'a> {
    relation: &'a Relation,
    sketches: Vec<Rc<JoinSketch>>,
}

/// Sums over rows of the grid. Each row stands for itself, and by the rest of its weight for unseen ones.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Sums {
    rows: f64,
    joined: f64,
    unseen_rows: f64,
    unseen_joined: f64,
    /// Of `unseen_joined`.
    variance: f64,
}

impl Sums {
    fn of(sketches: &[Rc<JoinSketch>], rows: impl Iterator<Item = usize>) -> Self {
        let (grids, weights): (Vec<&[f32]>, _) =
            (sketches.iter().map(|sketch| sketch.grid()).collect(), sketches[0].weights());
        rows.take_while(|&row| row < weights.len()).fold(Self::default(), |sums, row| {
            let (joined, unseen) = (
                grids.iter().map(|grid| f64::from(grid[row])).product::<f64>(),
                f64::from(weights[row]) - 1.0,
            );
            Self {
                rows: sums.rows + 1.0,
                joined: sums.joined + joined,
                unseen_rows: sums.unseen_rows + unseen,
                unseen_joined: sums.unseen_joined + unseen * joined,
                variance: sums.variance + unseen * (unseen + 1.0) * joined * joined,
            }
        })
    }

    fn of_all_rows(sketches: &[Rc<JoinSketch>]) -> Self {
        cached_count(sketches, |sketches| Some(Self::of(sketches, 0..))).unwrap_or_default()
    }

    fn total(&self) -> Factor {
        let value = self.joined + self.unseen_joined;
        Factor { value, variance: if value > 0.0 { self.variance / (value * value) } else { 1.0 } }
    }
}

impl<'a> Partners<'a> {
    pub fn new(relation: &'a Relation, sketches: Vec<Rc<JoinSketch>>) -> Self {
        Self { relation, sketches }
    }

    /// The unfiltered rows of the join with all partners.
    pub fn joined_rows(&self) -> Factor {
        let known = |sketch: &Rc<JoinSketch>| Some((sketch.joined_rows?, sketch.clone()));
        match self.sketches.iter().filter_map(known).max_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((rows, _)) if self.sketches.len() == 1 => Factor::exact(rows),
            // The grid errs alike on the largest join with one partner, whose size is known.
            Some((rows, largest)) => {
                let alone = Sums::of_all_rows(&[largest]).total().value;
                Sums::of_all_rows(&self.sketches).total().times(Factor::exact(if alone > 0.0 {
                    rows / alone
                } else {
                    1.0
                }))
            }
            None => Sums::of_all_rows(&self.sketches).total(),
        }
    }

    /// How many more rows all partners join together than they would if the `groups` of them were independent.
    pub fn correlation(&self, groups: Vec<Vec<Rc<JoinSketch>>>) -> Factor {
        let all = Sums::of_all_rows(&self.sketches);
        let rows = all.rows + all.unseen_rows;
        let mean = |sketches: Vec<_>| Sums::of_all_rows(&sketches).total().value / rows;
        let ratio = all.total().value / rows / groups.into_iter().map(mean).product::<f64>();
        // A grid without a joining row cannot tell a rare one from none.
        if ratio > 0.0 {
            Factor { value: ratio, ..all.total() }
        } else {
            Factor { value: 1.0, variance: 1.0 }
        }
    }

    /// The partners of one of the filter's `rows`, as a multiple of those of any row.
    pub fn degree_ratio(&self, rows: f64) -> Factor {
        let Relation { table, filter } = self.relation;
        let Some(rows_that_pass) = filter.passing() else { return Factor::exact(1.0) };
        let by_buckets: Vec<f64> =
            self.sketches.iter().filter_map(|sketch| self.by_buckets(sketch)).collect();
        let with_error = |value: f64, variance: f64| Factor {
            value,
            variance: variance + (RATIO_ERROR * value.max(1e-3).ln()).powi(2),
        };
        if let (&[ratio], 1) = (&by_buckets[..], self.sketches.len()) {
            return with_error(ratio, 0.0);
        }
        let (all, passing) =
            (Sums::of_all_rows(&self.sketches), Sums::of(&self.sketches, rows_that_pass.ones()));
        if all.total().value == 0.0 {
            return Factor::exact(1.0);
        }
        // One row like those that the grid lacks is counted in, with what the buckets say of the filter.
        let prior_weight = (all.unseen_rows / all.rows).max(1e-6);
        let prior_ratio = by_buckets.iter().product::<f64>().powf(1.0 / by_buckets.len().max(1) as f64);
        let prior = prior_ratio * all.unseen_joined / all.unseen_rows.max(1e-6);
        let unseen_mean =
            (passing.unseen_joined + prior_weight * prior) / (passing.unseen_rows + prior_weight);
        let joined = passing.joined + (rows - passing.rows).max(0.0) * unseen_mean;
        let ratio = joined / rows.max(passing.rows).max(1e-6) / (all.total().value / table.rows());
        with_error(ratio, (1.0 - rows / table.rows()).max(0.0) * passing.total().variance)
    }

    /// Predicates tend to favour the same rows, so each further one counts half as much.
    fn by_buckets(&self, sketch: &JoinSketch) -> Option<f64> {
        let ratio = |predicate: &Predicate| match predicate.passing.codes() {
            Some(codes) => sketch.degree_ratio(predicate.column?, codes),
            None => {
                let codes =
                    CodeSet::of_values(&self.relation.table, predicate.column?, predicate.values.as_ref()?)?;
                sketch.degree_ratio(predicate.column?, &codes)
            }
        };
        let mut ratios: Vec<f64> =
            self.relation.filter.predicates().iter().map(ratio).collect::<Option<_>>()?;
        ratios.sort_by(|a, b| a.ln().abs().total_cmp(&b.ln().abs()));
        Some(ratios.into_iter().fold(1.0, |weaker, ratio| f64::sqrt(weaker) * ratio))
    }
}
