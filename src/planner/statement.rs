//! What is kept from one hook to the next while a statement is planned.

use super::models::Models;
use super::source::Catalog;
use super::translate::{Joined, Translator};
use crate::pg::errors::guard::guarded;
use crate::pg::paths::joins::JoinPair;
use crate::pg::planner::hooks::{in_planner_memory, keep_with_planner_memory};
use crate::pg::planner::{Rel, Root, Source, join_search};
use crate::pg::process::usage;
use crate::settings;
use crate::store::cache;
use crate::watch::choice;
use cardest_core::estimate::Reason;
use cardest_core::heuristics::costs::TOLERATED_DISK_PAGES;
use cardest_core::heuristics::sizes::MAX_LEVELS;
use cardest_core::operators::cheap::{self, Cheap};
use cardest_core::operators::{Estimation, JoinCounts};
use cardest_core::util::cache::key_of;
use cardest_core::util::hash::Map;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// One run of the planner, with all its query levels. Runs nest when a function is evaluated in one.
pub struct Planning {
    pub translator: Rc<Translator>,
    pub estimation: Estimation,
    pub catalog: Catalog,
    /// Whether this is a generic plan, and the best plan depends on its parameters.
    pub wants_parameters: Cell<bool>,
    /// Whether some scan or join has an estimate of ours.
    pub has_estimates: Cell<bool>,
    pub has_searched_again: Cell<bool>,
    /// The pairs of inputs that have been joined since the last check of a plan.
    pub joined_pairs: Cell<usize>,
    identity: usize,
    /// Set by an error, after which the estimates may be halfway through anything.
    has_failed: Cell<bool>,
    tiers: RefCell<Map<Root, Result<Tier, Reason>>>,
    /// By the relations of a join, since a genetic search reuses addresses.
    hinted: RefCell<Map<(Root, Vec<usize>), bool>>,
}

/// How a query level's join is estimated.
#[derive(Clone)]
pub enum Tier {
    Cheap(Rc<Joined>, Rc<Cheap>),
    Counted(Rc<Joined>, Rc<JoinCounts>),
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

/// It changes when one of the level's tables is analyzed again.
fn version_of_synopses(root: Root) -> u32 {
    let id = |rel| match root.source(rel) {
        Source::Table { oid, .. } => Some(cache::synopsis(oid)?.descriptor.id),
        _ => None,
    };
    key_of(&root.base_rels().map(id).collect::<Vec<_>>()) as u32
}

impl Planning {
    /// The run that `root` belongs to, if an earlier hook has needed it.
    pub fn running(root: Root) -> Option<Rc<Planning>> {
        RUNNING.with_borrow(|all| all.iter().rev().find(|run| run.identity == root.glob as usize).cloned())
    }

    pub fn of(root: Root) -> Rc<Planning> {
        Self::running(root).unwrap_or_else(|| {
            let identity = root.glob as usize;
            usage::ignore_disk_pages(TOLERATED_DISK_PAGES);
            let policy = settings::policy();
            let catalog = Catalog { effort: policy.effort, opened: Rc::default() };
            let host = Box::new(Models { policy: policy.clone(), opened: catalog.opened.clone() });
            let (
                wants_parameters,
                has_estimates,
                has_searched_again,
                joined_pairs,
                has_failed,
                tiers,
                hinted,
            ) = Default::default();
            let translator = Translator::new(policy.clone(), Box::new(catalog.clone()));
            let mut estimation = Estimation::new(policy, host);
            estimation.is_reported = !choice::is_traffic();
            let run = Rc::new(Planning {
                translator,
                estimation,
                catalog,
                wants_parameters,
                has_estimates,
                has_searched_again,
                joined_pairs,
                identity,
                has_failed,
                tiers,
                hinted,
            });
            keep_with_planner_memory(root, Ending(identity));
            RUNNING.with_borrow_mut(|running| running.push(run.clone()));
            run
        })
    }

    /// Runs work on the trees under the guard, unless some has failed before.
    pub fn ask<T>(&self, root: Root, question: impl FnOnce() -> Result<T, Reason>) -> Result<T, Reason> {
        let answer =
            (!self.has_failed.get()).then(|| guarded(|| in_planner_memory(root, question))).flatten();
        self.has_failed.set(answer.is_none());
        answer.unwrap_or(Err("an internal error"))
    }

    /// The level's base relations must have their sizes.
    pub fn tier(&self, root: Root) -> Result<Tier, Reason> {
        if let Some(known) = self.known_tier(root) {
            return known;
        }
        let tier = self.ask(root, || {
            let joined = self.translator.join(root)?;
            let cheap = self.estimation.cheap(&joined.tree);
            let size = || cheap.is_none().then(|| cheap::size_class(joined.join()));
            self.estimation.pace.set(choice::enter_level(size, || version_of_synopses(root))?);
            if let Some(cheap) = cheap {
                return Ok(Tier::Cheap(joined, cheap));
            }
            let counted =
                self.tiers.borrow().values().filter(|tier| matches!(tier, Ok(Tier::Counted(..)))).count();
            if self.estimation.policy.is_tiered() && counted >= MAX_LEVELS {
                return Err("too many subqueries");
            }
            // Following a recursion gives its recursive term a work table.
            self.translator.recursion(root).map(|recursion| self.estimation.count(&recursion, &[]));
            let counts = self.estimation.join(&joined.tree);
            self.has_estimates.update(|earlier| earlier || counts.has_estimates());
            if join_search::is_installed() {
                counts.pipeline.borrow_mut().expect_check();
            }
            Ok(Tier::Counted(joined, counts))
        });
        self.tiers.borrow_mut().insert(root, tier.clone());
        tier
    }

    /// Whether the module that owns the search has given a join other rows than PostgreSQL's formula does, as a hint of
    /// pg_hint_plan's does. That is a user's word, and outranks any estimate.
    pub fn is_hinted(&self, root: Root, join: Rel, pair: &JoinPair) -> bool {
        let mut hinted = self.hinted.borrow_mut();
        *hinted
            .entry((root, join.relations().collect()))
            .or_insert_with(|| pair.stock_rows(root, join) != join.rows)
    }

    pub fn known_tier(&self, root: Root) -> Option<Result<Tier, Reason>> {
        self.tiers.borrow().get(&root).cloned()
    }

    pub fn is_cheap(&self, root: Root) -> bool {
        matches!(self.tier(root), Ok(Tier::Cheap(..)))
    }
}
