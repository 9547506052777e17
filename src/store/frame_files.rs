//! Decoded parts in scratch files that every connection maps, so that all share one copy of each.
//!
//! The files are only a cache. Whatever goes wrong with one, the connection keeps a copy of its own.
//!
//! A checksum would cost a pass over the file in every connection. So a file is marked twice in ways that
//! cost nothing to check: by a last word, which truncation takes away, and by a time of modification in the
//! past, which any write replaces.

use crate::pg::process::background::databases;
use crate::pg::storage::mapping::{Mapping, database, scratch_folder};
use crate::settings;
use cardest_core::util::frame::Buffer;
use cardest_core::util::hash::{mix, uniform};
use pgrx::pg_sys::Oid;
use std::cell::Cell;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// A smaller frame is cheaper to decode again than to map.
const MIN_SHARED_BYTES: usize = 8192;
/// The files are swept about once for each such fraction of the limit that is written.
const SWEEP_FRACTION: f64 = 1.0 / 16.0;
/// Frames are in this build's own layout, which no stored format promises to keep.
const LAYOUT: &str = env!("CARGO_PKG_VERSION");

pub fn database_folder() -> PathBuf {
    scratch_folder().join(database().to_string())
}

fn table_folder(table: Oid) -> PathBuf {
    database_folder().join(table.to_u32().to_string())
}

/// The file of one frame, which may not exist yet.
pub struct FrameFile {
    path: PathBuf,
    trailer: u64,
}

pub struct MappedFrame {
    file: FrameFile,
    mapping: Mapping,
    was_overwritten: Cell<bool>,
}

impl AsRef<[u8]> for MappedFrame {
    fn as_ref(&self) -> &[u8] {
        let bytes = self.mapping.bytes();
        &bytes[..bytes.len() - size_of::<u64>()]
    }
}

impl MappedFrame {
    /// Makes no system call.
    pub fn is_complete(&self) -> bool {
        self.mapping.last_word() == Some(self.file.trailer) && !self.was_overwritten.get()
    }

    /// Also notices a write into the file. One that was removed stays as it was mapped.
    pub fn is_unchanged(&self) -> bool {
        if fs::metadata(&self.file.path).is_ok_and(|metadata| !is_as_written(&metadata)) {
            self.was_overwritten.set(true);
        }
        self.is_complete()
    }
}

impl FrameFile {
    pub fn new(table: Oid, generation: u64, name: u64) -> Self {
        let path = table_folder(table).join(format!("{generation:016x}-{name:016x}-{LAYOUT}"));
        Self { path, trailer: mix(generation ^ name) | 1 }
    }

    pub fn map(self) -> Option<Rc<MappedFrame>> {
        let file = File::open(&self.path).ok()?;
        if !is_as_written(&file.metadata().ok()?) {
            return None;
        }
        let frame = MappedFrame {
            mapping: Mapping::for_reading(&file).ok()?,
            file: self,
            was_overwritten: false.into(),
        };
        frame.is_complete().then(|| Rc::new(frame))
    }

    /// `None` if the frame is not worth a file, or cannot have one.
    pub fn write(self, frame: &Buffer) -> Option<Self> {
        let (bytes, limit) = ((**frame).as_ref(), settings::cache_bytes());
        if bytes.len() < MIN_SHARED_BYTES || bytes.len() > limit / 2 {
            return None;
        }
        if uniform(self.trailer) * SWEEP_FRACTION * (limit as f64) < bytes.len() as f64 {
            sweep(limit - bytes.len());
        }
        write(&self.path, &[bytes, &self.trailer.to_ne_bytes()]).ok()?;
        Some(self)
    }
}

/// Any time in the past will do but zero, which some tools set.
fn written_at() -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1 << 29)
}

fn is_as_written(metadata: &fs::Metadata) -> bool {
    metadata.modified().is_ok_and(|modified| modified == written_at())
}

/// A file gets its name only once it is complete.
fn write(path: &Path, pieces: &[&[u8]]) -> io::Result<()> {
    let unfinished = path.with_extension(std::process::id().to_string());
    let attempt = || {
        let mut file = File::create(&unfinished)?;
        pieces.iter().try_for_each(|piece| file.write_all(piece))?;
        file.set_modified(written_at())?;
        fs::rename(&unfinished, path)
    };
    let written =
        attempt().or_else(|_| path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| attempt()));
    written.inspect_err(|_| drop(fs::remove_file(&unfinished)))
}

/// What one connection has to tell the others of a synopsis, without writing to a table.
#[derive(Clone, Copy, Debug)]
pub enum Note {
    /// A part cannot be read. A refresh does not read every part.
    Damaged,
    /// Newer evidence disagrees with it.
    Contradicted,
    /// Its frames have been built ahead of the queries.
    Prepared,
}

impl Note {
    fn path(self, table: Oid, generation: u64) -> PathBuf {
        table_folder(table).join(format!("{generation:016x}-{self:?}"))
    }

    pub fn leave(self, table: Oid, generation: u64) {
        drop(write(&self.path(table, generation), &[]));
    }

    pub fn exists(self, table: Oid, generation: u64) -> bool {
        self.path(table, generation).exists()
    }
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

/// The last use, size and path of each file, in all databases.
fn all_files() -> impl Iterator<Item = (SystemTime, usize, PathBuf)> {
    let describe = |path: PathBuf| {
        let metadata = fs::metadata(&path).ok()?;
        Some((metadata.accessed().ok()?, metadata.len() as usize, path))
    };
    entries(scratch_folder()).flat_map(entries).flat_map(entries).filter_map(describe)
}

/// What can be written without putting out a file.
pub fn spare_bytes() -> usize {
    settings::cache_bytes().saturating_sub(all_files().map(|file| file.1).sum())
}

/// Removes the files used longest ago until the rest fit in `limit`.
fn sweep(limit: usize) {
    let mut files: Vec<_> = all_files().filter(|file| file.1 > 0).collect();
    files.sort_unstable_by(|a, b| b.cmp(a));
    let mut kept = 0;
    for (_, bytes, path) in files {
        kept += bytes;
        if kept > limit {
            drop(fs::remove_file(path));
        }
    }
}
