//! Builds the shared frames of synopses before a query needs them, since decoding a large one takes a
//! hundred times as long as planning with it.

use super::frame_files::{self, Note};
use super::{cache, catalog, joins};
use crate::pg::catalog::relation::{Lock, Relation};
use crate::pg::process::background::on_rollback;
use crate::settings;
use cardest_core::discovery::{Key, domain_of};
use cardest_core::synopsis::{Manifest, Table};
use cardest_core::util::hash::{Map, Set};
use pgrx::pg_sys::Oid;
use std::cell::Cell;
use std::rc::Rc;

/// A smaller sample is decoded in well under a millisecond.
const MIN_SAMPLED_ROWS: usize = 4096;
/// The fraction of the cache that is left for what queries turn out to need.
const RESERVED_FRACTION: f64 = 0.125;
/// Any two keys of a domain can be joined. The pairs of a larger domain are left to the queries.
const MAX_LINKED_KEYS: usize = 8;

/// For the tables that this transaction has analyzed. No file outlasts a synopsis that is rolled back.
pub fn prepare_new(tables: Vec<Oid>, pause: impl FnMut()) {
    let written = tables.clone();
    on_rollback(move || written.iter().copied().for_each(frame_files::remove_table));
    prepare(&tables, pause);
}

pub fn prepare_all(pause: impl FnMut()) {
    prepare(&catalog::list().iter().map(|listing| listing.table).collect::<Vec<_>>(), pause);
}

/// Skips what is prepared already, waits for no table, and puts no file out of the cache. `pause` is
/// called whenever no table is locked.
fn prepare(tables: &[Oid], mut pause: impl FnMut()) {
    let tables: Vec<_> =
        tables.iter().inspect(|_| pause()).filter_map(|&table| Some((table, claim(table)?))).collect();
    if tables.is_empty() {
        return;
    }
    let reserved = (RESERVED_FRACTION * settings::cache_bytes() as f64) as usize;
    let room = Rc::new(Cell::new(frame_files::spare_bytes().saturating_sub(reserved)));
    let partners = partners();
    // A key costs most for its size, so keys get the room first. Each frame leaves memory before the next.
    for (table, manifest) in &tables {
        // In a sampled table, filters on a key read its counted degrees too.
        for key in keys_of(*table, manifest).filter(|key| partners.contains_key(key) || !manifest.is_whole())
        {
            pause();
            with_table(*table, &room, |sample| drop(sample.key_index(&key.columns)));
        }
    }
    let mut linked = Set::default();
    for (table, manifest) in &tables {
        for column in &manifest.columns {
            pause();
            with_table(*table, &room, |sample| drop(sample.column(column.id)));
        }
        for key in keys_of(*table, manifest) {
            let domain = domain_of(&key, &partners);
            let direct = partners.get(&key).map_or(&[][..], Vec::as_slice);
            for other in if domain.len() <= MAX_LINKED_KEYS { &domain } else { direct } {
                if *other != key
                    && linked.insert([key.clone().min(other.clone()), key.clone().max(other.clone())])
                {
                    pause();
                    link(&key, other, &room);
                }
            }
        }
    }
}

/// Notes that the synopsis is prepared, and gives its manifest if that is still to do.
fn claim(table: Oid) -> Option<Manifest> {
    let _lock = Lock::Read.try_hold(table)?;
    let is_shared = !Relation::open(table)?.is_temporary();
    let sample = cache::synopsis(table)?.table.clone();
    let is_due =
        is_shared && sample.sampled_rows() >= MIN_SAMPLED_ROWS && !Note::Prepared.exists(table, sample.id);
    if is_due {
        Note::Prepared.leave(table, sample.id);
    }
    is_due.then(|| sample.manifest.clone())
}

fn partners() -> Map<Key, Vec<Key>> {
    let mut partners: Map<Key, Vec<Key>> = Map::default();
    for join in joins::all() {
        for (key, partner) in join.sides() {
            partners.entry(key.clone()).or_default().push(partner.clone());
        }
    }
    partners
}

fn keys_of(table: Oid, manifest: &Manifest) -> impl Iterator<Item = Key> {
    manifest.keys.iter().map(move |key| Key { table: table.to_u32(), columns: key.columns.clone() })
}

fn with_table<T>(table: Oid, room: &Rc<Cell<usize>>, work: impl FnOnce(&Table) -> T) -> Option<T> {
    pgrx::check_for_interrupts!();
    let _lock = Lock::Read.try_hold(table)?;
    let synopsis = cache::synopsis(table)?;
    let is_wanted = room.get() > 0 && !Relation::open(table)?.is_temporary();
    is_wanted.then(|| work(&synopsis.sharing_table(room)))
}

fn link(a: &Key, b: &Key, room: &Rc<Cell<usize>>) {
    with_table(a.table.into(), room, |a_table| {
        with_table(b.table.into(), room, |b_table| {
            let (a_index, b_index) = (a_table.key_index(&a.columns)?, b_table.key_index(&b.columns)?);
            a_table.link(&a_index, &b_index).and(b_table.link(&b_index, &a_index))
        })
    });
}
