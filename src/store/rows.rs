//! The relations that hold the extension's rows, and changes to them.
//!
//! They are materialized views, which no publication has and standbys and `pg_upgrade` keep. Until
//! `ALTER EXTENSION UPDATE`, release 0.1.0's tables of the same shapes serve.

use crate::pg::catalog::relation::column_name;
use crate::pg::executor::spi::{self, Fields};
use crate::pg::storage::catalog_scan::own_relation;
use crate::pg::storage::catalog_write;
use crate::pg::storage::salvage::salvage;
use crate::pg::values::text::ServerText;
use pgrx::datum::DatumWithOid;
use pgrx::pg_sys::{ItemPointerData, Oid};
use std::borrow::Cow;
use std::ffi::CStr;

#[derive(Clone, Copy)]
pub struct Rows {
    name: &'static CStr,
    oid: Oid,
}

/// The first of these that exists.
fn find(names: &[&'static CStr]) -> Option<Rows> {
    names.iter().find_map(|&name| Some(Rows { name, oid: own_relation(name)? }))
}

fn installed(names: &[&'static CStr]) -> Rows {
    find(names).expect("a relation of the extension")
}

pub fn synopses() -> Rows {
    installed(&[c"synopses"])
}

/// Whatever holds values of an unlogged table goes to an unlogged twin, and so stays out of the WAL.
pub fn parts(is_unlogged: bool) -> Rows {
    installed(&[c"unlogged_parts", c"parts"][usize::from(!is_unlogged)..])
}

pub fn models(is_unlogged: bool) -> Rows {
    installed(&[c"unlogged_models", c"models"][usize::from(!is_unlogged)..])
}

/// Both twins.
pub fn all_parts() -> impl Iterator<Item = Rows> {
    [find(&[c"parts"]), find(&[c"unlogged_parts"])].into_iter().flatten()
}

pub fn all_models() -> impl Iterator<Item = Rows> {
    [find(&[c"models"]), find(&[c"unlogged_models"])].into_iter().flatten()
}

pub fn known_joins() -> Rows {
    installed(&[c"known_joins"])
}

pub fn declared_joins() -> Rows {
    installed(&[c"stored_joins", c"declared_joins"])
}

pub fn options() -> Rows {
    installed(&[c"stored_options", c"options"])
}

/// `None` before the update from 0.1.0.
pub fn exclusions() -> Option<Rows> {
    find(&[c"stored_exclusions"])
}

/// These three are `None` before the update from 0.2.0.
pub fn names() -> Option<Rows> {
    find(&[c"stored_names"])
}

pub fn analyzed_names() -> Option<Rows> {
    find(&[c"analyzed_names"])
}

pub fn adoptions() -> Option<Rows> {
    find(&[c"stored_adoptions"])
}

impl PartialEq for Rows {
    fn eq(&self, other: &Self) -> bool {
        self.oid == other.oid
    }
}

/// All of this runs `as_keeper`.
impl Rows {
    pub fn name(self) -> Cow<'static, str> {
        self.name.to_string_lossy()
    }

    /// Moves what can be read to new files, and returns whether a row may have been lost.
    pub fn salvage(self) -> bool {
        salvage(self.oid)
    }

    pub fn insert(self, row: &[DatumWithOid]) {
        catalog_write::insert(self.oid, row);
    }

    pub fn insert_result(self, query: &str, arguments: &[DatumWithOid]) {
        spi::query(query, arguments, |row| self.insert(&row.values()));
    }

    /// The position of each row that meets `condition`, and what `read` makes of its `columns`.
    pub fn select<T>(
        self,
        columns: &str,
        condition: &str,
        arguments: &[DatumWithOid],
        read: impl Fn(&Fields) -> T,
    ) -> Vec<(ItemPointerData, T)> {
        let sql = format!("SELECT {columns}, ctid FROM cardest.{} WHERE {condition}", self.name());
        spi::query(&sql, arguments, |row| (row.get(row.columns()), read(&row)))
    }

    /// Deletes the rows that no other transaction is changing, and returns them.
    pub fn take<T>(
        self,
        columns: &str,
        condition: &str,
        arguments: &[DatumWithOid],
        read: impl Fn(&Fields) -> T,
    ) -> Vec<T> {
        let found = self.select(columns, condition, arguments, read).into_iter();
        found.filter(|row| catalog_write::delete(self.oid, row.0, false)).map(|row| row.1).collect()
    }

    /// The same without a result. `$1` in `condition` is `tables`.
    pub fn delete_unlocked(self, condition: &str, tables: &[Oid]) {
        self.take("true", condition, &[tables.to_vec().into()], |_| ());
    }

    /// Leaves no row that meets `condition`, and returns whether there was one. It may wait.
    pub fn delete(self, condition: &str, arguments: &[DatumWithOid]) -> bool {
        loop {
            let found = self.select("true", condition, arguments, |_| ());
            // A row that another transaction has taken may have come back changed.
            if found.iter().filter(|row| self.delete_at(row.0)).count() == found.len() {
                return !found.is_empty();
            }
        }
    }

    pub fn delete_at(self, position: ItemPointerData) -> bool {
        catalog_write::delete(self.oid, position, true)
    }
}

/// Each side is a table and the numbers of its columns.
pub fn insert_declared_join([(a, a_numbers), (b, b_numbers)]: [(Oid, Vec<i16>); 2]) {
    let [a_names, b_names] = [(a, &a_numbers), (b, &b_numbers)].map(|(table, numbers)| {
        let names = numbers.iter().filter_map(|&number| column_name(table, number));
        names.map(|name| ServerText(name.into_bytes())).collect::<Vec<_>>()
    });
    declared_joins().insert(&[
        a.into(),
        a_names.into(),
        b.into(),
        b_names.into(),
        a_numbers.into(),
        b_numbers.into(),
    ]);
}
