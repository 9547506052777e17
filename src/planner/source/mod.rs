//! The core's way to a table: its indexes, its synopsis and its present rows, all with the rights of the role.

mod access;
mod lookups;
mod reads;
mod rights;

use super::translate::{Tables, indexed};
use crate::pg::planner::{Rel, Root, Source};
use crate::store::cache;
use crate::store::synopsis::Synopsis;
use cardest_core::estimate::{Effort, Reason};
use cardest_core::tree::{BaseTable, DataSource, Expr, IndexScan, Rights, Var};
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
}

impl Tables for Catalog {
    fn of_relation(&self, root: Root, rel: Rel) -> Box<dyn BaseTable> {
        let Source::Table { oid, .. } = root.source(rel) else { unreachable!("only a table is scanned") };
        Box::new(Table { catalog: self.clone(), root, oid, rel: Ok(rel), indexes: OnceCell::new() })
    }

    fn of_column(&self, root: Root, var: Var) -> Option<Box<dyn BaseTable>> {
        let oid = root.query().table(var.relation)?;
        Some(Box::new(Table { catalog: self.clone(), root, oid, rel: Err(var), indexes: OnceCell::new() }))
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

    fn stock_values(&self, var: Var) -> f64 {
        let column = self.rel.ok().and_then(|rel| rel.outputs().find(|output| output.as_var() == Some(var)));
        column.map_or(1.0, |column| self.root.stock_values(column))
    }

    fn open(&self, rights: Rights, conditions: &[Expr]) -> Result<Box<dyn DataSource>, Reason> {
        let synopsis = cache::synopsis(self.oid);
        if synopsis.is_none() && !cache::is_installed() {
            return Err("no synopsis");
        }
        let access = self.rel.map_or_else(
            |var| rights::to_column(self.root, self.oid, var),
            |rel| rights::of(self.root, rel, rights),
        )?;
        self.catalog.opened.borrow_mut().extend(synopsis.clone());
        let Self { root, oid, rel, catalog: Catalog { effort, .. }, .. } = *self;
        let (conditions, drift, tester) = (conditions.to_vec(), OnceCell::new(), OnceCell::new());
        Ok(Box::new(OpenTable { root, oid, rel, access, synopsis, conditions, effort, drift, tester }))
    }
}
