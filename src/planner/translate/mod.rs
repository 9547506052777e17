//! Translates the planner's structures into the core's tree. It reads no data, and translates each query level once.

mod comparison;
pub mod data_type;
pub mod indexed;
mod join;
mod lists;
mod needles;
pub mod numbering;
mod ordering;
mod parameter;
mod relation;
mod restricted;
pub mod scalar;
pub mod size;
mod upper;

pub use join::Joined;
pub use upper::Upper;

use crate::pg::errors::guard::check_stack;
use crate::pg::planner::{Rel, Root};
use cardest_core::auto::Policy;
use cardest_core::estimate::Reason;
use cardest_core::tree::{BaseTable, Tree};
use cardest_core::util::hash::Map;
use std::cell::{Cell, RefCell};
use std::hash::Hash;
use std::rc::Rc;

/// A chain of CTEs can be thousands long, and PostgreSQL plans it in a loop.
const MAX_DEPTH: usize = 24;

/// Gives a scan its table, which is the way to its data.
pub trait Tables {
    fn of_relation(&self, root: Root, rel: Rel) -> Box<dyn BaseTable>;

    /// A table of a level that has no relations yet, of which one column is read.
    fn of_column(&self, root: Root, var: cardest_core::tree::Var) -> Option<Box<dyn BaseTable>>;

    /// Whether the relation is read by the rights of a view's owner, which the role lacks.
    fn is_hidden(&self, root: Root, rel: Rel) -> bool;

    /// If a policy restricts the relation, whether the role may read each column of the rows that it shows.
    fn under_policy(&self, root: Root, rel: Rel) -> Option<Box<dyn Fn(i16) -> bool>>;
}

/// The trees of one statement.
pub struct Translator {
    policy: Policy,
    tables: Box<dyn Tables>,
    depth: Cell<usize>,
    joins: RefCell<Map<Root, Result<Rc<Joined>, Reason>>>,
    uppers: RefCell<Map<Root, Result<Rc<Upper>, Reason>>>,
    recursions: RefCell<Map<Root, Option<Tree>>>,
    selections: RefCell<Map<(Root, usize), Tree>>,
    /// Those of partitions, and of the branches of UNION ALL.
    branches: RefCell<Map<Rel, Tree>>,
}

impl Translator {
    pub fn new(policy: Policy, tables: Box<dyn Tables>) -> Rc<Self> {
        let (depth, joins, uppers, recursions, selections, branches) = Default::default();
        Rc::new(Self { policy, tables, depth, joins, uppers, recursions, selections, branches })
    }

    pub fn branch(&self, child: Rel) -> Option<Tree> {
        self.branches.borrow().get(&child).cloned()
    }

    fn nested<T>(&self, translate: impl FnOnce() -> Result<T, Reason>) -> Result<T, Reason> {
        check_stack();
        let depth = self.depth.replace(self.depth.get() + 1);
        let result = if depth < MAX_DEPTH { translate() } else { Err("subqueries nested too deeply") };
        self.depth.set(depth);
        result
    }
}

fn once<K: Hash + Eq, V: Clone>(known: &RefCell<Map<K, V>>, key: K, translate: impl FnOnce() -> V) -> V {
    if let Some(found) = known.borrow().get(&key) {
        return found.clone();
    }
    let found = translate();
    known.borrow_mut().insert(key, found.clone());
    found
}
