//! Stores learned models, and keeps this connection's decoded copies in step with the catalog.
//!
//! A model is filed under the least of its tables. Whatever replaces or drops a synopsis deletes its models.

use super::catalog::as_keeper;
use crate::pg::catalog_scan::{Key, OwnTable};
use crate::pg::error::Message;
use crate::pg::relation::{self, display_name};
use crate::pg::spi;
use cardest_core::methods::learned::Model;
use cardest_core::util::hash::Map;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use std::cell::RefCell;
use std::rc::Rc;

const DATA_COLUMN: i32 = 3;
/// A model serves `auto` until this share of one of its tables has changed.
pub const MAX_CHANGED_SHARE: f64 = 0.05;

thread_local! {
    /// `None` while a table's models are being read, so that an invalidation meanwhile is not lost.
    static CACHE: RefCell<Map<Oid, Option<Vec<Rc<Model>>>>> = RefCell::default();
}

pub fn invalidate(table: Option<Oid>) {
    CACHE.with_borrow_mut(|cache| match table {
        Some(table) => drop(cache.remove(&table)),
        None => cache.clear(),
    });
}

/// The models filed under a table that can be read right now.
pub fn of_table(table: Oid) -> Vec<Rc<Model>> {
    if let Some(models) = CACHE.with_borrow_mut(|cache| cache.entry(table).or_default().clone()) {
        return models;
    }
    let read = |catalog: OwnTable| catalog.scan(&[Key::Oid(table)], |mut row| row.bytes(DATA_COLUMN)).ok();
    let Some(blobs) = OwnTable::find(c"models", c"models_pkey").and_then(read) else { return Vec::new() };
    let warn = |damage| {
        let text = format!("cardest is ignoring a model of {}", display_name(table));
        Message::new(PgSqlErrorCode::ERRCODE_DATA_CORRUPTED, text)
            .detail(format!("It cannot be read, because {damage}."))
            .hint("Run cardest_train again.")
            .warn()
    };
    let decoded =
        blobs.into_iter().filter_map(|blob| Model::decode(&blob.unwrap_or_default()).map_err(warn).ok());
    let models: Vec<Rc<Model>> = decoded.map(Rc::new).collect();
    CACHE.with_borrow_mut(|cache| cache.get_mut(&table).map(|entry| entry.replace(models.clone())));
    models
}

/// Replaces the model of `tables`, which are ascending and locked against other writers.
pub fn save(tables: &[Oid], model: &Model) {
    const INSERT: &str = "
        INSERT INTO cardest.models
        SELECT $1, min(free), $2, $3
        FROM (SELECT 0 UNION SELECT number + 1 FROM cardest.models WHERE relid = $1
              EXCEPT SELECT number FROM cardest.models WHERE relid = $1) numbers (free)";
    as_keeper(|| {
        spi::execute("DELETE FROM cardest.models WHERE tables = $1", &[tables.to_vec().into()]);
        spi::execute(INSERT, &[tables[0].into(), model.encode().into(), tables.to_vec().into()]);
    });
    relation::invalidate(tables[0]);
}
