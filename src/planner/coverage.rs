//! Notes the equi-joins whose keys no synopsis has counted, for the next analysis to cover.

use crate::store::joins::{Join, Source};
use crate::store::observed;
use crate::store::synopsis::Synopsis;
use cardest_core::discovery::{Key, MAX_KEY_COLUMNS};
use cardest_core::graph::{JoinGraph, Test};
use cardest_core::util::cache::key_of;
use cardest_core::util::hash::Set;
use cardest_core::util::relation_set::RelationSet;
use std::cell::RefCell;
use std::rc::Rc;

const MAX_REMEMBERED: usize = 4096;

thread_local! {
    /// What this connection has noted, so that a join costs a system call only once.
    static NOTED: RefCell<Set<u64>> = RefCell::default();
}

/// `synopsis_of` gives that of an input which is one table.
pub fn note_uncovered(
    synopsis_of: impl Fn(usize) -> Option<Rc<Synopsis>>,
    graph: &JoinGraph,
    pair: RelationSet,
) -> Option<()> {
    let mut relations = pair.iter();
    let (a, b) = (relations.next()?, relations.next()?);
    let (a_synopsis, b_synopsis) = (synopsis_of(a)?, synopsis_of(b)?);
    let (mut a_columns, mut b_columns) = graph.shared_key(a, b);
    for condition in graph.special_joins.iter().flat_map(|join| &join.on).filter(|on| on.relations == pair) {
        if let Test::Equal(left, right) = condition.test {
            a_columns.push(left.min(right).column);
            b_columns.push(left.max(right).column);
        }
    }
    let sides = [(a_synopsis, a_columns), (b_synopsis, b_columns)];
    let is_plain = sides.iter().all(|(synopsis, columns)| {
        (1..=MAX_KEY_COLUMNS).contains(&columns.len())
            && columns.iter().all(|&id| synopsis.columns.get(id).is_some())
    });
    if !is_plain || sides.iter().all(|(synopsis, columns)| synopsis.table.manifest.counts(columns)) {
        return None;
    }
    let key = key_of(&sides.each_ref().map(|(synopsis, columns)| (&synopsis.table, columns)));
    if NOTED.with_borrow_mut(|noted| noted.len() < MAX_REMEMBERED && noted.insert(key)) {
        let [a, b] = sides.map(|(synopsis, columns)| Key { table: synopsis.oid.to_u32(), columns });
        observed::note(&Join { a, b, source: Source::Observed });
    }
    Some(())
}
