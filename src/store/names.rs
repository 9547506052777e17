//! Gives a table what was declared under its name, and a synopsis if its predecessor had one. Tools such as dbt rebuild
//! a table on every run, and rename it into place.
//!
//! As in `cleanup`, nothing here waits for a row.

use super::catalog::as_keeper;
use super::{adoption, cleanup, exclusions, joins, options, rows};
use crate::pg::catalog::relation::invalidate;
use crate::pg::executor::spi::Fields;
use crate::pg::process::background::is_standby;
use crate::pg::values::text::ServerText;
use cardest_core::discovery::Key;
use pgrx::pg_sys::Oid;

/// Of the names that no table has any more, so many are kept. Tables named by their date would add them for ever.
const MAX_UNUSED_NAMES: i64 = 1000;

/// Hands declarations to the objects that have taken their names, and records the present ones by name.
pub fn follow() {
    const HEIRS: &str = "
        kind, cardest.object_named(kind, a), cardest.column_numbers(cardest.object_named(kind, a), a_columns),
        to_regclass(b)::oid, cardest.column_numbers(to_regclass(b), b_columns), sample_rows, block_share";
    const UNRECORDED: &str = "
        SELECT kind, a, a_columns, b, b_columns, sample_rows, block_share, cardest.object_named(kind, a), to_regclass(b)::oid
        FROM cardest.outdated_names WHERE place IS NULL";
    let Some(names) = rows::names() else { return };
    let heir = |row: &Fields| {
        let key = |first| Key {
            table: row.get::<Oid>(first).to_u32(),
            columns: row.get::<Vec<i16>>(first + 1).into(),
        };
        (row.get::<String>(1), key(2), key(4), row.optional(6), row.optional(7))
    };
    as_keeper(|| {
        for (kind, a, b, sample_rows, block_share) in
            names.take(HEIRS, "ctid = ANY (ARRAY(TABLE cardest.inherited_names))", &[], heir)
        {
            let object = Oid::from(a.table);
            match kind.as_str() {
                "join" => joins::declare(&a, &b),
                "options" if options::are_set(object) => {}
                "options" => options::set(object, sample_rows, block_share),
                "excluded table" => {
                    exclusions::add(object, a.columns.first().copied().unwrap_or(exclusions::TABLE));
                    cleanup::apply_exclusions(&[object]);
                }
                "excluded schema" => {
                    exclusions::add(object, exclusions::SCHEMA);
                    cleanup::apply_exclusions(&exclusions::analyzed_in(object));
                }
                rule => adoption::set(object, rule == "adopting schema"),
            }
        }
        names.delete_unlocked("ctid = ANY (ARRAY(SELECT place FROM cardest.outdated_names))", &[]);
        names.insert_result(UNRECORDED, &[]);
    });
}

/// Does what the event triggers have missed, as they do without the library and in single-user mode.
pub fn catch_up() {
    if !is_standby() {
        follow();
        as_keeper(forget_unused);
    }
}

/// Lists those of `tables` for the next refresh that are rebuilt or, if they `are_adopted`, that a rule covers.
pub fn await_synopses(tables: &[Oid], are_adopted: bool) {
    let wanted: Vec<Oid> = tables.iter().copied().filter(|&table| !exclusions::of(table).is_whole).collect();
    as_keeper(|| {
        rows::synopses().insert_result(
            "SELECT * FROM cardest.awaited($1, $2)",
            &[wanted.clone().into(), are_adopted.into()],
        )
    });
    wanted.into_iter().for_each(invalidate);
}

/// `setting` is the size that a refresh keeps.
pub(super) fn note_analysis(table: Oid, setting: Option<i32>) {
    const NAME: &str =
        "SELECT oid::regclass::text, oid, $2 FROM pg_class WHERE oid = $1 AND NOT relispartition";
    let Some(names) = rows::analyzed_names() else { return };
    as_keeper(|| {
        names.take("true", "name = $1::regclass::text", &[table.into()], |_| ());
        names.insert_result(NAME, &[table.into(), setting.into()]);
    });
}

/// It runs `as_keeper`, as the next does.
pub(super) fn forget_analyses(tables: &[Oid]) {
    const OWN: &str = "relid = ANY ($1) OR name = ANY ($1::regclass[]::text[])";
    rows::analyzed_names().inspect(|names| names.delete_unlocked(OWN, tables));
}

fn forget_unused() {
    const OLDEST: &str = "ctid = ANY (ARRAY(
        SELECT ctid FROM cardest.analyzed_names WHERE to_regclass(name) IS NULL ORDER BY relid DESC OFFSET $1))";
    rows::analyzed_names().map(|names| names.take("true", OLDEST, &[MAX_UNUSED_NAMES.into()], |_| ()));
}

/// Withdraws what waits under a qualified name, and returns whether there was any.
pub fn forget(name: &[u8]) -> bool {
    const WAITING: &str =
        "ctid = ANY (ARRAY(SELECT place FROM cardest.resolved_names WHERE NOT is_held AND $1 IN (a, b)))";
    let name = || [ServerText(name.to_vec()).into()];
    as_keeper(|| {
        let was_analyzed = rows::analyzed_names()
            .is_some_and(|names| names.delete("name = $1 AND to_regclass(name) IS NULL", &name()));
        rows::names().is_some_and(|names| names.delete(WAITING, &name())) || was_analyzed
    })
}
