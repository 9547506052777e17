//! What the settings allow.

use crate::estimate::{Effort, Estimator, Method};
use crate::graph::JoinGraph;
use crate::heuristics::tiers::FULL_EFFORT;
use crate::watch::Pace;
use std::rc::Rc;

pub type NewEstimator = fn(Rc<JoinGraph>, Effort) -> Box<dyn Estimator>;

#[derive(Clone, Debug)]
pub struct Policy {
    /// `None` is `auto`.
    pub method: Option<Method>,
    /// What `auto` must do without.
    pub disabled: Vec<Method>,
    pub effort: Effort,
    /// Makes the estimator of `Method::Drs`, which is in a crate that depends on this one.
    pub join_sampler: Option<NewEstimator>,
}

impl Policy {
    pub const AUTO: Policy =
        Policy { method: None, disabled: Vec::new(), effort: Effort::DEFAULT, join_sampler: None };

    /// Whether work is limited by what the query can repay. A chosen method, or a great effort, gets all of it.
    pub fn is_tiered(&self) -> bool {
        self.method.is_none() && self.effort.0 < FULL_EFFORT
    }

    /// The pace never lifts the limits of the tiers.
    pub fn at(&self, pace: Pace) -> Self {
        let effort = Effort(self.effort.0 * pace.factor());
        Self { effort: if effort.0 < FULL_EFFORT { effort } else { self.effort }, ..self.clone() }
    }

    /// Whether planning may read tables and indexes.
    pub fn may_probe(&self) -> bool {
        self.effort.0 > 0.0 && self.allows(Method::Walk)
    }

    pub fn allows(&self, method: Method) -> bool {
        self.method.map_or(!self.disabled.contains(&method), |only| only == method)
    }
}
