//! Builds the shared frames of synopses, since decoding a large one takes a hundred times as long as planning with it.

use super::catalog::Catalog;
use super::family::{roots_of, same_key};
use super::frame_files::{self, FrameFile};
use super::host::{MIN_LARGE_ROWS, MIN_PREPARED_ROWS, Room};
use super::{cache, catalog, joins};
use crate::pg::catalog::relation::{Lock, Relation, invalidate};
use crate::pg::process::background::on_rollback;
use crate::settings;
use cardest_core::discovery::{Key, domain_of};
use cardest_core::sketch::ColumnSketch;
use cardest_core::synopsis::{Frame, Manifest, Table, rows_that_fit};
use cardest_core::util::hash::{Map, Set};
use pgrx::pg_sys::Oid;
use std::io;
use std::rc::Rc;

/// The fraction of the cache that is left for what queries turn out to need.
const RESERVED_FRACTION: f64 = 0.125;
/// Any two keys of a domain can be joined. The pairs of a larger domain do without bucket sketches.
const MAX_LINKED_KEYS: usize = 8;

/// For the tables that this transaction has analyzed. No file outlasts a synopsis that is rolled back.
pub fn prepare_new(tables: Vec<Oid>, pause: impl FnMut()) {
    let written = tables.clone();
    on_rollback(move || written.iter().copied().for_each(frame_files::remove_table));
    // An analysis does not fail for want of a cache. The worker tells of that.
    drop(prepare(Some(&tables), pause));
}

pub fn prepare_all(pause: impl FnMut()) -> io::Result<()> {
    prepare(None, pause)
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
        prepare_frame(table, &frame, &room);
    }
    room.outcome()
}

fn reserved_bytes() -> usize {
    (RESERVED_FRACTION * settings::cache_bytes() as f64) as usize
}

/// A sample whose frames are kept in files.
struct Filed {
    table: Oid,
    generation: u64,
    manifest: Manifest,
    stored_bytes: usize,
}

/// Of `tables`, or of the whole database.
fn filed_samples(tables: Option<&[Oid]>, pause: &mut impl FnMut()) -> Vec<Filed> {
    let describe = |listing: catalog::Listing| {
        pause();
        let (table, _lock) = (listing.table, Lock::Read.try_hold(listing.table)?);
        let synopsis = cache::synopsis(table)?;
        let (generation, manifest) = (synopsis.generation(), synopsis.descriptor.manifest.clone());
        (manifest.sampled_rows >= MIN_PREPARED_ROWS).then_some(Filed {
            table,
            generation,
            manifest,
            stored_bytes: listing.stored_bytes as usize,
        })
    };
    let wanted: Option<Set<Oid>> = tables.map(|tables| tables.iter().copied().collect());
    let small =
        Catalog::find().filter(|_| wanted.is_none()).map(|all| all.tables_sampled_below(MIN_PREPARED_ROWS));
    let small: Set<Oid> = small.into_iter().flatten().collect();
    let is_wanted = |listing: &catalog::Listing| {
        wanted.as_ref().map_or(!small.contains(&listing.table), |wanted| wanted.contains(&listing.table))
    };
    catalog::list().into_iter().filter(is_wanted).filter_map(describe).collect()
}

/// Decides how many rows each sample holds, and returns those that need frames. New `tables` that do not fit whole
/// make the database's samples share its room anew, as each round of the worker does.
fn share_room(tables: Option<&[Oid]>, pause: &mut impl FnMut()) -> Vec<Filed> {
    let fitting = |samples: &[Filed], room: usize| {
        let sizes: Vec<_> = samples.iter().map(|sample| (&sample.manifest, sample.stored_bytes)).collect();
        rows_that_fit(&sizes, room, MIN_LARGE_ROWS)
    };
    let (mut samples, limit) = (filed_samples(tables, pause), settings::cache_bytes() - reserved_bytes());
    let mut held = fitting(&samples, limit.saturating_sub(frame_files::used_bytes()));
    if samples.iter().zip(&held).any(|(sample, &rows)| rows < sample.manifest.sampled_rows) {
        samples
            .iter()
            .for_each(|sample| frame_files::remove_other_generations(sample.table, sample.generation));
        samples = if tables.is_some() { filed_samples(None, pause) } else { samples };
        held = fitting(&samples, frame_files::share_of(limit));
    }
    let (mut due, mut needed) = (Vec::new(), 0);
    for (sample, rows) in samples.into_iter().zip(held) {
        if frame_files::held_rows(sample.table, sample.generation) != Some(rows) {
            frame_files::hold_rows(sample.table, sample.generation, rows);
            // The worker may be on a standby, which cannot send this. A connection then finds out at its next plan.
            if tables.is_some() {
                invalidate(sample.table);
            }
            needed += sample.manifest.frame_bytes(sample.stored_bytes, rows);
            due.push(sample);
        }
    }
    // Another database may have more than its share.
    frame_files::sweep(settings::cache_bytes().saturating_sub(needed));
    due
}

/// Waits for no table. `pause` is called whenever none is locked.
fn prepare(tables: Option<&[Oid]>, mut pause: impl FnMut()) -> io::Result<()> {
    if catalog::list().is_empty() {
        return Ok(());
    }
    frame_files::check_folder()?;
    let due = share_room(tables, &mut pause);
    if due.is_empty() {
        return Ok(());
    }
    let (room, partners) = (Room::new(frame_files::spare_bytes()), partners());
    let roots = roots_of(&due.iter().map(|sample| sample.table).collect::<Vec<_>>());
    let (mut frames, mut links) = (Vec::new(), Set::default());
    for Filed { table, manifest, .. } in &due {
        // What does not fit should be what is missed least. A parent's synopsis serves most queries of its partitions.
        let is_partition = roots.get(table).is_some_and(|root| root != table);
        let mut add = |rank: u8, frame| frames.push(((is_partition, rank), *table, frame));
        (0..manifest.keys.len() as u16).for_each(|number| add(0, Frame::KeyDegrees(number)));
        for column in &manifest.columns {
            add(if column.kind.is_ordered() { 0 } else { 2 }, Frame::Column(column.id));
            if !manifest.is_whole() {
                add(2, Frame::Sketch(column.id));
            }
        }
        for info in &manifest.keys {
            let key = Key { table: table.to_u32(), columns: info.columns.clone() };
            let (direct, domain) = (partners.get(&key), domain_of(&key, &partners));
            let in_root = || roots.get(table).and_then(|&root| same_key(&key, root));
            // In a sampled table, a filter on one column reads its degrees, and unknown joins mostly end at a unique key.
            let is_likely_used = info.columns.len() == 1 || info.max_degree <= 1;
            if direct.is_some() {
                add(1, Frame::Key(key.columns.clone()));
            } else if !manifest.is_whole()
                && (is_likely_used || in_root().is_some_and(|key| partners.contains_key(&key)))
            {
                add(3, Frame::Key(key.columns.clone()));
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
        prepare_frame(*table, frame, &room);
    }
    for (a, b) in &links {
        pause();
        link(a, b, &room);
    }
    for (_, table, frame) in last {
        pause();
        prepare_frame(*table, frame, &room);
    }
    room.outcome()
}

/// The tables of which only the first rows are held, or of which a column or a joined key has no file.
pub fn partly_held() -> Vec<Oid> {
    let partners = partners();
    let lacks_a_part = |&Filed { table, generation, ref manifest, .. }: &Filed| {
        let columns = manifest.columns.iter().map(|column| Frame::Column(column.id));
        let keys =
            manifest.keys.iter().map(|key| Key { table: table.to_u32(), columns: key.columns.clone() });
        let joined = keys.filter(|key| partners.contains_key(key)).map(|key| Frame::Key(key.columns));
        !columns
            .chain(joined)
            .all(|frame| FrameFile::new(table, generation, manifest.sampled_rows, &frame).exists())
    };
    let samples = filed_samples(None, &mut crate::pg::errors::guard::check_stack);
    let needs_files = |sample: &Filed| sample.manifest.sampled_rows >= MIN_LARGE_ROWS;
    samples.into_iter().filter(needs_files).filter(lacks_a_part).map(|sample| sample.table).collect()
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

fn prepare_frame(table: Oid, frame: &Frame, room: &Rc<Room>) {
    with_table(table, room, |sample| match *frame {
        Frame::Sketch(column) => drop(ColumnSketch::of_sampled_table(sample, column)),
        Frame::WholeSketch(column, key) => drop(ColumnSketch::of_whole_table(sample, column, key)),
        _ => sample.prepare(frame),
    });
}

fn link(a: &Key, b: &Key, room: &Rc<Room>) {
    with_table(a.table.into(), room, |a_table| {
        with_table(b.table.into(), room, |b_table| {
            let (a_index, b_index) = (a_table.key_index(&a.columns)?, b_table.key_index(&b.columns)?);
            Some((a_table.prepare_join(&a_index, &b_index), b_table.prepare_join(&b_index, &a_index)))
        })
    });
}
