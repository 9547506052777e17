//! Rescale: from the tables as they were analyzed to the tables now, and for the filters that were not run.

use super::{Counter, Policy};
use crate::estimate::{Estimate, Estimator, Method};
use crate::graph::{JoinGraph, Relation};
use crate::heuristics::changes::UNKNOWN_CHANGED_FRACTION;
use crate::heuristics::counting::SMALL_GROUP_ROWS;
use crate::heuristics::widening::ASSUMED_FRACTION_ERROR;
use crate::tree::Drift;
use crate::util::relation_set::RelationSet;

/// What must be assumed of a filtered table, because its synopsis cannot show it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Assumed {
    /// The fraction of the passing rows that restrictions which could not be run are thought to leave.
    pub unevaluated: f64,
    /// The most rows that could pass, over those estimated, given what had to be guessed. One if nothing was.
    pub headroom: f64,
    /// Whether some restriction keeps PostgreSQL's selectivity, for all rows or for those with wide values.
    pub is_guessed: bool,
    /// The table's rows now, as a multiple of those analyzed.
    pub growth: f64,
    /// The blocks added since, over those analyzed. `growth` omits them if their sample has no passing row.
    pub added_fraction: f64,
    /// The rows added, updated or deleted since, or that a sample of blocks could have passed over.
    pub changed_rows: f64,
    /// Those of them that may have passed the filter before, and no longer do.
    pub lost_rows: f64,
    /// Whether the table's present state has refuted what the sample says of the filter.
    pub is_refuted: bool,
    /// Whether these rows were read while planning, because no synopsis has them.
    pub is_new: bool,
    /// Whether they also outnumber the old rows that pass.
    pub is_mostly_appended: bool,
    /// Whether they are a sample of what an operator returns.
    pub is_derived: bool,
    /// Whether an upper bound on the synopsis's rows holds for the table's.
    pub is_provable: bool,
}

impl Assumed {
    pub const NOTHING: Self = Self {
        unevaluated: 1.0,
        headroom: 1.0,
        is_guessed: false,
        growth: 1.0,
        added_fraction: 0.0,
        changed_rows: 0.0,
        lost_rows: 0.0,
        is_refuted: false,
        is_new: false,
        is_mostly_appended: false,
        is_derived: false,
        is_provable: true,
    };

    /// Applies a restriction that could not be run, and is thought to leave `fraction` of the rows.
    pub fn guess(&mut self, fraction: f64) {
        self.unevaluated *= fraction;
        self.headroom /= fraction.max(f64::EPSILON);
        self.is_guessed = true;
    }

    /// Adds the rows that have changed since the analysis.
    pub fn allow_for(&mut self, drift: &Drift) {
        let uncounted = if drift.is_unknown { UNKNOWN_CHANGED_FRACTION * drift.rows } else { 0.0 };
        self.changed_rows += drift.changed_rows() + uncounted;
        self.lost_rows += (1.0 - drift.growth).max(drift.modified_fraction) * drift.rows + uncounted;
        self.is_provable &= !drift.is_unknown;
    }

    pub fn scale(&self) -> f64 {
        self.unevaluated * self.growth
    }
}

/// A filtered table that supplies some or all of the rows of one of the query's relations.
#[derive(Clone)]
pub struct Input {
    pub relation: Relation,
    pub assumed: Assumed,
}

impl Input {
    /// The rows by the sample's weights, without the care that `scan` takes.
    pub fn rough_rows(&self) -> f64 {
        self.relation.passing_weight() * self.assumed.scale()
    }

    pub fn scan(&self, policy: &Policy) -> Option<Estimate> {
        Some(allow_for_guesses(self.counted_scan(policy)?, self.assumed.headroom))
    }

    fn counted_scan(&self, policy: &Policy) -> Option<Estimate> {
        let counted = if self.relation.is_exact() && policy.allows(Method::Sample) {
            Estimate::exact(self.relation.passing_weight(), Method::Sample)
        } else {
            let graph = JoinGraph::of_scan(self.relation.clone());
            Counter::new(policy, &graph, None).estimate(graph.all())?
        };
        Some(rescaled(counted, self.assumed.unevaluated, self.assumed.growth))
    }
}

/// The rows of several inputs together.
pub fn scan_all<'a>(inputs: impl IntoIterator<Item = &'a Input>, policy: &Policy) -> Option<Estimate> {
    let none = Estimate::exact(0.0, Method::Sample);
    inputs.into_iter().try_fold(none, |sum, input| Some(sum.plus(input.scan(policy)?)))
}

/// The same before `allow_for_guesses`.
pub fn scan_without_guesses(inputs: &[Input], policy: &Policy) -> Option<Estimate> {
    let none = Estimate::exact(0.0, Method::Sample);
    inputs.iter().try_fold(none, |sum, input| Some(sum.plus(input.counted_scan(policy)?)))
}

/// Applies what was not counted but assumed, and widens the interval for it.
fn rescaled(estimate: Estimate, unevaluated: f64, growth: f64) -> Estimate {
    // A guess is widened last. Any other factor fits a sample to a count that is itself an estimate.
    let fitted = if unevaluated == 1.0 { 1.0 } else { ASSUMED_FRACTION_ERROR };
    estimate.scaled(unevaluated * growth).widened(fitted * growth.max(1.0 / growth).sqrt())
}

/// PostgreSQL's selectivity is often a mere default, so nothing limits the count but the rows it applies to.
pub fn allow_for_guesses(estimate: Estimate, headroom: f64) -> Estimate {
    Estimate {
        low: if headroom > 1.0 { 0.0 } else { estimate.low },
        high: estimate.high * headroom,
        ..estimate
    }
}

/// `inputs` has one input for each of the graph's relations.
pub fn join(counted: Estimate, graph: &JoinGraph, inputs: &[Input], relations: RelationSet) -> Estimate {
    let multiplying = relations - graph.inner_sides(relations);
    let unevaluated = multiplying.iter().map(|relation| inputs[relation].assumed.unevaluated).product();
    rescaled(counted, unevaluated, growth(graph, inputs, multiplying))
}

/// A join grows as its largest-growing relation does, since new rows bring new keys. A relation that
/// is only looked up by a unique key adds no rows, however it grows.
fn growth(graph: &JoinGraph, inputs: &[Input], relations: RelationSet) -> f64 {
    let growth_of = |relation: usize| inputs[relation].assumed.growth;
    if relations.iter().all(|relation| growth_of(relation) == 1.0) {
        return 1.0;
    }
    let driving = relations.iter().filter(|&relation| !graph.is_looked_up(relation, relations));
    let least = || relations.iter().map(growth_of).fold(f64::INFINITY, f64::min);
    driving.map(growth_of).reduce(f64::max).unwrap_or_else(least)
}

/// As in PostgreSQL: groups of few rows multiply with the table, and large ones survive a filter.
pub fn groups(counted: Estimate, inputs: &[Input], grouped: RelationSet) -> Estimate {
    let unevaluated: f64 = inputs.iter().map(|input| input.assumed.unevaluated).product();
    let growth = grouped.iter().map(|relation| inputs[relation].assumed.growth).fold(1.0, f64::max);
    let rows = inputs.iter().map(|input| input.relation.passing_weight()).fold(1.0, f64::max);
    let rows_a_group = (rows / counted.rows.max(1.0)).max(1.0);
    let surviving = 1.0 - (1.0 - unevaluated.min(1.0)).powf(rows_a_group);
    rescaled(counted, surviving, if rows_a_group < SMALL_GROUP_ROWS { growth } else { 1.0 })
}
