//! What is kept from one hook to the next while a statement is planned.

use super::Reason;
use super::level::Level;
use crate::pg::hooks::{in_planner_memory, keep_with_planner_memory};
use crate::pg::planner::Root;
use crate::settings;
use cardest_core::policy::Policy;
use cardest_core::util::hash::Map;
use std::cell::RefCell;
use std::rc::Rc;

/// One run of the planner, with all its query levels. Runs nest when a function is evaluated in one.
pub struct Planning {
    pub policy: Policy,
    identity: usize,
    levels: RefCell<Map<Root, Result<Rc<Level>, Reason>>>,
    /// For each level that groups: its groups, and the rows that HAVING leaves of them.
    pub grouped: RefCell<Map<Root, (f64, f64)>>,
}

thread_local! {
    static RUNNING: RefCell<Vec<Rc<Planning>>> = const { RefCell::new(Vec::new()) };
}

pub fn is_active() -> bool {
    settings::is_enabled() && !super::record::is_stock()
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

pub fn finish(root: Root) {
    if root.parent().is_none() {
        super::record::note_finished(root);
        drop(Ending(root.glob as usize));
    }
}

impl Planning {
    pub fn of(root: Root) -> Rc<Planning> {
        let identity = root.glob as usize;
        let known =
            RUNNING.with_borrow(|running| running.iter().rev().find(|run| run.identity == identity).cloned());
        known.unwrap_or_else(|| {
            let run = Rc::new(Planning {
                policy: settings::policy(),
                identity,
                levels: RefCell::default(),
                grouped: RefCell::default(),
            });
            keep_with_planner_memory(root, Ending(identity));
            RUNNING.with_borrow_mut(|running| running.push(run.clone()));
            run
        })
    }

    /// The translation of a query level whose base relations have their sizes.
    pub fn level(&self, root: Root) -> Result<Rc<Level>, Reason> {
        if let Some(known) = self.levels.borrow().get(&root) {
            return known.clone();
        }
        // Stands if the translation panics, so that it is not tried again for every relation.
        self.levels.borrow_mut().insert(root, Err("an internal error"));
        let level = in_planner_memory(root, || Rc::new(Level::new(self, root)));
        self.levels.borrow_mut().insert(root, Ok(level.clone()));
        Ok(level)
    }
}
