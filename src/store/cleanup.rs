//! Removes what is stored about dropped tables and columns, and about partitions that have left.
//!
//! Nothing here waits for a row, since the command that calls it holds strong locks. A row that another
//! transaction has locked is being removed by that one, or is left to `remove_orphans`.

use super::catalog::{Catalog, as_keeper};
use super::{cache, frame_files};
use crate::pg::background::is_standby;
use crate::pg::relation::{Relation, invalidate};
use crate::pg::spi;
use pgrx::pg_sys::Oid;

/// The rows of one of the extension's tables that meet `condition`, as a WHERE clause that locks them.
fn unlocked(table: &str, condition: &str) -> String {
    format!(
        "WHERE ctid = ANY (ARRAY(SELECT ctid FROM cardest.{table} WHERE {condition} FOR UPDATE SKIP LOCKED))"
    )
}

/// `$1` in `condition` is `tables`.
pub(super) fn delete(table: &str, condition: &str, tables: &[Oid]) {
    spi::execute(
        &format!("DELETE FROM cardest.{table} {}", unlocked(table, condition)),
        &[tables.to_vec().into()],
    );
}

/// Brings storage in line with the catalogs, for those of `tables` that are gone or have lost columns,
/// and for all renamed columns and changed partitioned tables. Anyone may call it for any table.
pub fn clean_up(tables: &[Oid]) {
    let (altered, dropped): (Vec<Oid>, Vec<Oid>) = tables.iter().partition(|&&table| Relation::exists(table));
    as_keeper(|| {
        if !dropped.is_empty() {
            forget_tables(&dropped);
        }
        if !altered.is_empty() {
            forget_dropped_columns(&altered);
        }
        withdraw("relid IN (TABLE cardest.broken_merges)", &[]);
        let renamed = unlocked("declared_joins", "ctid = ANY (ARRAY(TABLE cardest.renamed_joins))");
        let names =
            "a_columns = cardest.column_names(a, a_numbers), b_columns = cardest.column_names(b, b_numbers)";
        spi::execute(&format!("UPDATE cardest.declared_joins SET {names} {renamed}"), &[]);
    });
}

fn forget_tables(tables: &[Oid]) {
    delete("synopses", "relid = ANY ($1)", tables);
    delete("parts", "relid = ANY ($1)", tables);
    delete("models", "tables && $1", tables);
    delete("known_joins", "relid = ANY ($1) OR partner = ANY ($1)", tables);
    delete("declared_joins", "a = ANY ($1) OR b = ANY ($1)", tables);
    delete("options", "relation = ANY ($1)", tables);
    remove_copies(tables);
}

fn forget_dropped_columns(tables: &[Oid]) {
    let uses_dropped = |table: &str, columns: &str| {
        format!(
            "{table} = ANY ($1) AND EXISTS (SELECT FROM pg_attribute
                                            WHERE attrelid = {table} AND attnum = ANY ({columns}) AND attisdropped)"
        )
    };
    let either = |a: String, b: String| format!("{a} OR {b}");
    let parts = format!(
        "DELETE FROM cardest.parts {} RETURNING relid",
        unlocked("parts", &uses_dropped("relid", "columns"))
    );
    let mut changed: Vec<Oid> = spi::query(&parts, &[tables.to_vec().into()], |row| row.get(1));
    changed.dedup();
    delete("models", "tables && $1", &changed);
    delete(
        "known_joins",
        &either(uses_dropped("relid", "columns"), uses_dropped("partner", "partner_columns")),
        tables,
    );
    delete("declared_joins", &either(uses_dropped("a", "a_numbers"), uses_dropped("b", "b_numbers")), tables);
    remove_copies(&changed);
}

/// Empties the merged synopses that meet `condition`. Their rows stay, for a refresh to merge them again.
pub(super) fn withdraw(condition: &str, tables: &[Oid]) {
    let update = format!(
        "UPDATE cardest.synopses SET descriptor = NULL, stored_bytes = 0, partitions = '{{}}' {} RETURNING relid",
        unlocked("synopses", condition)
    );
    let parents: Vec<Oid> = spi::query(&update, &[tables.to_vec().into()], |row| row.get(1));
    if !parents.is_empty() {
        delete("parts", "relid = ANY ($1)", &parents);
        delete("models", "tables && $1", &parents);
        remove_copies(&parents);
    }
}

/// Removes the decoded copies here, and has every connection and standby look at its own.
fn remove_copies(tables: &[Oid]) {
    for &table in tables {
        frame_files::remove_table(table);
        invalidate(table);
    }
    if !tables.is_empty() {
        Catalog::find().inspect(Catalog::invalidate);
    }
}

/// Catches up on what the event triggers have missed, as they do in single-user mode, and on what no
/// trigger tells of. On a standby it only removes scratch files.
pub fn remove_orphans() {
    const ORPHANS: &str = "
        SELECT relid FROM cardest.tracked_tables
        WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = relid)
           OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = relid AND attisdropped)";
    if !is_standby() {
        clean_up(&as_keeper(|| spi::query(ORPHANS, &[], |row| row.get(1))));
    }
    cache::remove_outdated_files();
    frame_files::remove_dropped_databases();
}
