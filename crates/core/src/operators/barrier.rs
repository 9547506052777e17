//! Rows of which a role may see only some: those that a policy passes, or that a view shows.
//!
//! An estimate may tell nothing of the others. So every condition below the barrier is applied exactly, or not at all.
//! The rows that pass are copied into a table of their own, which has no degrees, no sketches and no `Source`.
//!
//! Which rows a synopsis has sampled, and their weights, depend on the degrees and values of hidden rows too. And a row
//! that it has may have been hidden since. So it serves only while it has the whole table as it is. Otherwise the rows
//! are read now, in a way that depends on nothing but the table's size.

use super::draw::{Focus, affordable_tuples, draw_from};
use super::filter::{apply, apply_comparisons, stock_selectivity};
use super::join_graph::GraphBuilder;
use super::scan::OpenScan;
use super::{Estimation, Outcome, Parts, Request, WeightedRows, computed, parameter};
use crate::auto::Assumed;
use crate::derive::{Rows, Values, visible};
use crate::estimate::Reason;
use crate::heuristics::derived::{MAX_TUPLES, VISIBLE_ROWS};
use crate::heuristics::widening::HIDDEN_SAMPLED_ROWS;
use crate::synopsis::Table;
use crate::tree::{Barrier, Column, Expr, Join, Node, Rights, Scan, Synopsis, Var};
use crate::util::bitmap::Bitmap;
use crate::util::cache::cached;

const UNCLEAR_POLICY: Reason = "a policy that cannot be run on the sample";
pub(super) const UNCLEAR_VIEW: Reason = "a view whose hidden rows cannot be told apart";
const UNREAD_ROWS: Reason = "a table with hidden rows that cannot be read now";

/// Half of what `computed::test_sample` affords at least, which then tests each value once.
const MAX_TESTED_VALUES: u32 = 2048;

pub(super) fn rows(estimation: &Estimation, barrier: &Barrier, request: &Request) -> Outcome<Parts> {
    if let Node::Join(_) = &*barrier.input {
        let counts = estimation.join_with(&barrier.input, Rights::View);
        counts.check(crate::util::relation_set::RelationSet::first(counts.inputs.len()))?;
        let tuples = affordable_tuples(estimation, &counts);
        return draw_from(estimation, &counts, &request.columns, &Focus::Any, tuples)
            .ok_or(UNCLEAR_VIEW)?
            .into_parts();
    }
    let conditions = parameter::bind_all(estimation, &barrier.conditions, request.rights);
    let visible = |mut shown: WeightedRows| {
        shown.columns.retain(|column| barrier.columns.contains(&column.var));
        if request.rights != Rights::Role {
            return apply_exactly(estimation, &shown, &conditions, request.rights);
        }
        // Comparisons tell nothing of the rows that they reject, and leave more room in the copy for the others.
        let (passing, others) = apply_comparisons(&shown, &conditions);
        let table = &shown.relation.table;
        if table.is_whole() || passing.relation.filter.passing_rows() > 0 {
            return Ok(apply(
                estimation,
                &copy(estimation, &passing, &passing.relation.filter.to_bitmap(), &barrier.columns)?,
                &others,
            ));
        }
        let mut copied = copy(estimation, &shown, &shown.relation.filter.to_bitmap(), &barrier.columns)?;
        let rows = Some(copied.rough_rows())
            .filter(|&rows| rows > 0.0)
            .ok_or("no sampled row that the policy shows")?;
        copied.assumed.guess(
            stock_selectivity(&conditions).min(table.rows() / table.sampled_rows() as f64 / 2.0 / rows),
        );
        Ok(copied)
    };
    estimation
        .rows(
            &barrier.input,
            &Request {
                rights: Rights::Policy,
                is_joined: request.rights == Rights::Policy,
                ..request.clone()
            },
        )?
        .into_iter()
        .map(visible)
        .collect()
}

/// The rows of a scan below a barrier. They tell nothing of those that its conditions reject.
pub(super) fn hidden_rows(open: &OpenScan, scan: &Scan, synopsis: &Synopsis) -> Outcome<WeightedRows> {
    let (drift, request) = (&synopsis.drift, open.request);
    let is_small = scan.pages <= f64::from(request.blocks);
    let is_current = synopsis.table.is_whole()
        && drift.staleness().is_none()
        && !drift.is_unknown
        && drift.modified_fraction == 0.0;
    // The counts of changes come late, and a table of memberships decides what the others show.
    let is_read_now = request.is_joined
        && (is_small && open.estimation.policy.may_probe() || request.rights == Rights::Policy);
    let mut rows = if is_current && !is_read_now {
        let mut whole = open.unfiltered(synopsis, drift.growth);
        whole.assumed.allow_for(drift);
        whole
    } else {
        // In a view, another table's conditions could hide the rows whose number decides whether the index serves.
        let listed =
            (!is_small && request.rights == Rights::Policy).then(|| open.source.listed_rows()).flatten();
        listed.or_else(|| open.source.sample_blocks(0, request.blocks, f64::INFINITY)).ok_or(UNREAD_ROWS)?
    };
    rows.source = None;
    apply_exactly(open.estimation, &rows, &open.conditions, request.rights)
}

pub(super) fn apply_exactly(
    estimation: &Estimation,
    rows: &WeightedRows,
    conditions: &[Expr],
    rights: Rights,
) -> Outcome<WeightedRows> {
    let (compared, others) = apply_comparisons(rows, conditions);
    let run = |passing: WeightedRows, condition: Expr| {
        let program = condition.compile(&rows.columns)?;
        // In a view the role may have written the condition, so whether it can be run must not depend on any row. It
        // cannot fail, and is run on every value of one column.
        let few_values = |input: &Column| {
            rows.relation
                .table
                .column(input.id)
                .is_some_and(|column| column.dictionary.len() <= MAX_TESTED_VALUES)
        };
        let leaves_no_trace =
            || condition.is_leakproof() && matches!(&program.inputs[..], [only] if few_values(only));
        let tested = if rights == Rights::Policy { &passing } else { leaves_no_trace().then_some(rows)? };
        let predicate =
            computed::test_sample(&tested.relation, program, [1.0; 2], estimation.policy.effort)?.predicate;
        predicate.is_exact.then(|| passing.restricted(predicate))
    };
    others.into_iter().try_fold(compared, run).ok_or(if rights == Rights::Policy {
        UNCLEAR_POLICY
    } else {
        UNCLEAR_VIEW
    })
}

/// A copy of each input's rows that take part in the whole join.
pub(super) fn visible_inputs(
    estimation: &Estimation,
    join: &Join,
    inputs: Vec<Outcome<Parts>>,
    rights: Rights,
) -> Outcome<Parts> {
    let only = |parts: Outcome<Parts>| {
        parts.and_then(|mut parts| parts.pop().filter(|_| parts.is_empty()).ok_or(UNCLEAR_VIEW))
    };
    let parts: Parts = inputs.into_iter().map(only).collect::<Outcome<_>>()?;
    let term = GraphBuilder::new(estimation, Some(join), rights, parts.iter().collect(), &[]).finish();
    let (graph, all) = (&term.graph, join.all());
    // A computed column reaches only some rows. And two samples lack each other's rows, which would be lost too.
    let is_plain = all.iter().all(|input| graph.table(input).id == parts[input].relation.table.id);
    let samples = parts.iter().filter(|part| !part.relation.table.is_whole()).count();
    if !join.has_all_conditions || !is_plain || samples > 1 || term.check(all).is_err() {
        return Err(UNCLEAR_VIEW);
    }
    let joining = cached(&**graph, |graph| {
        let rows = visible::joining_rows(graph)?;
        let bytes = rows.iter().map(|rows| rows.len() / 8).sum();
        Some((rows, bytes))
    });
    let joining = joining.ok_or(UNCLEAR_VIEW)?;
    let vars = |part: &WeightedRows| part.columns.iter().map(|column| column.var).collect::<Vec<_>>();
    parts.iter().zip(joining.iter()).map(|(part, rows)| copy(estimation, part, rows, &vars(part))).collect()
}

/// The `visible` rows of `source`, with these of its columns.
fn copy(
    estimation: &Estimation,
    source: &WeightedRows,
    visible: &Bitmap,
    vars: &[Var],
) -> Outcome<WeightedRows> {
    let table = &*source.relation.table;
    let columns: Vec<Column> = source
        .columns
        .iter()
        .filter(|column| column.holds.is_none() && vars.contains(&column.var))
        .cloned()
        .collect();
    let most = estimation.policy.effort.scale(VISIBLE_ROWS).clamp(VISIBLE_ROWS / 8, MAX_TUPLES);
    let copied = cached(
        (table, visible, &columns, most),
        |(table, visible, columns, most): (&Table, _, &Vec<Column>, _)| {
            let ((chosen, weights), ids) = (
                visible::choose(table, visible, most),
                columns.iter().map(|column| column.id).collect::<Vec<_>>(),
            );
            let values = ids
                .iter()
                .map(|&id| Some(Values::of_rows(&*table.column(id)?, &chosen)))
                .collect::<Option<_>>()?;
            let is_exact = table.is_whole() && chosen.len() == visible.count();
            let keys = if is_exact { Vec::new() } else { visible::keys(table, visible, &ids) };
            let rows = Rows { columns: values, weights, group_weights: Vec::new(), is_exact };
            let bytes = rows.bytes();
            Some(((rows, keys), bytes))
        },
    );
    let mut copied = copied
        .and_then(|copied| WeightedRows::of_rows(columns, &copied.0, copied.1.clone()))
        .ok_or(UNCLEAR_VIEW)?;
    // The counts of changed rows are open to all, and so is the size of a table.
    let unsampled = HIDDEN_SAMPLED_ROWS * (table.rows() / table.sampled_rows().max(1) as f64 - 1.0).max(0.0);
    let Assumed { growth, changed_rows, lost_rows, .. } = source.assumed;
    copied.assumed = Assumed {
        growth,
        changed_rows: changed_rows + unsampled,
        lost_rows: lost_rows + unsampled,
        ..copied.assumed
    };
    Ok(copied)
}
