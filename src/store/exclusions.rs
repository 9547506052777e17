//! The tables, columns and schemas whose values are never copied.

use super::catalog::as_keeper;
use super::rows::{self, Rows};
use crate::pg::catalog::inheritance::{columns_without_statistics, namespace_of, parents_of};
use crate::pg::catalog::relation::{Relation, RelationKind, same_column};
use crate::pg::errors::report::Message;
use crate::pg::executor::spi;
use crate::pg::storage::catalog_scan::{Key, OwnTable, Unavailable};
use pgrx::PgSqlErrorCode;
use pgrx::pg_sys::Oid;

/// What a stored row has in place of a column's number.
pub const SCHEMA: i16 = -1;
pub const TABLE: i16 = 0;
const OBJECT_COLUMN: i32 = 1;
const NUMBER_COLUMN: i32 = 2;

/// What is excluded of one table.
#[derive(Default)]
pub struct Excluded {
    pub is_whole: bool,
    columns: Vec<i16>,
}

impl Excluded {
    pub fn has(&self, column: i16) -> bool {
        self.is_whole || self.columns.contains(&column)
    }

    /// Adds what is said of `relative`, which is `table` or shares the names of its columns.
    fn add(&mut self, table: Oid, relative: Oid, stored: Option<OwnTable>) -> Result<(), Unavailable> {
        let numbers = |object: Oid| match stored {
            Some(stored) => stored.scan(&[Key::Oid(object)], |mut row| row.small_integer(NUMBER_COLUMN)),
            None => Ok(Vec::new()),
        };
        let of_relative = numbers(relative)?;
        self.is_whole |=
            of_relative.contains(&Some(TABLE)) || numbers(namespace_of(relative))?.contains(&Some(SCHEMA));
        let columns = of_relative
            .into_iter()
            .flatten()
            .filter(|&number| number > 0)
            .chain(columns_without_statistics(relative));
        self.columns.extend(columns.filter_map(|number| same_column(relative, number, table)));
        Ok(())
    }
}

fn stored() -> Option<OwnTable> {
    OwnTable::find(c"stored_exclusions", c"stored_exclusions_pkey")
}

/// With what the table inherits. The planner may call it.
pub fn try_of(table: Oid) -> Result<Excluded, Unavailable> {
    let (mut excluded, mut pending, stored) = (Excluded::default(), vec![table], stored());
    while let Some(relative) = pending.pop() {
        pgrx::check_for_interrupts!();
        excluded.add(table, relative, stored)?;
        pending.extend(parents_of(relative));
    }
    Ok(excluded)
}

/// What the table's synopsis must lack. That of a partitioned table has rows of every partition.
pub fn of(table: Oid) -> Excluded {
    let stored = stored().inspect(|stored| stored.wait_for_locks());
    let with_all = |mut excluded: Excluded| {
        let mut below = partitions_with_exclusions(table, stored)?.into_iter();
        below.try_for_each(|member| excluded.add(table, member, stored)).map(|()| excluded)
    };
    try_of(table).and_then(with_all).unwrap_or_else(|cause| {
        match cause {
            Unavailable::Busy => Message::new(
                PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE,
                "the exclusions of cardest cannot be read now",
            ),
            Unavailable::Damaged => Message::new(
                PgSqlErrorCode::ERRCODE_DATA_CORRUPTED,
                "the exclusions of cardest lie on a damaged page",
            )
            .hint("Drop the extension, create it again, and repeat its cardest_exclude calls."),
        }
        .raise()
    })
}

/// Those of which something may be excluded. One query finds them, since a table may have thousands of others.
fn partitions_with_exclusions(table: Oid, stored: Option<OwnTable>) -> Result<Vec<Oid>, Unavailable> {
    const MEMBERS: &str = "
        WITH members AS MATERIALIZED (SELECT unnest((SELECT cardest.family($1))) AS member)
        SELECT attrelid FROM pg_attribute JOIN members ON member = attrelid WHERE attnum > 0 AND attstattarget = 0
        UNION SELECT oid FROM pg_class JOIN members ON member = oid WHERE $2 <> '{}' AND ARRAY[oid, relnamespace] && $2";
    if Relation::kind_of(table) != RelationKind::Partitioned {
        return Ok(Vec::new());
    }
    let objects = stored.map(|stored| stored.scan(&[], |mut row| row.oid(OBJECT_COLUMN))).transpose()?;
    let objects: Vec<Oid> = objects.into_iter().flatten().flatten().collect();
    Ok(as_keeper(|| spi::query(MEMBERS, &[table.into(), objects.into()], |row| row.get(1))))
}

fn rows() -> Rows {
    rows::exclusions().expect("the SQL that declares the functions of exclusions")
}

pub fn add(object: Oid, number: i16) {
    remove(object, number);
    as_keeper(|| rows().insert(&[object.into(), number.into()]));
}

/// Returns whether there was such an exclusion.
pub fn remove(object: Oid, number: i16) -> bool {
    as_keeper(|| rows().delete("object = $1 AND number = $2", &[object.into(), number.into()]))
}

/// The tables of a schema whose exclusion could remove a synopsis. A parent may have none of its own, but children
/// elsewhere that do.
pub fn analyzed_in(schema: Oid) -> Vec<Oid> {
    const TABLES: &str = "
        SELECT oid FROM pg_class
        WHERE relnamespace = $1 AND (relhassubclass AND relkind IN ('r', 'p', 'f') OR oid IN (SELECT relid FROM cardest.synopses))";
    as_keeper(|| spi::query(TABLES, &[schema.into()], |row| row.get(1)))
}
