//! The keys of tables that a later transaction of `cardest_analyze_all` is to analyze.
//!
//! Tables that join must keep the same keys, so each one's sample depends on the degrees in the others.

use super::spool::{Spool, Spooled};
use super::table::CountedKeys;
use crate::settings;
use cardest_core::util::hash::Map;
use pgrx::pg_sys::Oid;
use std::cell::RefCell;
use std::rc::Rc;

/// They get this fraction of `maintenance_work_mem`, since a pass needs the rest. Further tables go without.
const MEMORY_FRACTION: f64 = 0.25;

thread_local! {
    /// With the bytes of each.
    static PREVIEWS: RefCell<Map<Oid, (Rc<CountedKeys>, usize)>> = RefCell::default();
}

pub fn has_room() -> bool {
    let bytes: usize = PREVIEWS.with_borrow(|previews| previews.values().map(|preview| preview.1).sum());
    (bytes as f64) < MEMORY_FRACTION * settings::maintenance_bytes() as f64
}

pub fn keep(table: Oid, CountedKeys { keys, summaries }: CountedKeys, spool: &Spool) {
    let summaries: Vec<Vec<u8>> = summaries.into_iter().map(|summary| spool.take(summary)).collect();
    let bytes = summaries.iter().map(Vec::len).sum();
    let preview = CountedKeys { keys, summaries: summaries.into_iter().map(Spooled::InMemory).collect() };
    PREVIEWS.with_borrow_mut(|previews| previews.insert(table, (preview.into(), bytes)));
}

pub fn forget_all_but(tables: &[Oid]) {
    PREVIEWS.with_borrow_mut(|previews| previews.retain(|table, _| tables.contains(table)));
}

pub fn all() -> Vec<(Oid, Rc<CountedKeys>)> {
    PREVIEWS
        .with_borrow(|previews| previews.iter().map(|(&table, preview)| (table, preview.0.clone())).collect())
}
