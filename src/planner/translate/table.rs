//! The fragments of one table: its synopsis, and perhaps a sample of the rows appended since.

use super::context::Context;
use super::fragment::Fragment;
use super::{appended, restriction};
use crate::pg::access::ReadAccess;
use crate::pg::planner::{Rel, Root};
use crate::store::synopsis::Synopsis;
use cardest_core::auto::{Assumed, Input, Reason};
use cardest_core::graph::Relation;
use pgrx::pg_sys::Oid;
use std::rc::Rc;

/// Rows appended since the analysis become a fragment of their own once they are this much of a result.
const APPENDED_MAJORITY: f64 = 0.8;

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
    may_read.then_some(access).ok_or("no privilege to read the columns")
}

/// What the tables of one query level have gained since their analysis.
#[derive(Default)]
pub struct Appended {
    /// Whether appended rows are always a fragment of their own. New rows mostly join other new rows.
    pub are_separate: bool,
    /// Set when some relation's rows are mostly appended ones.
    pub met_majority: bool,
}

pub fn fragments(
    context: Context,
    rel: Rel,
    synopsis: &Rc<Synopsis>,
    access: ReadAccess,
    appended: &mut Appended,
) -> Result<Vec<Fragment>, Reason> {
    let drift = synopsis.drift(Some(rel.pages));
    drift.staleness().map_or(Ok(()), Err)?;
    let mut unfiltered = whole_synopsis(synopsis, access, drift.growth);
    unfiltered.assumed.changed_rows = drift.changed_rows();
    let analyzed = restriction::apply(context, rel, &unfiltered);
    // Appended rows matter if they could be a good share of the result, however few they are.
    let could_matter = || {
        !analyzed.relation.filter.predicates().is_empty() && drift.appended_rows > analyzed.rough_rows() / 4.0
    };
    if drift.appended_rows == 0.0 || !(appended.are_separate || could_matter()) {
        return Ok(vec![analyzed]);
    }
    let Some(table) = appended::sample(synopsis, drift.appended_rows, context.policy.effort) else {
        return Ok(vec![analyzed]);
    };

    let assumed = Assumed { is_provable: false, ..Assumed::NOTHING };
    unfiltered.input = Input { relation: Relation::unfiltered(table), assumed };
    let added = restriction::apply(context, rel, &Fragment { synopsis: None, ..unfiltered });
    let growth = (drift.growth - drift.appended_rows / synopsis.table.rows()).min(1.0);
    let analyzed = analyzed.with_growth(growth);
    let (old, new) = (analyzed.rough_rows(), added.rough_rows());
    let is_majority = new > APPENDED_MAJORITY * (old + new);
    appended.met_majority |= is_majority;
    Ok(if new == 0.0 {
        vec![analyzed]
    } else if analyzed.is_certainly_empty() {
        vec![added]
    } else if is_majority || appended.are_separate {
        vec![analyzed, added]
    } else {
        vec![analyzed.with_growth(growth * (old + new) / old)]
    })
}

pub fn whole_synopsis(synopsis: &Rc<Synopsis>, access: ReadAccess, growth: f64) -> Fragment {
    let columns = match access {
        ReadAccess::All => synopsis.columns.clone(),
        some => synopsis.columns.iter().filter(|column| some.allows(column.0)).collect(),
    };
    let analyzed_blocks = synopsis.descriptor.storage.blocks;
    let assumed = Assumed {
        growth,
        added_share: f64::from(synopsis.blocks().saturating_sub(analyzed_blocks))
            / f64::from(analyzed_blocks.max(1)),
        is_provable: !synopsis.table.manifest.extrapolated,
        ..Assumed::NOTHING
    };
    let input = Input { relation: Relation::unfiltered(synopsis.table.clone()), assumed };
    Fragment { input, columns, synopsis: Some(synopsis.clone()) }
}
