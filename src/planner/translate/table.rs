//! The fragments of one table: its synopsis, and what must be read because the table has changed.

use super::blocks::{BlockReader, Scanned};
use super::context::Context;
use super::fragment::{Fragment, stored_expressions, total};
use super::restriction;
use crate::pg::catalog::access::ReadAccess;
use crate::pg::planner::{Rel, Root};
use crate::store::cache;
use crate::store::freshness::{Drift, are_statistics_outdated};
use crate::store::synopsis::Synopsis;
use cardest_core::auto::changes::{self, Changes, IndexCount, LiveCounts};
use cardest_core::auto::{Assumed, Input, Reason};
use cardest_core::estimate::Estimate;
use cardest_core::graph::Relation;
use cardest_core::heuristics::changes::{APPENDED_MAJORITY, NOTICED_APPENDED_SHARE};
use cardest_core::heuristics::widening::BLIND_ROWS;
use pgrx::pg_sys::Oid;
use std::rc::Rc;

pub const NO_SYNOPSIS: Reason = "no synopsis";
pub const NO_PRIVILEGE: Reason = "no privilege to read the columns";

/// `inherited` are the rights on the parent, which are the ones that count for a partition.
pub fn access(root: Root, rel: Rel, table: Oid, inherited: Option<ReadAccess>) -> Result<ReadAccess, Reason> {
    root.depend_on_role();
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
    may_read.then_some(access).ok_or(NO_PRIVILEGE)
}

/// Finds the fragments of the tables of one query level.
pub struct Tables<'a> {
    context: Context<'a>,
    pub blocks: BlockReader<'a>,
    /// Whether appended rows are always a fragment of their own. New rows mostly join other new rows.
    separates_appended: bool,
    /// Set when some relation's rows are mostly appended ones.
    pub met_appended_majority: bool,
}

impl<'a> Tables<'a> {
    pub fn new(context: Context<'a>, separates_appended: bool) -> Self {
        Self { context, blocks: BlockReader::new(context), separates_appended, met_appended_majority: false }
    }

    pub fn fragments(
        &mut self,
        rel: Rel,
        oid: Oid,
        inherited: Option<ReadAccess>,
    ) -> Result<Vec<Fragment>, Reason> {
        let root = self.context.root;
        let scanned = || access(root, rel, oid, inherited).map(|access| Scanned { rel, oid, access });
        let (reason, drift) = match cache::synopsis(oid) {
            None => (NO_SYNOPSIS, None),
            Some(synopsis) => {
                let (table, drift) = (scanned()?, synopsis.drift(Some(rel.pages)));
                let Some(reason) = drift.staleness() else {
                    return Ok(self.of_synopsis(table, &synopsis, drift));
                };
                (reason, Some(drift))
            }
        };
        // Statistics of the present rows are better than a few blocks of them.
        let is_needed = cache::is_installed() && are_statistics_outdated(oid, drift);
        let table = is_needed.then(scanned).and_then(Result::ok).ok_or(reason)?;
        let sampled = self.blocks.whole_table(table).ok_or(reason)?;
        let checked = changes::check_blocks(&sampled, rel.rows, || self.context.count_in_index(rel));
        Ok(vec![Fragment { input: checked.unwrap_or(sampled.input), ..sampled }])
    }

    fn of_synopsis(&mut self, table: Scanned, synopsis: &Rc<Synopsis>, drift: Drift) -> Vec<Fragment> {
        let mut unfiltered = whole_synopsis(table.rel, synopsis, table.access, drift.growth);
        drift.add_to(&mut unfiltered.assumed);
        let analyzed = restriction::apply(self.context, table.rel, &unfiltered);
        if let Some(listed) = self.of_rare_elements(table.rel, &analyzed) {
            return vec![listed];
        }
        if analyzed.assumed.changed_rows == 0.0 {
            return vec![analyzed];
        }
        if synopsis.blocks() <= self.blocks.blocks_each()
            && synopsis.expressions().is_empty()
            && let Some(present) = self.blocks.whole_table(table)
        {
            // Counts of changes come late and include rollbacks, and the synopsis has keys that the blocks lack.
            let counts = |own: &Fragment| (own.relation.table.rows(), own.relation.passing_weight());
            let is_same = drift.modified_share == 0.0 && counts(&present) == counts(&analyzed);
            return vec![if is_same { analyzed } else { present }];
        }
        let (fragments, unseen_rows) = self.with_appended(table, synopsis, drift, &analyzed);
        // Where changes go uncounted, any row may have changed before the newer ANALYZE.
        let unseen_rows = if drift.is_unknown && drift.is_analyze_newer {
            unseen_rows.max(synopsis.table.rows())
        } else {
            unseen_rows
        };
        let changes = Changes { unseen_rows, is_analyze_newer: drift.is_analyze_newer };
        let live = &mut Present { tables: self, table };
        let believed = total(&fragments, live.tables.context.policy);
        let Some(input) = believed.and_then(|believed| changes::check(&analyzed, believed, changes, live))
        else {
            return fragments;
        };
        if drift.is_analyze_newer {
            synopsis.note_contradiction();
        }
        vec![Fragment { input, synopsis: None, ..analyzed }]
    }

    /// A word or an element that the sample all but lacks is counted in an inverted index.
    fn of_rare_elements(&self, rel: Rel, analyzed: &Fragment) -> Option<Fragment> {
        let filter = &analyzed.relation.filter;
        let may_hide_rows = !analyzed.relation.is_exact() || analyzed.assumed.changed_rows > 0.0;
        if !may_hide_rows
            || filter.predicates().iter().all(|own| own.values.is_some())
            || !self.context.policy.may_probe()
        {
            return None;
        }
        let hits = filter.passing()?.ones().take_while(|&row| row < filter.evaluated_rows()).count();
        let listed = (hits <= BLIND_ROWS).then(|| {
            self.context.indexes.count_elements(self.context.root, rel, self.context.policy.effort)
        })??;
        let believed = analyzed.scan(self.context.policy)?;
        let count = match rel.restrictions().count() {
            1 => Estimate { low: 0.0, ..listed },
            _ => Some(believed.at_most(listed.rows)).filter(|_| listed.rows < believed.high)?,
        };
        Some(Fragment { input: changes::with_count(analyzed, count), synopsis: None, ..analyzed.clone() })
    }

    /// New rows often differ from all old ones, as today's timestamps and a new tenant do, so scaling the synopsis
    /// would estimate them as absent. Also returns the changed rows that are still unseen.
    fn with_appended(
        &mut self,
        table: Scanned,
        synopsis: &Synopsis,
        drift: Drift,
        analyzed: &Fragment,
    ) -> (Vec<Fragment>, f64) {
        let could_matter = self.separates_appended
            || !analyzed.relation.filter.predicates().is_empty()
                && drift.appended_rows > NOTICED_APPENDED_SHARE * analyzed.rough_rows();
        let first = synopsis.descriptor.storage.blocks;
        let read = || self.blocks.starting_at(table, first, 2.0 * drift.appended_rows);
        let Some(added) = (could_matter && drift.appended_rows > 0.0).then(read).flatten() else {
            return (vec![analyzed.clone()], analyzed.assumed.changed_rows);
        };
        let in_place =
            (analyzed.assumed.changed_rows - added.relation.table.rows()).max(analyzed.assumed.lost_rows);
        let unseen_rows = in_place + added.assumed.changed_rows;
        let growth = (drift.growth - drift.appended_rows / synopsis.table.rows()).min(1.0);
        let mut analyzed = analyzed.clone().with_growth(growth);
        let (old, new) = (analyzed.rough_rows(), added.rough_rows());
        let is_majority = new > APPENDED_MAJORITY * (old + new);
        self.met_appended_majority |= is_majority;
        let fragments = if new == 0.0 {
            vec![analyzed]
        } else if analyzed.is_certainly_empty() {
            let mut added = added;
            added.assumed.changed_rows = unseen_rows;
            vec![added]
        } else if is_majority || self.separates_appended {
            analyzed.assumed.changed_rows = in_place;
            vec![analyzed, added]
        } else {
            vec![analyzed.with_growth(growth * (old + new) / old)]
        };
        (fragments, unseen_rows)
    }
}

/// One table as it is now.
struct Present<'a, 'b> {
    tables: &'b mut Tables<'a>,
    table: Scanned,
}

impl LiveCounts for Present<'_, '_> {
    fn count_in_index(&mut self) -> Option<IndexCount> {
        self.tables.context.count_in_index(self.table.rel)
    }

    fn sample_blocks(&mut self) -> Option<Input> {
        Some(self.tables.blocks.whole_table(self.table)?.input)
    }
}

pub fn whole_synopsis(rel: Rel, synopsis: &Rc<Synopsis>, access: ReadAccess, growth: f64) -> Fragment {
    let mut columns = match access {
        ReadAccess::All => synopsis.columns.clone(),
        some => synopsis.columns.iter().filter(|column| some.allows(column.0)).collect(),
    };
    if !synopsis.expressions().is_empty() {
        let readable = stored_expressions(rel, synopsis)
            .filter(|(_, stored)| stored.inputs.iter().all(|&input| access.allows(input)));
        columns = columns.iter().chain(readable.map(|(number, stored)| (number, stored.column))).collect();
    }
    let analyzed_blocks = synopsis.descriptor.storage.blocks;
    let assumed = Assumed {
        growth,
        added_share: f64::from(synopsis.blocks().saturating_sub(analyzed_blocks))
            / f64::from(analyzed_blocks.max(1)),
        is_provable: !synopsis.table.manifest.extrapolated,
        ..Assumed::NOTHING
    };
    let input = Input { relation: Relation::unfiltered(synopsis.table.clone()), assumed };
    Fragment { input, columns, synopsis: Some(synopsis.clone()), is_private: false }
}
