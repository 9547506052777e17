//! Joins that the planner met and no synopsis covers.
//!
//! The planner may not write to a table, so each is noted as the name of an empty scratch file, where
//! every connection sees it. The next analysis of a table moves its joins into the catalog.

use super::frame_files::database_folder;
use super::join::{Join, Source};
use cardest_core::discovery::Key;
use std::fs;
use std::path::PathBuf;

const MAX_NOTED: usize = 1024;

fn folder() -> PathBuf {
    database_folder().join("observed")
}

fn file_name(join: &Join) -> String {
    let side =
        |key: &Key| key.columns.iter().fold(key.table.to_string(), |name, column| format!("{name}.{column}"));
    format!("{}-{}", side(&join.a), side(&join.b))
}

fn parse(name: &str) -> Option<Join> {
    let side = |side: &str| {
        let mut numbers = side.split('.');
        Some(Key {
            table: numbers.next()?.parse().ok()?,
            columns: numbers.map(|n| n.parse().ok()).collect::<Option<_>>()?,
        })
    };
    let (a, b) = name.split_once('-')?;
    Some(Join { a: side(a)?, b: side(b)?, source: Source::Observed })
}

pub fn note(join: &Join) {
    let path = folder().join(file_name(join));
    if !path.exists() && fs::create_dir_all(folder()).is_ok() && list().len() < MAX_NOTED {
        drop(fs::File::create(path));
    }
}

pub fn list() -> Vec<Join> {
    let names = fs::read_dir(folder()).into_iter().flatten().flatten().map(|entry| entry.file_name());
    let mut joins: Vec<Join> = names.filter_map(|name| parse(name.to_str()?)).collect();
    joins.sort_unstable();
    joins
}

pub fn remove(join: &Join) {
    drop(fs::remove_file(folder().join(file_name(join))));
}
