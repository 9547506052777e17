//! What is kept from one hook to the next while a statement is planned.

use super::cheap::Cheap;
use super::level::{FAILED, Level};
use super::recursion::{self, Recursion};
use super::{size, subquery, values};
use crate::pg::errors::guard::guarded;
use crate::pg::nodes::expr::Expr;
use crate::pg::planner::Root;
use crate::pg::planner::hooks::{in_planner_memory, keep_with_planner_memory};
use crate::planner::probe::glance;
use crate::planner::translate::fragment::Fragment;
use crate::planner::translate::{Context, Subqueries};
use crate::settings;
use cardest_core::auto::{Policy, Reason};
use cardest_core::heuristics::sizes::MAX_LEVELS;
use cardest_core::util::hash::Map;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// The arguments of `subquery::output`.
type Request = (Root, Vec<i16>, bool);

/// One run of the planner, with all its query levels. Runs nest when a function is evaluated in one.
pub struct Planning {
    pub policy: Policy,
    /// Whether this is a generic plan, and the best plan depends on its parameters.
    pub wants_parameters: Cell<bool>,
    identity: usize,
    depth: Cell<usize>,
    translated_levels: Cell<usize>,
    cheap_levels: RefCell<Map<Root, Option<Rc<Cheap>>>>,
    levels: RefCell<Map<Root, Result<Rc<Level>, Reason>>>,
    /// For each level that groups, the share of its groups that HAVING leaves.
    pub having_shares: RefCell<Map<Root, f64>>,
    /// And the groups themselves.
    pub groups: RefCell<Map<Root, f64>>,
    pub(super) outputs: RefCell<Map<Request, Option<Vec<Fragment>>>>,
    pub(super) recursions: RefCell<Map<Root, Recursion>>,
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
                translated_levels: Cell::new(0),
                cheap_levels: RefCell::default(),
                levels: RefCell::default(),
                having_shares: RefCell::default(),
                groups: RefCell::default(),
                outputs: RefCell::default(),
                recursions: RefCell::default(),
            });
            keep_with_planner_memory(root, Ending(identity));
            RUNNING.with_borrow_mut(|running| running.push(run.clone()));
            run
        })
    }

    pub fn context(&self, root: Root) -> Context<'_> {
        Context { root, policy: &self.policy, subqueries: self, indexes: &glance::Counts }
    }

    /// The query level, if tier 1 finds it cheap. Its base relations must have their sizes.
    pub fn cheap_level(&self, root: Root) -> Option<Rc<Cheap>> {
        if let Some(known) = self.cheap_levels.borrow().get(&root) {
            return known.clone();
        }
        let mut cheap = None;
        if self.policy.is_tiered() {
            let recognize = || {
                size::check(root, &self.policy).ok()?;
                Cheap::recognize(root, &self.policy, |own| self.was_cheap(own))
            };
            cheap = guarded(recognize).flatten().map(Rc::new);
        }
        self.cheap_levels.borrow_mut().insert(root, cheap.clone());
        cheap
    }

    /// Whether a planned subquery was cheap, or needed no estimate. A set operation is as its sides are.
    pub fn was_cheap(&self, root: Root) -> bool {
        let is_cheap = |own: Root| match self.cheap_levels.borrow().get(&own) {
            Some(known) => known.is_some(),
            None => own.base_rels().all(|rel| rel.rows <= 1.0),
        };
        match root.query().setOperations.is_null() {
            true => is_cheap(root),
            false => root.rels().filter_map(|side| side.subroot()).all(is_cheap),
        }
    }

    /// The translation of a query level whose base relations have their sizes.
    pub fn level(&self, root: Root) -> Result<Rc<Level>, Reason> {
        if let Some(known) = self.levels.borrow().get(&root) {
            return known.clone();
        }
        let translate = || {
            size::check(root, &self.policy)?;
            let earlier = self.translated_levels.replace(self.translated_levels.get() + 1);
            if self.policy.is_tiered() && earlier >= MAX_LEVELS {
                return Err("too many subqueries");
            }
            values::learn(self, root);
            Ok(Rc::new(Level::new(self.context(root))))
        };
        let level = guarded(|| in_planner_memory(root, translate)).unwrap_or(Err(FAILED));
        self.levels.borrow_mut().insert(root, level.clone());
        level
    }

    /// The same, if tier 2 has made it.
    pub fn made_level(&self, root: Root) -> Option<Rc<Level>> {
        self.levels.borrow().get(&root)?.clone().ok()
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
    fn output(&self, root: Root, wanted: &[i16]) -> Option<Vec<Fragment>> {
        subquery::output(self, root, wanted, false)
    }

    fn work_table(&self, root: Root) -> Option<Fragment> {
        recursion::work_table(self, root)
    }

    fn restrict_by_membership(&self, root: Root, expr: Expr, fragment: &Fragment) -> Option<Fragment> {
        subquery::restrict_by_membership(self, root, expr, fragment)
    }
}
