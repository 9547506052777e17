//! Decoded parts in scratch files that every connection maps, so that all share one copy of each.
//!
//! The files are only a cache. One that is missing or damaged is built again. One that is removed is emptied first, or
//! every idle connection that has mapped it would keep its space.
//!
//! A checksum would cost a pass over the file in every connection. So a file is marked twice in ways that
//! cost nothing to check: by a last word, which truncation takes away, and by a time of modification in the
//! past, which any write replaces.

use crate::pg::process::background::databases;
use crate::pg::storage::mapping::{Mapping, database, disk_bytes, last_word, scratch_folder};
use crate::settings;
use cardest_core::synopsis::Frame;
use cardest_core::util::cache::key_of;
use cardest_core::util::frame::Buffer;
use cardest_core::util::hash::mix;
use pgrx::pg_sys::Oid;
use std::cell::{Cell, RefCell};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::rc::{Rc, Weak};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The files leave this much of their disk free, or a twentieth of a small one: room for sixteen segments of WAL.
const FREE_BYTES: u64 = 256 << 20;
/// Frames are in this build's own layout, which no stored format promises to keep. The last number tells builds of one
/// version apart, and must change with that layout.
const LAYOUT: &str = concat!(env!("CARGO_PKG_VERSION"), ".2");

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
    bytes: Buffer,
    was_overwritten: Cell<bool>,
}

impl MappedFrame {
    pub fn frame(&self) -> Buffer {
        self.bytes.slice(..self.bytes.len() - size_of::<u64>())
    }

    /// Makes no system call.
    pub fn is_complete(&self) -> bool {
        last_word(&self.bytes) == Some(self.file.trailer) && !self.was_overwritten.get()
    }

    /// Also notices a write into the file.
    pub fn is_unchanged(&self) -> bool {
        if fs::metadata(&self.file.path).is_ok_and(|metadata| !is_as_written(&metadata)) {
            self.was_overwritten.set(true);
        }
        self.is_complete()
    }
}

impl FrameFile {
    /// For a sample of which `rows` are held.
    pub fn new(table: Oid, generation: u64, rows: usize, frame: &Frame) -> Self {
        let name = key_of(&(frame, rows));
        let path = table_folder(table).join(format!("{generation:016x}-{name:016x}-{LAYOUT}"));
        Self { path, trailer: mix(generation ^ name) | 1 }
    }

    pub fn map(self) -> Option<MappedFrame> {
        let file = File::open(&self.path).ok()?;
        if !is_as_written(&file.metadata().ok()?) {
            return None;
        }
        let bytes = Buffer::from_owner(Mapping::for_reading(&file).ok()?);
        Some(MappedFrame { file: self, bytes, was_overwritten: false.into() })
            .filter(MappedFrame::is_complete)
    }

    pub fn exists(&self) -> bool {
        self.path.exists()
    }

    pub fn write(&self, frame: &[u8]) -> io::Result<()> {
        check_room(frame.len() as u64)?;
        write(&self.path, &[frame, &self.trailer.to_ne_bytes()])
    }
}

/// Fails as writing a frame would, without the work of building one.
pub fn check_folder() -> io::Result<()> {
    let path = database_folder().join(format!("writable-{}", std::process::id()));
    write(&path, &[]).and_then(|()| fs::remove_file(path)).and_then(|()| check_room(0))
}

fn check_room(bytes: u64) -> io::Result<()> {
    fs::create_dir_all(database_folder())?;
    let [free, all] = disk_bytes()?;
    if free < bytes + FREE_BYTES.min(all / 20) {
        Err(io::Error::other("the disk is nearly full"))
    } else {
        Ok(())
    }
}

/// Runs `build` unless another process is building frames while it plans.
pub fn unless_busy<T>(build: impl FnOnce() -> Option<T>) -> Option<T> {
    thread_local!(static LOCK: RefCell<Weak<Option<File>>> = const { RefCell::new(Weak::new()) });
    // One frame is built of others. Without a folder, each process has its own frames anyway.
    let lock = LOCK.with_borrow(Weak::upgrade).unwrap_or_else(|| {
        Rc::new(fs::create_dir_all(scratch_folder()).and_then(|()| File::open(scratch_folder())).ok())
    });
    LOCK.set(Rc::downgrade(&lock));
    let is_busy = Option::as_ref(&lock)
        .is_some_and(|folder| matches!(folder.try_lock(), Err(fs::TryLockError::WouldBlock)));
    if is_busy { None } else { build() }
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
    /// Its frames have been built ahead of the queries, for as many rows as the note says.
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

/// The first rows of a sample that the files are for, once that has been decided.
pub fn held_rows(table: Oid, generation: u64) -> Option<usize> {
    fs::read_to_string(Note::Prepared.path(table, generation)).ok()?.parse().ok()
}

/// Removes the frames that are for another number of rows.
pub fn hold_rows(table: Oid, generation: u64, rows: usize) {
    let is_frame = |path: &PathBuf| path.to_string_lossy().ends_with(LAYOUT);
    let had_others = held_rows(table, generation).is_some();
    drop(write(&Note::Prepared.path(table, generation), &[rows.to_string().as_bytes()]));
    entries(table_folder(table)).filter(|path| had_others && is_frame(path)).for_each(remove);
}

/// Removes a file, or a folder with all that it has.
fn remove(path: PathBuf) {
    if path.is_dir() {
        entries(path.clone()).for_each(remove);
        return drop(fs::remove_dir(path));
    }
    let file = File::options().write(true).open(&path);
    drop(fs::remove_file(path));
    drop(file.and_then(|file| file.set_len(0)));
}

pub fn remove_table(table: Oid) {
    remove(table_folder(table));
}

/// Until then, other connections plan with the files that the table has now.
pub fn remove_table_at_commit(table: Oid) {
    let files: Vec<PathBuf> = entries(table_folder(table)).collect();
    if !files.is_empty() {
        pgrx::register_xact_callback(pgrx::PgXactCallbackEvent::Commit, move || {
            files.into_iter().for_each(remove);
            drop(fs::remove_dir(table_folder(table)));
        });
    }
}

pub fn remove_database() {
    remove(database_folder());
}

pub fn remove_dropped_databases() {
    let folders: Vec<Oid> = numbered_folders(scratch_folder()).collect();
    let existing = databases();
    for dropped in folders.into_iter().filter(|&oid| !existing.iter().any(|database| database.oid == oid)) {
        remove(scratch_folder().join(dropped.to_u32().to_string()));
    }
}

/// The tables of this database that have files.
pub fn tables() -> Vec<Oid> {
    numbered_folders(database_folder()).collect()
}

/// Those that have a note of damage or of a contradiction, for any generation.
pub fn tables_with_complaints() -> impl Iterator<Item = Oid> {
    let endings = [Note::Damaged, Note::Contradicted].map(|note| format!("-{note:?}"));
    let is_complaint =
        move |path: PathBuf| endings.iter().any(|ending| path.to_string_lossy().ends_with(ending));
    tables().into_iter().filter(move |&table| entries(table_folder(table)).any(&is_complaint))
}

pub fn remove_other_generations(table: Oid, generation: u64) {
    let current = format!("{generation:016x}-");
    let is_current =
        |path: &PathBuf| path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(&current));
    entries(table_folder(table)).filter(|path| !is_current(path)).for_each(remove);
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

pub fn used_bytes() -> usize {
    all_files().map(|file| file.1).sum()
}

/// This database's part of `limit`: what the others leave of it, and at least an equal share.
pub fn share_of(limit: usize) -> usize {
    let ours = database_folder();
    let others: usize = all_files().filter(|file| !file.2.starts_with(&ours)).map(|file| file.1).sum();
    limit.saturating_sub(others).max(limit / numbered_folders(scratch_folder()).count().max(1))
}

/// What can be written without putting out a file.
pub fn spare_bytes() -> usize {
    settings::cache_bytes().saturating_sub(used_bytes())
}

/// Removes the files used longest ago until the rest fit in `limit`.
pub fn sweep(limit: usize) {
    let mut files: Vec<_> = all_files().filter(|file| file.1 > 0).collect();
    files.sort_unstable_by(|a, b| b.cmp(a));
    let mut kept = 0;
    for (_, bytes, path) in files {
        kept += bytes;
        if kept > limit {
            remove(path);
        }
    }
}
