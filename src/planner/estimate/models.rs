//! Finds the trained models of a query's tables.

use crate::planner::translate::fragment::Fragment;
use crate::store::models::{self, MAX_CHANGED_SHARE};
use cardest_core::auto::Policy;
use cardest_core::methods::learned::Model;
use std::rc::Rc;

/// `auto` gets a model only while its tables are much as they were.
pub fn of(fragments: &[&Fragment], policy: &Policy) -> Vec<Rc<Model>> {
    let synopses = || fragments.iter().filter_map(|fragment| fragment.synopsis.as_deref());
    let is_fresh = |id: &u64| {
        synopses().find(|synopsis| synopsis.table.id == *id).is_some_and(|synopsis| {
            synopsis.drift(Some(synopsis.blocks())).changed_share() <= MAX_CHANGED_SHARE
        })
    };
    let models = synopses().flat_map(|synopsis| models::of_table(synopsis.oid));
    models.filter(|model| policy.method.is_some() || model.subject.synopses.iter().all(is_fresh)).collect()
}
