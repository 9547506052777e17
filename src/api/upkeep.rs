//! `cardest_configure`, `cardest_adopt`, `cardest_forget_name`, and the functions behind the event triggers.

use super::exclusions::owned_schema;
use super::{invalid, required, writing};
use crate::analyze::targets::Targets;
use crate::pg::catalog::access::{is_superuser, owns_database, require_writable};
use crate::pg::catalog::relation::{Relation, display_name};
use crate::pg::errors::report::Message;
use crate::settings;
use crate::store::family::roots_of;
use crate::store::{adoption, cleanup, frame_files, names, options};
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
    names::follow();
}

fn require_database_owner() {
    if !owns_database() {
        Message::new(PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE, "must be owner of the database").raise();
    }
}

#[pg_extern(sql = false)]
fn cardest_adopt(schema: Option<Oid>, adopts: Option<bool>) {
    require_writable(c"cardest_adopt()");
    if schema.is_none() {
        require_database_owner();
    }
    adoption::set(schema.map_or(adoption::DATABASE, |_| owned_schema(schema)), required(adopts, "adopts"));
    names::follow();
}

#[pg_extern(sql = false)]
fn cardest_forget_name(name: Option<&[u8]>) {
    require_writable(c"cardest_forget_name()");
    require_database_owner();
    if !names::forget(required(name, "name")) {
        Message::new(PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT, "nothing waits under that name")
            .hint("Give it as the view cardest_waiting has it, with its schema.")
            .raise();
    }
}

/// After a command that has made or altered `objects`, which need not be tables.
#[pg_extern(sql = false)]
fn follow_names(objects: Vec<Option<Oid>>, are_new: bool) {
    require_writable(c"cardest.follow_names()");
    let tables: Vec<Oid> = objects.into_iter().flatten().filter(|&object| Relation::exists(object)).collect();
    writing(|| {
        names::follow();
        names::await_synopses(&tables, are_new && settings::adopts_tables());
    });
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
