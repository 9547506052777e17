//! The `cse` method: combined selectivity estimation, from Müller's *Selected Problems in Cardinality
//! Estimation*. It finds the distribution of greatest entropy that the sample and the sketches allow.

mod belief;
mod cholesky;
mod conjunction;
mod evidence;
mod solver;
mod term;

pub use evidence::{Z_999, wilson_bounds};
pub use solver::{Constraint, Minterm, maximize_entropy};

use crate::estimate::{Effort, Estimate, Estimator, Method, Z_95};
use crate::filter::Predicate;
use crate::graph::{JoinGraph, Relation};
use crate::util::relation_set::RelationSet;
use belief::Belief;
use conjunction::Conjunction;
use evidence::Prefix;
use std::rc::Rc;
use term::Term;

/// With this many passing rows, the sample alone is right to about 2%.
const ENOUGH_ROWS: usize = 2048;
/// The estimate for a result that seems empty: a row may have come since the analysis.
pub(super) const MIN_ROWS: f64 = 0.5;

pub struct Cse {
    graph: Rc<JoinGraph>,
    effort: Effort,
    scans: Vec<Option<Estimate>>,
}

impl Cse {
    pub fn new(graph: Rc<JoinGraph>, effort: Effort) -> Self {
        Self { scans: vec![None; graph.relations.len()], graph, effort }
    }

    /// The rows of one relation that pass its filter.
    pub fn scan(&mut self, relation: usize) -> Estimate {
        *self.scans[relation]
            .get_or_insert_with(|| estimate_scan(&self.graph.relations[relation], self.effort))
    }
}

impl Estimator for Cse {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        Some(self.scan(relations.only()?))
    }
}

fn estimate_scan(relation: &Relation, effort: Effort) -> Estimate {
    let Relation { table, filter } = relation;
    let Some(passing) = filter.passing().filter(|_| !relation.is_exact() && table.rows() > 0.0) else {
        let rows = if filter.passing().is_some() { relation.passing_weight() } else { table.rows() };
        return Estimate::exact(rows, Method::Cse);
    };
    let enough_rows = effort.scale(ENOUGH_ROWS).max(ENOUGH_ROWS);
    let sample = Prefix::tested(table, filter);
    let is_tested = filter.evaluated_rows() == table.sampled_rows();
    let has_enough = is_tested && filter.passing_rows() >= enough_rows;
    let evidence = if has_enough { sample.of_many(relation.selectivity()) } else { sample.of(passing) };
    let (belief, (low, high)) = match filter.predicates() {
        [only] if only.values.is_some() || !has_enough => {
            let belief = Term::new(table, only, |_| evidence).belief;
            (belief, belief.interval_95())
        }
        _ if has_enough => (Belief::exact(evidence.selectivity), evidence.bounds(Z_95)),
        predicates => {
            let term = |predicate: &Predicate| {
                Term::new(table, predicate, |rows| {
                    sample.shortened(rows, enough_rows / 4).of(&predicate.passing)
                })
            };
            let conjunction = Conjunction { table, sample: &sample, enough_rows };
            let belief = conjunction.selectivity(predicates.iter().map(term).collect(), evidence);
            (belief, belief.interval_95())
        }
    };
    let seen = if filter.is_exact() { filter.passing_rows() as f64 } else { 0.0 };
    let rows = (belief.likely * table.rows()).max(seen).max(MIN_ROWS);
    // Counts are whole numbers, which matters when they are small.
    let (low, high) = ((low * table.rows()).floor().max(seen), (high * table.rows() - 1e-6).ceil());
    Estimate { rows, low: low.min(rows), high: high.max(rows).max(1.0), method: Method::Cse }
}
