//! The values of subqueries in expressions, once they have been estimated.

use crate::pg::calls::MAX_NODES;
use crate::pg::nodes::expr::{Expr, Shape};
use crate::pg::planner::Root;
use crate::pg::planner::hooks::keep_with_planner_memory;
use cardest_core::util::hash::Map;
use std::cell::RefCell;

/// A parameter that a subquery sets, or the plan of an IN.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Subquery {
    Parameter(i32),
    Listed(usize),
}

impl Subquery {
    pub fn of(node: Expr) -> Option<Self> {
        match node.shape() {
            Shape::AnySubquery { plan, .. } => Some(Self::Listed(plan)),
            _ => node.internal_parameter().filter(|_| node == node.stripped()).map(Self::Parameter),
        }
    }
}

/// One run of the planner, and a subquery in it.
type Key = (usize, Subquery);

thread_local! {
    /// A constant, which for IN is an array. `None` if the value was sought in vain.
    static VALUES: RefCell<Map<Key, Option<Expr>>> = RefCell::default();
}

struct Forgetting(Key);

impl Drop for Forgetting {
    fn drop(&mut self) {
        // The thread's storage is gone if the process is already exiting.
        VALUES.try_with(|values| values.borrow_mut().remove(&self.0)).unwrap_or_default();
    }
}

/// Notes what `estimate` gives, unless the subquery has been met before.
pub fn learn(root: Root, subquery: Subquery, estimate: impl FnOnce() -> Option<Expr>) {
    let key = (root.glob as usize, subquery);
    if !VALUES.with_borrow(|values| values.contains_key(&key)) {
        let value = estimate();
        keep_with_planner_memory(root, Forgetting(key));
        VALUES.with_borrow_mut(|values| values.insert(key, value));
    }
}

/// The expression with constants for the subqueries whose values are known, if it has any.
pub fn substituted(root: Root, expr: Expr) -> Option<Expr> {
    if VALUES.with_borrow(Map::is_empty) || expr.nodes().nth(MAX_NODES).is_some() {
        return None;
    }
    let pair = |node: Expr| {
        let key = (root.glob as usize, Subquery::of(node)?);
        let value = VALUES.with_borrow(|values| *values.get(&key)?)?;
        let Shape::AnySubquery { test, .. } = node.shape() else { return Some((node, value)) };
        let Shape::Operator(operator) = test.shape() else { return None };
        Some((node, operator.with_any_of(value)))
    };
    let pairs: Vec<_> = expr.nodes().filter_map(pair).collect();
    (!pairs.is_empty()).then(|| expr.replacing(&pairs))
}
