//! Read-only mappings of files, and where the server keeps scratch files.

use pgrx::pg_sys;
use std::fs::File;
use std::path::PathBuf;

/// Maps a file that nobody writes to or truncates once it has its name. All pages are mapped at once,
/// which costs far less than a fault for each.
pub fn map(file: &File) -> Option<memmap2::Mmap> {
    // SAFETY: the caller's files are written under another name and then renamed, and removing a file
    // leaves its mappings intact.
    unsafe { memmap2::MmapOptions::new().populate().map(file) }.ok()
}

/// A folder, relative to the data directory, that the server empties when it starts and that backups
/// leave out, because it is named like a temporary file.
pub fn scratch_folder() -> PathBuf {
    PathBuf::from("base/pgsql_tmp/pgsql_tmp.cardest")
}

pub fn database() -> u32 {
    // SAFETY: reads a global.
    unsafe { pg_sys::MyDatabaseId }.to_u32()
}
