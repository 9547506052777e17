//! `cardest_configure`, and the functions behind the event triggers.

use super::{invalid, required, writing};
use crate::analyze::targets::Targets;
use crate::pg::catalog::access::{is_superuser, require_writable};
use crate::pg::catalog::relation::{Relation, display_name};
use crate::store::family::roots_of;
use crate::store::{cleanup, frame_files, options};
use cardest_core::synopsis::MAX_SAMPLE_ROWS;
use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

#[pg_extern(sql = false)]
fn cardest_configure(relation: Option<Oid>, sample_rows: Option<i32>, block_share: Option<f64>) {
    require_writable(c"cardest_configure()");
    let table = required(relation, "a table");
    if sample_rows.is_some_and(|rows| !(1..=MAX_SAMPLE_ROWS as i32).contains(&rows)) {
        invalid(format!("sample_rows must be between 1 and {MAX_SAMPLE_ROWS}")).raise();
    }
    if block_share.is_some_and(|fraction| !(fraction > 0.0 && fraction <= 1.0)) {
        invalid("block_share must be greater than 0 and at most 1").raise();
    }
    Targets::lock_one(table);
    if Relation::open(table).is_some_and(|relation| relation.is_temporary()) {
        invalid(format!("cannot configure temporary table {}", display_name(table)))
            .hint("Set cardest.sample_rows instead.")
            .raise();
    }
    if (sample_rows.is_some() || block_share.is_some())
        && let Some(&root) = roots_of(&[table]).get(&table)
    {
        invalid(format!("cannot configure partition {}", display_name(table)))
            .hint(format!("Partitions follow the options of {}.", display_name(root)))
            .raise();
    }
    options::set(table, sample_rows, block_share);
}

#[pg_extern(sql = false)]
fn clean_up(tables: Vec<Option<Oid>>) {
    require_writable(c"cardest.clean_up()");
    let tables: Vec<Oid> = tables.into_iter().flatten().collect();
    writing(|| {
        cleanup::clean_up(&tables);
        cleanup::apply_exclusions(&tables);
    });
}

/// Only a superuser can drop the extension, and nobody else may empty everyone's cache.
#[pg_extern(sql = false)]
fn remove_scratch_files() {
    if is_superuser() {
        frame_files::remove_database();
    }
}
