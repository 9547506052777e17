//! Removes what is stored about dropped or excluded tables and columns, and about partitions that have left.
//!
//! Nothing here waits for a row, since the command that calls it holds strong locks. A row that another
//! transaction has locked is being removed by that one, or is left to `remove_orphans`.

use super::catalog::{Catalog, as_keeper};
use super::descriptor::LOST_PART_MARK;
use super::family::{Tree, roots_of};
use super::{cache, exclusions, frame_files, rows};
use crate::pg::catalog::relation::{Relation, RelationKind, invalidate};
use crate::pg::executor::spi::{self, Fields};
use crate::pg::process::background::is_standby;
use cardest_core::util::hash::Set;
use pgrx::datum::TimestampWithTimeZone;
use pgrx::pg_sys::Oid;

/// Brings storage in line with the catalogs, for those of `tables` that are gone, have lost columns or are
/// excluded or have lost partitions, and for all renamed columns. Anyone may call it for any table.
pub fn clean_up(tables: &[Oid]) {
    let (altered, dropped): (Vec<Oid>, Vec<Oid>) = tables.iter().partition(|&&table| Relation::exists(table));
    as_keeper(|| {
        if !dropped.is_empty() {
            forget_tables(&dropped);
        }
        if !altered.is_empty() {
            forget_dropped_columns(&altered);
        }
        let is_partitioned = |&table: &Oid| Relation::kind_of(table) == RelationKind::Partitioned;
        if !dropped.is_empty() || altered.iter().any(is_partitioned) {
            withdraw_broken_merges();
        }
        follow_renamed_columns();
        let is_dropped =
            format!("number = {} AND object NOT IN (SELECT oid FROM pg_namespace)", exclusions::SCHEMA);
        rows::exclusions().inspect(|rows| rows.delete_unlocked(&is_dropped, &[]));
    });
}

/// It takes time for every partition in the database.
fn withdraw_broken_merges() {
    withdraw("relid IN (TABLE cardest.broken_merges)", &[]);
}

fn forget_tables(tables: &[Oid]) {
    forget_synopses(tables);
    rows::known_joins().delete_unlocked("partner = ANY ($1)", tables);
    rows::declared_joins().delete_unlocked("a = ANY ($1) OR b = ANY ($1)", tables);
    rows::options().delete_unlocked("relation = ANY ($1)", tables);
    rows::exclusions().inspect(|rows| rows.delete_unlocked("object = ANY ($1) AND number >= 0", tables));
}

fn forget_synopses(tables: &[Oid]) {
    rows::synopses().delete_unlocked("relid = ANY ($1)", tables);
    rows::known_joins().delete_unlocked("relid = ANY ($1)", tables);
    forget_values(tables);
}

fn forget_values(tables: &[Oid]) {
    rows::all_parts().for_each(|parts| parts.delete_unlocked("relid = ANY ($1)", tables));
    forget_models(tables);
    remove_copies(tables);
}

pub(super) fn forget_models(tables: &[Oid]) {
    rows::all_models().for_each(|models| models.delete_unlocked("tables && $1", tables));
}

fn forget_dropped_columns(tables: &[Oid]) {
    let uses_dropped = |table: &str, columns: &str| {
        format!(
            "{table} = ANY ($1) AND EXISTS (SELECT FROM pg_attribute
                                            WHERE attrelid = {table} AND attnum = ANY ({columns}) AND attisdropped)"
        )
    };
    let either = |a: String, b: String| format!("{a} OR {b}");
    let take = |parts: rows::Rows| {
        parts.take("relid", &uses_dropped("relid", "columns"), &[tables.to_vec().into()], |row| row.get(1))
    };
    let mut changed: Vec<Oid> = rows::all_parts().flat_map(take).collect();
    changed.dedup();
    forget_models(&changed);
    rows::known_joins().delete_unlocked(
        &either(uses_dropped("relid", "columns"), uses_dropped("partner", "partner_columns")),
        tables,
    );
    rows::declared_joins()
        .delete_unlocked(&either(uses_dropped("a", "a_numbers"), uses_dropped("b", "b_numbers")), tables);
    rows::exclusions().inspect(|rows| rows.delete_unlocked(&uses_dropped("object", "ARRAY[number]"), tables));
    remove_copies(&changed);
}

fn follow_renamed_columns() {
    let side = |row: &Fields, first| (row.get::<Oid>(first), row.get::<Vec<i16>>(first + 1));
    let renamed = "ctid = ANY (ARRAY(TABLE cardest.renamed_joins))";
    let sides = |row: &Fields| [side(row, 1), side(row, 3)];
    for join in rows::declared_joins().take("a::oid, a_numbers, b::oid, b_numbers", renamed, &[], sides) {
        rows::insert_declared_join(join);
    }
}

/// Drops the synopses of those of `tables` and their relatives that are excluded, and withdraws those that hold
/// an excluded column.
pub fn apply_exclusions(tables: &[Oid]) {
    let roots = roots_of(tables);
    let tops: Set<Oid> = tables.iter().map(|table| *roots.get(table).unwrap_or(table)).collect();
    let members: Vec<Oid> =
        tops.into_iter().map(Tree::of).flat_map(|tree| [tree.branches, tree.leaves].concat()).collect();
    as_keeper(|| {
        for (_, table) in
            rows::synopses().select("relid", "relid = ANY ($1)", &[members.into()], |row| row.get::<Oid>(1))
        {
            let (excluded, key) = (exclusions::of(table), [table.into()]);
            let columns_in =
                |parts: rows::Rows| parts.select("columns", "relid = $1", &key, |row| row.get::<Vec<i16>>(1));
            if excluded.is_whole {
                forget_synopses(&[table]);
            } else if rows::all_parts()
                .flat_map(columns_in)
                .flat_map(|part| part.1)
                .any(|column| excluded.has(column))
            {
                withdraw("relid = ANY ($1)", &[table]);
            }
        }
    });
}

/// Empties the synopses that meet `condition`. Their rows stay, for a refresh to build them again.
pub(super) fn withdraw(condition: &str, tables: &[Oid]) {
    empty(condition, tables, None);
}

/// The same, but they show as damaged.
pub(super) fn mark_damaged(condition: &str) {
    empty(condition, &[], Some(LOST_PART_MARK.to_vec()));
}

fn empty(condition: &str, tables: &[Oid], descriptor: Option<Vec<u8>>) {
    let kept =
        |row: &Fields| (row.get::<Oid>(1), row.optional::<TimestampWithTimeZone>(2), row.optional::<i32>(3));
    let taken =
        rows::synopses().take("relid, analyzed_at, sample_rows", condition, &[tables.to_vec().into()], kept);
    for &(table, time, setting) in &taken {
        let (descriptor, partitions) = (descriptor.clone(), Vec::<Oid>::new());
        rows::synopses().insert(&[
            table.into(),
            descriptor.into(),
            time.into(),
            0i64.into(),
            partitions.into(),
            setting.into(),
        ]);
    }
    if !taken.is_empty() {
        forget_values(&taken.iter().map(|row| row.0).collect::<Vec<_>>());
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
    /// An analysis may have run while the schema was being excluded.
    const EXCLUDED: &str = "
        SELECT relid FROM cardest.synopses JOIN pg_class ON oid = relid
        WHERE relnamespace IN (SELECT object FROM cardest.stored_exclusions WHERE number < 0)";
    /// A restore with disabled triggers leaves its rows in the table.
    const RESTORED: &str =
        "WITH kept AS (DELETE FROM cardest.dumped RETURNING *) INSERT INTO cardest.dumped TABLE kept";
    if !is_standby() {
        let tables = |sql| as_keeper(|| spi::query(sql, &[], |row| row.get(1)));
        clean_up(&tables(ORPHANS));
        as_keeper(withdraw_broken_merges);
        if rows::exclusions().is_some() {
            apply_exclusions(&tables(EXCLUDED));
            as_keeper(|| spi::execute(RESTORED, &[]));
        }
    }
    cache::remove_outdated_files();
    frame_files::remove_dropped_databases();
}
