//! What the settings allow.

use crate::estimate::{Effort, Method};
use crate::heuristics::tiers::FULL_EFFORT;

#[derive(Clone, Debug)]
pub struct Policy {
    /// `None` is `auto`.
    pub method: Option<Method>,
    /// What `auto` must do without.
    pub disabled: Vec<Method>,
    pub effort: Effort,
}

impl Policy {
    pub const AUTO: Policy = Policy { method: None, disabled: Vec::new(), effort: Effort::DEFAULT };

    /// Whether work is limited by what the query can repay. A chosen method, or a great effort, gets all of it.
    pub fn is_tiered(&self) -> bool {
        self.method.is_none() && self.effort.0 < FULL_EFFORT
    }

    /// Whether planning may read tables and indexes.
    pub fn may_probe(&self) -> bool {
        self.effort.0 > 0.0 && self.allows(Method::Walk)
    }

    pub fn allows(&self, method: Method) -> bool {
        self.method.map_or(!self.disabled.contains(&method), |only| only == method)
    }
}
