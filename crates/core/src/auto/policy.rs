//! What the settings allow.

use crate::estimate::{Effort, Method};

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

    pub fn allows(&self, method: Method) -> bool {
        self.method.map_or(!self.disabled.contains(&method), |only| only == method)
    }
}
