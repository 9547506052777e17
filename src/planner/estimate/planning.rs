//! What is kept from one hook to the next while a statement is planned.

use super::cheap::Cheap;
use super::level::{FAILED, Level};
use super::subquery;
use crate::pg::expr::Expr;
use crate::pg::guard::guarded;
use crate::pg::hooks::{in_planner_memory, keep_with_planner_memory};
use crate::pg::planner::Root;
use crate::planner::probe::glance;
use crate::planner::translate::fragment::Fragment;
use crate::planner::translate::{Context, Subqueries};
use crate::settings;
use cardest_core::auto::{Policy, Reason};
use cardest_core::util::hash::Map;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// One run of the planner, with all its query levels. Runs nest when a function is evaluated in one.
pub struct Planning {
    pub policy: Policy,
    /// Whether this is a generic plan, and the best plan depends on its parameters.
    pub wants_parameters: Cell<bool>,
    identity: usize,
    depth: Cell<usize>,
    cheap_levels: RefCell<Map<Root, Option<Rc<Cheap>>>>,
    levels: RefCell<Map<Root, Result<Rc<Level>, Reason>>>,
    /// For each level that groups, the share of its groups that HAVING leaves.
    pub having_shares: RefCell<Map<Root, f64>>,
}

thread_local! {
    static RUNNING: RefCell<Vec<Rc<Planning>>> = const { RefCell::new(Vec::new()) };
}

/// Ends the run of this identity when it is dropped, which covers a planner that raised an error.
struct Ending(usize);

impl Drop for Ending {
    fn drop(&mut self) {
        // The thread's storage is gone if the process is already exiting.
        let remove =
            |running: &RefCell<Vec<Rc<Planning>>>| running.borrow_mut().retain(|run| run.identity != self.0);
        RUNNING.try_with(remove).unwrap_or_default();
    }
}

/// Ends the run that `root` belongs to, and returns it if there was one.
pub fn finish(root: Root) -> Option<Rc<Planning>> {
    RUNNING.with_borrow_mut(|running| {
        Some(running.remove(running.iter().position(|run| run.identity == root.glob as usize)?))
    })
}

impl Planning {
    pub fn of(root: Root) -> Rc<Planning> {
        let identity = root.glob as usize;
        let known =
            RUNNING.with_borrow(|running| running.iter().rev().find(|run| run.identity == identity).cloned());
        known.unwrap_or_else(|| {
            let run = Rc::new(Planning {
                policy: settings::policy(),
                wants_parameters: Cell::new(false),
                identity,
                depth: Cell::new(0),
                cheap_levels: RefCell::default(),
                levels: RefCell::default(),
                having_shares: RefCell::default(),
            });
            keep_with_planner_memory(root, Ending(identity));
            RUNNING.with_borrow_mut(|running| running.push(run.clone()));
            run
        })
    }

    pub fn context(&self, root: Root) -> Context<'_> {
        Context { root, policy: &self.policy, subqueries: self, index_counter: glance::count_rows }
    }

    /// The query level, if tier 1 finds it cheap. Its base relations must have their sizes.
    pub fn cheap_level(&self, root: Root) -> Option<Rc<Cheap>> {
        if let Some(known) = self.cheap_levels.borrow().get(&root) {
            return known.clone();
        }
        let is_cheap = |subroot: Root| match self.cheap_levels.borrow().get(&subroot) {
            Some(known) => known.is_some(),
            None => subroot.base_rels().all(|rel| rel.rows <= 1.0),
        };
        let mut cheap = None;
        if self.policy.is_tiered() && !root.is_behind_barrier() {
            cheap = guarded(|| Cheap::recognize(root, &self.policy, is_cheap)).flatten().map(Rc::new);
        }
        self.cheap_levels.borrow_mut().insert(root, cheap.clone());
        cheap
    }

    /// The translation of a query level whose base relations have their sizes.
    pub fn level(&self, root: Root) -> Result<Rc<Level>, Reason> {
        if let Some(known) = self.levels.borrow().get(&root) {
            return known.clone();
        }
        let context = self.context(root);
        let level = match root.is_behind_barrier() {
            true => Err("row-level security or a security barrier"),
            false => guarded(|| in_planner_memory(root, || Rc::new(Level::new(context)))).ok_or(FAILED),
        };
        self.levels.borrow_mut().insert(root, level.clone());
        level
    }

    /// Runs `work` on a subquery, unless too many are being worked on, one within the other.
    pub fn nested<T>(&self, work: impl FnOnce() -> Option<T>) -> Option<T> {
        /// A chain of CTEs can be thousands long, and PostgreSQL plans it in a loop.
        const MAX_DEPTH: usize = 24;
        pgrx::check_for_interrupts!();
        let depth = self.depth.replace(self.depth.get() + 1);
        let result = if depth < MAX_DEPTH { work() } else { None };
        self.depth.set(depth);
        result
    }
}

impl Subqueries for Planning {
    fn output(&self, root: Root) -> Option<Vec<Fragment>> {
        subquery::output(self, root, false)
    }

    fn restrict_by_membership(&self, root: Root, expr: Expr, fragment: &Fragment) -> Option<Fragment> {
        subquery::restrict_by_membership(self, root, expr, fragment)
    }
}
