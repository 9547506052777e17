//! Builds the shared frames of synopses, since decoding a large one takes a hundred times as long as planning with it.

use super::family::roots_of;
use super::frame_files::{self, FrameFile, Note};
use super::host::{MIN_PREPARED_ROWS, Room};
use super::{cache, catalog, joins};
use crate::pg::catalog::relation::{Lock, Relation};
use crate::pg::process::background::on_rollback;
use crate::settings;
use cardest_core::discovery::{Key, domain_of};
use cardest_core::synopsis::{Frame, Manifest, Table};
use cardest_core::util::hash::{Map, Set};
use pgrx::pg_sys::Oid;
use std::io;
use std::rc::Rc;

/// The fraction of the cache that is left for what queries turn out to need.
const RESERVED_FRACTION: f64 = 0.125;
/// Any two keys of a domain can be joined. The pairs of a larger domain do without links.
const MAX_LINKED_KEYS: usize = 8;

/// For the tables that this transaction has analyzed. No file outlasts a synopsis that is rolled back.
pub fn prepare_new(tables: Vec<Oid>, pause: impl FnMut()) {
    let written = tables.clone();
    on_rollback(move || written.iter().copied().for_each(frame_files::remove_table));
    // An analysis does not fail for want of a cache. The worker tells of that.
    drop(prepare(&tables, pause));
}

pub fn prepare_all(pause: impl FnMut()) -> io::Result<()> {
    prepare(&catalog::list().iter().map(|listing| listing.table).collect::<Vec<_>>(), pause)
}

/// Builds what queries have asked for. The files that were used longest ago make room.
pub fn prepare_wanted(frames: Vec<(Oid, Frame)>, mut pause: impl FnMut()) -> io::Result<()> {
    if frames.is_empty() {
        return Ok(());
    }
    frame_files::check_folder()?;
    frame_files::sweep(settings::cache_bytes() - reserved_bytes());
    let room = Room::new(frame_files::spare_bytes());
    for (table, frame) in frames {
        pause();
        with_table(table, &room, |sample| sample.prepare(&frame));
    }
    room.outcome()
}

fn reserved_bytes() -> usize {
    (RESERVED_FRACTION * settings::cache_bytes() as f64) as usize
}

/// Skips what is prepared already, waits for no table, and puts no file out of the cache. `pause` is
/// called whenever no table is locked.
fn prepare(tables: &[Oid], mut pause: impl FnMut()) -> io::Result<()> {
    let mut due: Vec<_> =
        tables.iter().inspect(|_| pause()).filter_map(|&table| Some((table, large_sample(table)?))).collect();
    due.retain(|(table, (id, _))| !Note::Prepared.exists(*table, *id));
    if due.is_empty() {
        return Ok(());
    }
    frame_files::check_folder()?;
    let (room, partners) =
        (Room::new(frame_files::spare_bytes().saturating_sub(reserved_bytes())), partners());
    let roots = roots_of(&due.iter().map(|table| table.0).collect::<Vec<_>>());
    let (mut frames, mut links) = (Vec::new(), Set::default());
    for (table, (id, manifest)) in &due {
        Note::Prepared.leave(*table, *id);
        // What does not fit should be what is missed least. A parent's synopsis serves most queries of its partitions.
        let is_partition = roots.get(table).is_some_and(|root| root != table);
        let mut add = |rank: u8, frame| frames.push(((is_partition, rank), *table, frame));
        manifest
            .columns
            .iter()
            .for_each(|column| add(if column.kind.is_ordered() { 0 } else { 2 }, Frame::Column(column.id)));
        for key in manifest.keys.iter().map(|key| Key { table: table.to_u32(), columns: key.columns.clone() })
        {
            let (direct, domain) = (partners.get(&key), domain_of(&key, &partners));
            // In a sampled table, filters on a key read its counted degrees too.
            if direct.is_some() || !manifest.is_whole() {
                add(if direct.is_some() { 1 } else { 3 }, Frame::Key(key.columns.clone()));
            }
            let others = if domain.len() <= MAX_LINKED_KEYS { Some(&domain) } else { direct };
            links.extend(
                others
                    .into_iter()
                    .flatten()
                    .filter(|&other| *other != key)
                    .map(|other| (key.clone().min(other.clone()), key.clone().max(other.clone()))),
            );
        }
    }
    frames.sort_by_key(|frame| frame.0);
    let (first, last) = frames.split_at(frames.partition_point(|frame| frame.0 < (false, 3)));
    // Each frame leaves memory before the next.
    for (_, table, frame) in first {
        pause();
        with_table(*table, &room, |sample| sample.prepare(frame));
    }
    for (a, b) in &links {
        pause();
        link(a, b, &room);
    }
    for (_, table, frame) in last {
        pause();
        with_table(*table, &room, |sample| sample.prepare(frame));
    }
    room.outcome()
}

/// The tables of which a column or a joined key has no file.
pub fn partly_held() -> Vec<Oid> {
    let partners = partners();
    let lacks_a_file = |&table: &Oid| {
        pgrx::check_for_interrupts!();
        let Some((id, manifest)) = large_sample(table) else { return false };
        let columns = manifest.columns.iter().map(|column| Frame::Column(column.id));
        let keys =
            manifest.keys.iter().map(|key| Key { table: table.to_u32(), columns: key.columns.clone() });
        let joined = keys.filter(|key| partners.contains_key(key)).map(|key| Frame::Key(key.columns));
        !columns.chain(joined).all(|frame| FrameFile::new(table, id, &frame).exists())
    };
    catalog::list().iter().map(|listing| listing.table).filter(lacks_a_file).collect()
}

/// The id and the manifest of a synopsis whose frames are kept in files.
fn large_sample(table: Oid) -> Option<(u64, Manifest)> {
    let _lock = Lock::Read.try_hold(table)?;
    let sample = cache::synopsis(table)?.table.clone();
    let is_shared = !Relation::open(table)?.is_temporary() && sample.sampled_rows() >= MIN_PREPARED_ROWS;
    is_shared.then(|| (sample.id, sample.manifest.clone()))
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

fn with_table<T>(table: Oid, room: &Rc<Room>, work: impl FnOnce(&Table) -> T) -> Option<T> {
    pgrx::check_for_interrupts!();
    let _lock = Lock::Read.try_hold(table)?;
    let synopsis = cache::synopsis(table)?;
    let is_wanted = !room.is_used_up() && !Relation::open(table)?.is_temporary();
    is_wanted.then(|| work(&synopsis.sharing_table(room)))
}

fn link(a: &Key, b: &Key, room: &Rc<Room>) {
    with_table(a.table.into(), room, |a_table| {
        with_table(b.table.into(), room, |b_table| {
            let (a_index, b_index) = (a_table.key_index(&a.columns)?, b_table.key_index(&b.columns)?);
            Some((a_table.link(&a_index, &b_index), b_table.link(&b_index, &a_index)))
        })
    });
}
