//! The core's way to a table: its indexes, its synopsis and its present rows, all with the rights of the role.

mod access;
pub mod coldness;
mod lookups;
mod reads;
mod rights;

use super::translate::{Tables, indexed};
use crate::pg::catalog::statistics;
use crate::pg::planner::{Rel, Root, Source};
use crate::store::cache;
use crate::store::freshness::rows_changed_since_analyze;
use crate::store::synopsis::Synopsis;
use cardest_core::estimate::{Effort, Reason};
use cardest_core::tree::{BaseTable, DataSource, Expr, IndexScan, Rights, Statistics, Var};
use pgrx::pg_sys::Oid;
use reads::OpenTable;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

#[derive(Clone)]
pub struct Catalog {
    pub effort: Effort,
    /// The synopses that the statement has opened.
    pub opened: Rc<RefCell<Vec<Rc<Synopsis>>>>,
}

struct Table {
    catalog: Catalog,
    root: Root,
    oid: Oid,
    /// Its relation, or else the one column that is read of it.
    rel: Result<Rel, Var>,
    indexes: OnceCell<Vec<IndexScan>>,
    changed_rows: OnceCell<Option<f64>>,
}

impl Catalog {
    fn table(&self, root: Root, oid: Oid, rel: Result<Rel, Var>) -> Box<dyn BaseTable> {
        let (indexes, changed_rows) = Default::default();
        Box::new(Table { catalog: self.clone(), root, oid, rel, indexes, changed_rows })
    }
}

impl Tables for Catalog {
    fn of_relation(&self, root: Root, rel: Rel) -> Box<dyn BaseTable> {
        let Source::Table { oid, .. } = root.source(rel) else { unreachable!("only a table is scanned") };
        self.table(root, oid, Ok(rel))
    }

    fn of_column(&self, root: Root, var: Var) -> Option<Box<dyn BaseTable>> {
        Some(self.table(root, root.query().table(var.relation)?, Err(var)))
    }

    fn is_hidden(&self, root: Root, rel: Rel) -> bool {
        (rel.is_behind_view() || root.is_behind_barrier()) && rights::of(root, rel, Rights::Role).is_err()
    }

    fn under_policy(&self, root: Root, rel: Rel) -> Option<Box<dyn Fn(i16) -> bool>> {
        let access = rights::under_policy(root, rel)?;
        Some(Box::new(move |column| access.is_some_and(|access| access.allows(column))))
    }
}

impl BaseTable for Table {
    fn indexes(&self) -> &[IndexScan] {
        self.indexes.get_or_init(|| self.rel.map(|rel| indexed::describe(self.root, rel)).unwrap_or_default())
    }

    fn is_point_lookup(&self) -> bool {
        self.rel.is_ok_and(|rel| self.root.is_point_lookup(rel))
    }

    fn statistics(&self, column: i16) -> Option<Statistics> {
        let (rel, (values, listed)) = (self.rel.ok()?, statistics::distinct_values(self.oid, column)?);
        let changed_rows =
            *self.changed_rows.get_or_init(|| rows_changed_since_analyze(self.oid, rel.pages, rel.tuples));
        let values = if values < 0.0 { -values * rel.tuples } else { values };
        Some(Statistics { table_rows: rel.tuples, values, listed, changed_rows })
    }

    fn open(&self, rights: Rights, conditions: &[Expr]) -> Result<Box<dyn DataSource>, Reason> {
        if !cache::is_installed() {
            return Err("no synopsis");
        }
        let access = self.rel.map_or_else(
            |var| rights::to_column(self.root, self.oid, var),
            |rel| rights::of(self.root, rel, rights),
        )?;
        let Self { root, oid, rel, .. } = *self;
        let (catalog, conditions) = (self.catalog.clone(), conditions.to_vec());
        let (synopsis, drift, tester) = Default::default();
        Ok(Box::new(OpenTable { root, oid, rel, access, conditions, catalog, synopsis, drift, tester }))
    }
}
