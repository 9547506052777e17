//! Tier 1 for one query level: whether it is cheap, and what its keys say of its scans.

use crate::pg::planner::{Rel, Root, Source};
use crate::planner::probe::glance;
use crate::planner::translate::outline::{self, JoinedColumn, JoinedColumns, Table};
use crate::planner::translate::visible;
use cardest_core::auto::keys::{self, Outline};
use cardest_core::auto::{Paths, Policy, Verdict};
use cardest_core::estimate::Estimate;
use cardest_core::heuristics::tiers::MAX_OUTLINED_RELATIONS;
use smallvec::SmallVec;

/// A level that is cheap under any plausible plan.
pub struct Cheap {
    /// By range table index.
    scans: SmallVec<[(usize, Estimate); 4]>,
    may_probe: bool,
    counts_light_keys: bool,
    has_hidden_rows: bool,
}

impl Cheap {
    /// `is_cheap` tells the same of a subquery's level.
    pub fn recognize(root: Root, policy: &Policy, is_cheap: impl Fn(Root) -> bool) -> Option<Self> {
        let has_hidden_rows = visible::has_hidden_rows(root);
        let attempt = |counts_light_keys| {
            let may_probe = policy.may_probe() && !has_hidden_rows;
            let cheap = Self { scans: SmallVec::new(), may_probe, counts_light_keys, has_hidden_rows };
            cheap.outline(root, policy, &is_cheap)
        };
        // A light key is counted in its index where that is little beside the planning, or could spare it tier 2.
        let relations = if policy.may_probe() { root.base_rels().count() } else { 0 };
        match relations {
            ..=1 => attempt(false),
            2 => attempt(false).or_else(|| attempt(true)),
            _ => attempt(true),
        }
    }

    fn outline(mut self, root: Root, policy: &Policy, is_cheap: impl Fn(Root) -> bool) -> Option<Self> {
        let rels: Vec<Rel> = root.base_rels().take(MAX_OUTLINED_RELATIONS + 1).collect();
        if rels.len() > MAX_OUTLINED_RELATIONS {
            return None;
        }
        let mut outlines = Vec::with_capacity(rels.len());
        for (&rel, joined) in rels.iter().zip(outline::joined_columns(root, &rels)) {
            let outline = match root.source(rel) {
                Source::Table { has_children: true, .. } | Source::Branches => {
                    self.of_children(root, rel, &joined)?
                }
                Source::Table { .. } => self.of_table(root, rel, &joined)?,
                Source::Subquery(subroot) if is_cheap(subroot) => {
                    Outline { rows: unguessed_rows(rel, subroot), ..of_result(rel, f64::INFINITY) }
                }
                Source::Subquery(_) => return None,
                Source::List | Source::WorkTable => of_result(rel, f64::INFINITY),
                Source::Unsupported(_) => of_result(rel, rel.tuples.max(rel.rows)),
            };
            outlines.push(Outline {
                is_nullable: root.special_joins().any(|join| join.makes_nullable(rel)),
                ..outline
            });
        }
        let walk = glance::Walk::find(root, &rels);
        // A walk in the query's order looks cheaper to the planner the more rows pass, but they may lie at its end.
        let most_rows = outlines
            .iter()
            .filter(|own| own.paths.indexed_rows < own.paths.rows)
            .map(|own| own.rows)
            .fold(0.0, f64::max);
        let may_walk = walk
            .as_ref()
            .is_some_and(|walk| keys::is_walk_plausible(most_rows, rels[walk.relation].tuples, walk.limit));
        if !may_walk && keys::is_cheap(&outlines, policy) {
            return Some(self);
        }
        let walk = walk?;
        outlines.iter_mut().for_each(|own| own.paths.indexed_rows = own.paths.rows);
        outlines[walk.relation].limited_rows = Some(walk.limit);
        // The walk is tried only if the query would be cheap after it.
        if self.may_probe && keys::is_cheap(&outlines, policy) {
            outlines[walk.relation].limited_rows =
                walk.fetched_rows(root, rels[walk.relation], policy.effort);
            return keys::is_cheap(&outlines, policy).then_some(self);
        }
        None
    }

    fn of_table(&mut self, root: Root, rel: Rel, joined: &JoinedColumns) -> Option<Outline> {
        let Source::Table { oid, has_children: false } = root.source(rel) else { return None };
        let has_policy = |own: Rel| root.has_policy(own);
        let is_private = self.has_hidden_rows
            || has_policy(rel)
            || rel.top_parents().filter_map(|own| root.rel(own)).any(has_policy);
        let table = Table::new(root, rel, oid, self.counts_light_keys, is_private);
        let count = |index, stock_rows| {
            (self.may_probe && !is_private).then(|| glance::count_entries(root, rel, index, stock_rows))?
        };
        let found = table.outline(joined, count);
        self.scans.extend(found.scan.map(|scan| (rel.index(), scan)));
        Some(found.outline)
    }

    /// The sum of the tables that pruning has left, if they are few.
    fn of_children(&mut self, root: Root, parent: Rel, joined: &JoinedColumns) -> Option<Outline> {
        let children =
            Some(root.children(parent)).filter(|children| children.len() <= MAX_OUTLINED_RELATIONS)?;
        let mut sum: Option<Outline> = None;
        for child in children {
            let link = root.append_link(child)?;
            let own = |&own: &JoinedColumn| {
                Some(JoinedColumn { column: link.translate(own.column)?.as_var()?.column, ..own })
            };
            let joined: JoinedColumns = joined.iter().map(own).collect::<Option<_>>()?;
            let outline = Self { scans: SmallVec::new(), ..*self }.of_table(root, child, &joined)?;
            sum = Some(match sum {
                Some(sum) => sum.plus(&outline),
                None => outline,
            });
        }
        sum
    }

    pub fn estimate(&self, rel: Rel) -> Verdict {
        let scan = self.scans.iter().find(|scan| scan.0 == rel.index());
        scan.map(|scan| scan.1).ok_or("cheap under any plan")
    }
}

/// The rows of a subquery. What a condition on its aggregates or windows keeps is a mere default, so all may pass.
fn unguessed_rows(rel: Rel, subroot: Root) -> f64 {
    let query = subroot.query();
    let is_grouped = !query.groupClause.is_null() && !query.has_limit();
    let is_filtered = rel.restrictions().next().is_some() || is_grouped && query.having().next().is_some();
    match is_filtered {
        true => subroot.base_rels().map(|input| input.rows).fold(rel.rows, f64::max),
        false => rel.rows,
    }
}

/// A relation of which only PostgreSQL's count is known. It comes from a table of `source_rows` rows.
fn of_result(rel: Rel, source_rows: f64) -> Outline {
    let paths = Paths {
        rows: source_rows,
        indexed_rows: if source_rows.is_finite() { source_rows } else { rel.rows },
        ..Paths::default()
    };
    Outline { paths, rows: rel.rows, is_filtering: true, ..Outline::default() }
}
