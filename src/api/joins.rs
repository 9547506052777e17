//! `cardest_add_join` and `cardest_drop_join`.

use super::{invalid, required};
use crate::analyze::targets::require_owner;
use crate::pg::catalog::access::require_writable;
use crate::pg::catalog::relation::{Lock, Relation, RelationKind, column_number, display_name};
use crate::pg::errors::report::Message;
use crate::pg::executor::parsing::text_argument;
use crate::pg::values::types::ValueType;
use crate::store::{joins, names};
use cardest_core::discovery::{Key, MAX_KEY_COLUMNS};
use pgrx::pg_sys::Oid;
use pgrx::prelude::*;

/// Column names as bytes, since they need not be UTF-8.
type Names<'a> = Option<Array<'a, &'a [u8]>>;

/// One side of a join, with the name and the type of each of its columns.
fn side(table: Option<Oid>, names: Names) -> (Key, Vec<(String, ValueType)>) {
    let (table, names) = (required(table, "a table"), required(names, "a list of columns"));
    require_owner(table);
    Lock::Read.wait_for(table);
    let Some(relation) = Relation::open(table).filter(|relation| relation.kind() != RelationKind::Other)
    else {
        Message::new(
            PgSqlErrorCode::ERRCODE_WRONG_OBJECT_TYPE,
            format!("{} is not a table", display_name(table)),
        )
        .raise()
    };
    if relation.is_temporary() {
        invalid(format!("cannot declare a join of temporary table {}", display_name(table))).raise();
    }
    if !(1..=MAX_KEY_COLUMNS).contains(&names.len()) {
        invalid(format!("a join must have between 1 and {MAX_KEY_COLUMNS} columns")).raise();
    }
    let columns = relation.columns();
    let (mut key, mut described) = (Key { table: table.to_u32(), columns: Default::default() }, Vec::new());
    for name in names.iter().map(|name| required(name, "a column name")) {
        let (number, name) = (column_number(table, &text_argument(name)), String::from_utf8_lossy(name));
        let Some(column) = columns.iter().find(|column| Some(column.number) == number) else {
            let text = format!("column \"{name}\" of {} does not exist", display_name(table));
            Message::new(PgSqlErrorCode::ERRCODE_UNDEFINED_COLUMN, text).raise()
        };
        if key.columns.contains(&column.number) {
            invalid(format!("column \"{name}\" is listed twice")).raise();
        }
        key.columns.push(column.number);
        described.push((name.into_owned(), column.value_type));
    }
    (key, described)
}

#[pg_extern(sql = false)]
fn cardest_add_join<'a>(
    a: Option<Oid>,
    a_columns: Option<Array<'a, &'a [u8]>>,
    b: Option<Oid>,
    b_columns: Option<Array<'a, &'a [u8]>>,
) {
    require_writable(c"cardest_add_join()");
    let ((a, a_columns), (b, b_columns)) = (side(a, a_columns), side(b, b_columns));
    if a_columns.len() != b_columns.len() {
        invalid("both sides of a join must have the same number of columns").raise();
    }
    for ((a_name, a_type), (b_name, b_type)) in a_columns.iter().zip(&b_columns) {
        if a_type.family() != b_type.family() || !a_type.is_hashable() {
            Message::new(
                PgSqlErrorCode::ERRCODE_DATATYPE_MISMATCH,
                format!("cannot join columns \"{a_name}\" and \"{b_name}\""),
            )
            .detail("Their types do not share a hash function.")
            .raise();
        }
    }
    joins::declare(&a, &b);
    names::follow();
}

#[pg_extern(sql = false)]
fn cardest_drop_join<'a>(
    a: Option<Oid>,
    a_columns: Option<Array<'a, &'a [u8]>>,
    b: Option<Oid>,
    b_columns: Option<Array<'a, &'a [u8]>>,
) {
    require_writable(c"cardest_drop_join()");
    let (a, b) = (side(a, a_columns).0, side(b, b_columns).0);
    if !joins::withdraw(&a, &b) && !joins::withdraw(&b, &a) {
        Message::new(PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT, "no such join was declared")
            .hint("The view cardest_joins lists the declared joins.")
            .raise();
    }
    names::follow();
}
