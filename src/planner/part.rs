//! A relation of the query as sampled rows: one filtered table, or several that together make it up.

use crate::store::synopsis::{Columns, Synopsis};
use cardest_core::estimate::{Estimate, Method};
use cardest_core::filter::Predicate;
use cardest_core::graph::{JoinGraph, Relation};
use cardest_core::policy::Policy;
use cardest_core::util::bitmap::Bitmap;
use cardest_core::util::relation_set::RelationSet;
use std::rc::Rc;

/// The most parts that one relation may have.
pub const MAX_PARTS: usize = 16;

#[derive(Clone)]
pub struct Part {
    pub relation: Relation,
    /// By the attribute numbers of the query's relation, and only those that the user may read.
    pub columns: Columns,
    /// The share of the passing rows that restrictions which could not be run are thought to leave.
    pub unevaluated: f64,
    /// The relation's rows now, as a multiple of those analyzed.
    pub growth: f64,
    /// The synopsis, if the part is all of one table's.
    pub synopsis: Option<Rc<Synopsis>>,
    /// Whether an upper bound on the part's rows holds for the relation's.
    pub is_provable: bool,
}

impl Part {
    pub fn restricted(&self, predicate: Predicate) -> Part {
        let filter = self.relation.filter.and(predicate).into();
        Part { relation: Relation { table: self.relation.table.clone(), filter }, ..self.clone() }
    }

    /// The same table with only `rows`, which were derived from the passing ones.
    pub fn reduced_to(&self, rows: Bitmap) -> Part {
        let share = rows.count() as f64 / self.relation.filter.passing_rows().max(1) as f64;
        let is_exact = self.relation.is_exact();
        let reduced = self.restricted(Predicate { is_exact, ..Predicate::exact(rows, share) });
        Part {
            synopsis: None,
            is_provable: self.is_provable && is_exact && self.unevaluated == 1.0,
            ..reduced
        }
    }

    pub fn scale(&self) -> f64 {
        self.unevaluated * self.growth
    }

    /// The rows by the sample's weights, without the care that `estimate` takes.
    pub fn rough_rows(&self) -> f64 {
        self.relation.passing_weight() * self.scale()
    }

    pub fn is_certainly_empty(&self) -> bool {
        self.relation.is_exact() && self.relation.filter.passing_rows() == 0
    }

    pub fn estimate(&self, policy: &Policy) -> Option<Estimate> {
        let estimate = if self.relation.is_exact() && policy.allows(Method::Sample) {
            Estimate::exact(self.relation.passing_weight(), Method::Sample)
        } else {
            let graph = Rc::new(JoinGraph { relations: vec![self.relation.clone()], ..JoinGraph::default() });
            policy.estimator(&graph, None).estimate(RelationSet::single(0))?
        };
        Some(rescaled(estimate, self.unevaluated, self.growth))
    }
}

/// Applies what was not counted but assumed, and widens the interval for it.
pub fn rescaled(estimate: Estimate, unevaluated: f64, growth: f64) -> Estimate {
    if unevaluated == 1.0 && growth == 1.0 {
        return estimate;
    }
    let (ceiling, scaled) = (estimate.high * growth.max(1.0), estimate.scaled(unevaluated * growth));
    let doubt = if unevaluated == 1.0 { 1.0 } else { 4.0 } * growth.max(1.0 / growth).sqrt();
    Estimate {
        low: scaled.low / doubt,
        high: (scaled.high * doubt).min(ceiling * doubt).max(scaled.rows),
        ..scaled
    }
}

pub fn total(parts: &[Part], policy: &Policy) -> Option<Estimate> {
    parts
        .iter()
        .try_fold(Estimate::exact(0.0, Method::Sample), |sum, part| Some(sum.plus(part.estimate(policy)?)))
}
