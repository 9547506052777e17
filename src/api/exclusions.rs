//! `cardest_exclude` and `cardest_include`, for tables, columns and schemas.

use super::analysis::lock_with_children;
use super::{invalid, required};
use crate::analyze::targets::Targets;
use crate::pg::catalog::access::{has_rights_of, owns_database, require_writable};
use crate::pg::catalog::relation::{Relation, column_number, display_name};
use crate::pg::errors::report::Message;
use crate::pg::executor::parsing::text_argument;
use crate::pg::executor::spi;
use crate::store::catalog::as_keeper;
use crate::store::family::roots_of;
use crate::store::{cleanup, exclusions, names};
use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

/// Locks the table, and gives the numbers under which it or its `columns` are stored as excluded.
fn numbers(table: Oid, columns: Option<Array<&[u8]>>) -> Vec<i16> {
    Targets::lock_one(table);
    if Relation::open(table).is_some_and(|relation| relation.is_temporary()) {
        invalid(format!("cannot exclude temporary table {}", display_name(table))).raise();
    }
    let number = |name: Option<&[u8]>| {
        let name = required(name, "a column name");
        column_number(table, &text_argument(name)).unwrap_or_else(|| {
            let text = format!(
                "column \"{}\" of {} does not exist",
                String::from_utf8_lossy(name),
                display_name(table)
            );
            Message::new(PgSqlErrorCode::ERRCODE_UNDEFINED_COLUMN, text).raise()
        })
    };
    match columns {
        Some(columns) if columns.is_empty() => {
            invalid("the list of columns is empty").hint("Leave it out for the whole table.").raise()
        }
        Some(columns) => columns.iter().map(number).collect(),
        None => vec![exclusions::TABLE],
    }
}

/// Waits for the analyses that could be reading `tables`, and then removes what they may not hold.
fn apply(tables: &[Oid]) {
    let roots = roots_of(tables);
    lock_with_children(&tables.iter().map(|table| *roots.get(table).unwrap_or(table)).collect::<Vec<_>>());
    cleanup::apply_exclusions(tables);
}

fn not_excluded() -> ! {
    Message::new(PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT, "there is no such exclusion")
        .hint("The view cardest_exclusions lists them.")
        .raise()
}

#[pg_extern(sql = false)]
fn cardest_exclude<'a>(relation: Option<Oid>, columns: Option<Array<'a, &'a [u8]>>) {
    require_writable(c"cardest_exclude()");
    let table = required(relation, "a table");
    numbers(table, columns).into_iter().for_each(|number| exclusions::add(table, number));
    apply(&[table]);
    names::follow();
}

#[pg_extern(sql = false)]
fn cardest_include<'a>(relation: Option<Oid>, columns: Option<Array<'a, &'a [u8]>>) {
    require_writable(c"cardest_include()");
    let table = required(relation, "a table");
    if !numbers(table, columns).into_iter().all(|number| exclusions::remove(table, number)) {
        not_excluded();
    }
    names::follow();
}

pub(super) fn owned_schema(schema: Option<Oid>) -> Oid {
    const OWNER: &str =
        "SELECT nspowner, convert_to(nspname::text, 'SQL_ASCII') FROM pg_namespace WHERE oid = $1";
    let schema = required(schema, "a schema");
    match as_keeper(|| spi::query(OWNER, &[schema.into()], |row| (row.get(1), row.get::<Vec<u8>>(2)))).pop() {
        Some((owner, _)) if owns_database() || has_rights_of(owner) => schema,
        Some((_, name)) => {
            let text = format!("must be owner of schema {}", String::from_utf8_lossy(&name));
            Message::new(PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE, text).raise()
        }
        None => {
            let text = format!("schema with OID {} does not exist", schema.to_u32());
            Message::new(PgSqlErrorCode::ERRCODE_INVALID_SCHEMA_NAME, text).raise()
        }
    }
}

#[pg_extern(sql = false)]
fn cardest_exclude_schema(schema: Option<Oid>) {
    require_writable(c"cardest_exclude_schema()");
    let schema = owned_schema(schema);
    exclusions::add(schema, exclusions::SCHEMA);
    // They may be too many to lock. What an analysis stores of them meanwhile, the next one removes.
    cleanup::apply_exclusions(&exclusions::analyzed_in(schema));
    names::follow();
}

#[pg_extern(sql = false)]
fn cardest_include_schema(schema: Option<Oid>) {
    require_writable(c"cardest_include_schema()");
    if !exclusions::remove(owned_schema(schema), exclusions::SCHEMA) {
        not_excluded();
    }
    names::follow();
}
