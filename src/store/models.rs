//! Stores learned models, and keeps this connection's decoded copies in step with the catalog.
//!
//! A model is filed under the least of its tables. Whatever replaces or drops a synopsis deletes its models.

use super::catalog::as_keeper;
use super::{cache, rows};
use crate::pg::catalog::relation::{self, Lock, display_name};
use crate::pg::errors::report::Message;
use crate::pg::process::background::is_standby;
use crate::pg::storage::catalog_scan::{Key, OwnTable, StoredRow};
use cardest_core::util::hash::Map;
use cardest_learned::Model;
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;
use std::cell::RefCell;
use std::rc::Rc;

const DATA_COLUMN: i32 = 3;
const TABLES_COLUMN: i32 = 4;
/// A model serves `auto` until this fraction of one of its tables has changed.
pub const MAX_CHANGED_FRACTION: f64 = 0.05;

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

/// The blob and the tables of each model that is filed under `table`.
fn stored_under(table: Oid) -> Option<Vec<(Vec<u8>, Vec<Oid>)>> {
    let of_row = |mut row: StoredRow| {
        (row.bytes(DATA_COLUMN).unwrap_or_default(), row.oids(TABLES_COLUMN).unwrap_or_default())
    };
    let read = |catalog: OwnTable| {
        if catalog.is_empty() { Some(Vec::new()) } else { catalog.scan(&[Key::Oid(table)], of_row).ok() }
    };
    let mut stored = OwnTable::find(c"models", c"models_pkey").and_then(read)?;
    let unlogged = OwnTable::find(c"unlogged_models", c"unlogged_models_pkey").filter(|_| !is_standby());
    stored.extend(unlogged.and_then(read).into_iter().flatten());
    Some(stored)
}

/// The models filed under a table that can be read right now.
pub fn of_table(table: Oid) -> Vec<Rc<Model>> {
    if let Some(models) = CACHE.with_borrow_mut(|cache| cache.entry(table).or_default().clone()) {
        return models;
    }
    let Some(stored) = stored_under(table) else { return Vec::new() };
    let id_of = |&table: &Oid| {
        let _lock = Lock::Read.try_hold(table)?;
        Some(cache::synopsis(table)?.table.id)
    };
    let ids: Vec<Option<Vec<u64>>> = stored.iter().map(|entry| entry.1.iter().map(id_of).collect()).collect();
    // An analysis that has committed meanwhile has deleted its table's models.
    if !stored.is_empty() && stored_under(table).as_ref() != Some(&stored) {
        return Vec::new();
    }
    let warn = |damage| {
        let text = format!("cardest is ignoring a model of {}", display_name(table));
        Message::new(PgSqlErrorCode::ERRCODE_DATA_CORRUPTED, text)
            .detail(format!("It cannot be read, because {damage}."))
            .hint("Run cardest_train again.")
            .warn()
    };
    let is_complete = ids.iter().all(Option::is_some);
    let open = |(blob, ids): (Vec<u8>, Option<Vec<u64>>)| {
        let (ids, mut model) = (ids?, Model::decode(&blob).map_err(warn).ok()?);
        // A synopsis gets a new id when its rows are only moved, as by an update of the extension.
        model.subject.synopses = Some(ids).filter(|ids| ids.len() == model.subject.synopses.len())?;
        Some(Rc::new(model))
    };
    let models: Vec<Rc<Model>> = stored.into_iter().map(|entry| entry.0).zip(ids).filter_map(open).collect();
    if is_complete {
        CACHE.with_borrow_mut(|cache| cache.get_mut(&table).map(|entry| entry.replace(models.clone())));
    }
    models
}

/// Replaces the model of `tables`, which are ascending and locked against other writers.
pub fn save(tables: &[Oid], model: &Model, is_unlogged: bool) {
    as_keeper(|| {
        for models in rows::all_models() {
            models.delete("tables = $1", &[tables.to_vec().into()]);
        }
        let models = rows::models(is_unlogged);
        let taken = models.select("number", "relid = $1", &[tables[0].into()], |row| row.get::<i16>(1));
        let free = (0..i16::MAX).find(|number| taken.iter().all(|row| row.1 != *number));
        models.insert(&[tables[0].into(), free.into(), model.encode().into(), tables.to_vec().into()]);
    });
    relation::invalidate(tables[0]);
}
