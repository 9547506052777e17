//! Whether a table is mostly on the disk.

use crate::pg::catalog::counters::statement_start;
use crate::pg::catalog::relation::Relation;
use crate::pg::planner::{Rel, Root, Source};
use crate::pg::storage::buffer::uncached_blocks;
use crate::planner::statement::Planning;
use cardest_core::heuristics::plans::TESTED_BLOCKS;
use cardest_core::util::hash::{Map, uniform};
use pgrx::pg_sys::Oid;
use std::cell::RefCell;

/// An answer serves the statements of one second, in which a cache changes little. A test for each would add a tenth
/// to the planning of a small join.
const PERIOD_MICROS: i64 = 1_000_000;

thread_local! {
    /// The period, and its answers.
    static KNOWN: RefCell<(i64, Map<Oid, bool>)> = RefCell::default();
}

pub fn is_cold(planning: &Planning, root: Root, rel: Rel) -> bool {
    let Source::Table { oid, .. } = root.source(rel) else { return false };
    let period = statement_start() / PERIOD_MICROS;
    let known = KNOWN.with_borrow_mut(|known| {
        if known.0 != period {
            *known = (period, Map::default());
        }
        known.1.get(&oid).copied()
    });
    known.unwrap_or_else(|| {
        let is_cold = planning.ask(root, || Ok(lacks_most_blocks(oid, rel.pages))) == Ok(true);
        KNOWN.with_borrow_mut(|known| known.1.insert(oid, is_cold));
        is_cold
    })
}

/// The test loads its blocks, so each statement takes others.
fn lacks_most_blocks(table: Oid, blocks: u32) -> bool {
    let offset = uniform(statement_start() as u64);
    let block = |stretch| ((stretch as f64 + offset) / TESTED_BLOCKS as f64 * f64::from(blocks)) as u32;
    let table = Relation::open(table).filter(Relation::is_heap);
    table.is_some_and(|table| 2 * uncached_blocks(&table, (0..TESTED_BLOCKS).map(block)) > TESTED_BLOCKS)
}
