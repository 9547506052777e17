//! Decoded parts in scratch files that every connection maps, so that all share one copy of each.
//!
//! The files are only a cache. Whatever goes wrong with one, the connection keeps a copy of its own.

use crate::pg::background::databases;
use crate::pg::mapping::{database, map, scratch_folder};
use crate::settings;
use cardest_core::util::frame::Buffer;
use cardest_core::util::hash::uniform;
use pgrx::pg_sys::Oid;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::rc::Rc;

/// A smaller frame is cheaper to decode again than to map.
const MIN_SHARED_BYTES: usize = 8192;
/// The files are swept about once for each such share of the limit that is written.
const SWEEP_SHARE: f64 = 1.0 / 16.0;
/// Frames are in this build's own layout, which no stored format promises to keep.
const LAYOUT: &str = env!("CARGO_PKG_VERSION");

pub fn database_folder() -> PathBuf {
    scratch_folder().join(database().to_string())
}

fn table_folder(table: Oid) -> PathBuf {
    database_folder().join(table.to_u32().to_string())
}

pub fn share(
    table: Oid,
    generation: u64,
    name: u64,
    build: &mut dyn FnMut() -> Option<Buffer>,
) -> Option<Buffer> {
    let path = table_folder(table).join(format!("{generation:016x}-{name:016x}-{LAYOUT}"));
    let open = || Some(Rc::new(map(&File::open(&path).ok()?)?) as Buffer);
    open().or_else(|| {
        let frame = build()?;
        let (bytes, limit) = ((*frame).as_ref(), settings::cache_bytes());
        if bytes.len() < MIN_SHARED_BYTES || bytes.len() > limit / 2 {
            return Some(frame);
        }
        if uniform(generation ^ name) * SWEEP_SHARE * (limit as f64) < bytes.len() as f64 {
            sweep(limit - bytes.len());
        }
        write(&path, bytes).ok().and_then(|()| open()).or(Some(frame))
    })
}

/// A file gets its name only once it is complete.
fn write(path: &Path, bytes: &[u8]) -> std::io::Result<()> {
    let unfinished = path.with_extension(std::process::id().to_string());
    let attempt = || fs::write(&unfinished, bytes).and_then(|()| fs::rename(&unfinished, path));
    let written =
        attempt().or_else(|_| path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| attempt()));
    written.inspect_err(|_| drop(fs::remove_file(&unfinished)))
}

fn damage_mark(table: Oid, generation: u64) -> PathBuf {
    table_folder(table).join(format!("{generation:016x}-damaged"))
}

/// Tells a refresh, which does not read every part, that a connection has found one damaged.
pub fn mark_damaged(table: Oid, generation: u64) {
    drop(write(&damage_mark(table, generation), &[]));
}

pub fn is_marked_damaged(table: Oid, generation: u64) -> bool {
    damage_mark(table, generation).exists()
}

pub fn remove_table(table: Oid) {
    drop(fs::remove_dir_all(table_folder(table)));
}

pub fn remove_database() {
    drop(fs::remove_dir_all(database_folder()));
}

pub fn remove_dropped_databases() {
    let folders: Vec<Oid> = numbered_folders(scratch_folder()).collect();
    let existing = databases();
    for dropped in folders.into_iter().filter(|&oid| !existing.iter().any(|database| database.oid == oid)) {
        drop(fs::remove_dir_all(scratch_folder().join(dropped.to_u32().to_string())));
    }
}

/// The tables of this database that have files.
pub fn tables() -> Vec<Oid> {
    numbered_folders(database_folder()).collect()
}

pub fn remove_other_generations(table: Oid, generation: u64) {
    let current = format!("{generation:016x}-");
    let is_current =
        |path: &PathBuf| path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(&current));
    entries(table_folder(table))
        .filter(|path| !is_current(path))
        .for_each(|path| drop(fs::remove_file(path)));
}

fn entries(folder: PathBuf) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn numbered_folders(folder: PathBuf) -> impl Iterator<Item = Oid> {
    entries(folder).filter_map(|path| Some(path.file_name()?.to_str()?.parse::<u32>().ok()?.into()))
}

/// Removes the files used longest ago, of all databases, until the rest fit in `limit`.
fn sweep(limit: usize) {
    let describe = |path: PathBuf| {
        let metadata = fs::metadata(&path).ok()?;
        Some((metadata.accessed().ok()?, metadata.len() as usize, path))
    };
    let mut files: Vec<_> =
        entries(scratch_folder()).flat_map(entries).flat_map(entries).filter_map(describe).collect();
    files.sort_unstable_by(|a, b| b.cmp(a));
    let mut kept = 0;
    for (_, bytes, path) in files {
        kept += bytes;
        if kept > limit {
            drop(fs::remove_file(path));
        }
    }
}
