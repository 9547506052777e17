//! Finds the parts of each relation of a query level.

use super::part::Part;
use super::planning::Planning;
use super::{Reason, appended, children, restriction, subquery};
use crate::pg::access::ReadAccess;
use crate::pg::planner::{Rel, Root, Source};
use crate::store::cache;
use crate::store::synopsis::Synopsis;
use cardest_core::estimate::Estimate;
use cardest_core::graph::Relation;
use cardest_core::util::hash::Map;
use pgrx::pg_sys::Oid;
use std::rc::Rc;

pub const NO_SYNOPSIS: Reason = "no synopsis";

/// Rows appended since the analysis become a part of their own once they are this much of a result.
const APPENDED_MAJORITY: f64 = 0.8;

pub struct SlotBuilder<'a> {
    pub planning: &'a Planning,
    pub root: Root,
    /// Whether appended rows are always a part of their own. New rows mostly join other new rows.
    pub separates_appended: bool,
    /// Set when some relation's rows are mostly appended ones.
    pub met_appended_majority: bool,
    /// The estimates of partitions and of UNION ALL branches, by range table index.
    pub child_scans: Map<usize, Result<Estimate, Reason>>,
}

impl SlotBuilder<'_> {
    /// `inherited` are the rights on the parent, which are the ones that count for a partition.
    pub fn parts(&mut self, rel: Rel, inherited: Option<ReadAccess>) -> Result<Vec<Part>, Reason> {
        match self.root.source(rel) {
            Source::Unsupported(reason) => Err(reason),
            Source::Branches => children::of_union(self, rel),
            Source::Subquery(subroot) => {
                let parts = subquery::output(self.planning, subroot, false)
                    .ok_or("a subquery that cannot be traced to one table")?;
                Ok(parts.iter().map(|part| self.restrict(part, rel)).collect())
            }
            Source::Table { oid, has_children: true } => children::of_table(self, rel, oid, inherited),
            Source::Table { oid, has_children: false } => {
                let synopsis = cache::synopsis(oid).ok_or(NO_SYNOPSIS)?;
                let access = self.access(rel, oid, inherited)?;
                self.of_table(rel, &synopsis, access)
            }
        }
    }

    pub fn access(&self, rel: Rel, table: Oid, inherited: Option<ReadAccess>) -> Result<ReadAccess, Reason> {
        self.root.depend_on_role();
        let access = match inherited {
            Some(ReadAccess::All) => ReadAccess::All,
            _ => ReadAccess::of(table).ok_or("row-level security")?,
        };
        let mut restricted = rel.restrictions().flat_map(|clause| clause.expr().columns());
        let may_read = match access {
            ReadAccess::All => true,
            some => {
                restricted.all(|var| some.allows(var.column))
                    && (1..=rel.max_attr).any(|column| some.allows(column))
            }
        };
        may_read.then_some(access).ok_or("no privilege to read the columns")
    }

    pub fn restrict(&self, part: &Part, rel: Rel) -> Part {
        restriction::apply(self.planning, self.root, rel, part)
    }

    fn of_table(
        &mut self,
        rel: Rel,
        synopsis: &Rc<Synopsis>,
        access: ReadAccess,
    ) -> Result<Vec<Part>, Reason> {
        let drift = synopsis.drift(Some(rel.pages));
        drift.staleness().map_or(Ok(()), Err)?;
        let unfiltered = whole_synopsis(synopsis, access, drift.growth);
        let analyzed = self.restrict(&unfiltered, rel);
        // Appended rows matter if they could be a good share of the result, however few they are.
        let could_matter = !analyzed.relation.filter.predicates().is_empty()
            && drift.appended_rows > analyzed.rough_rows() / 4.0;
        let appended = (drift.appended_rows > 0.0 && (could_matter || self.separates_appended))
            .then(|| appended::sample(synopsis, drift.appended_rows))
            .flatten();
        let Some(table) = appended else { return Ok(vec![analyzed]) };

        let relation = Relation::unfiltered(table);
        let appended = self
            .restrict(&Part { relation, growth: 1.0, synopsis: None, is_provable: false, ..unfiltered }, rel);
        let analyzed = Part {
            growth: (drift.growth - drift.appended_rows / synopsis.table.rows()).min(1.0),
            ..analyzed
        };
        let (old, new) = (analyzed.rough_rows(), appended.rough_rows());
        let is_majority = new > APPENDED_MAJORITY * (old + new);
        self.met_appended_majority |= is_majority;
        Ok(match analyzed {
            _ if new == 0.0 => vec![analyzed],
            _ if analyzed.is_certainly_empty() => vec![appended],
            _ if is_majority || self.separates_appended => vec![analyzed, appended],
            _ => vec![Part { growth: analyzed.growth * (old + new) / old, ..analyzed }],
        })
    }
}

pub fn whole_synopsis(synopsis: &Rc<Synopsis>, access: ReadAccess, growth: f64) -> Part {
    let columns = match access {
        ReadAccess::All => synopsis.columns.clone(),
        some => synopsis.columns.iter().filter(|column| some.allows(column.0)).collect(),
    };
    let relation = Relation::unfiltered(synopsis.table.clone());
    let is_provable = !synopsis.table.manifest.extrapolated;
    Part { relation, columns, unevaluated: 1.0, growth, synopsis: Some(synopsis.clone()), is_provable }
}
