//! Tables of which a role may see only some rows: those that a policy passes, or that a view shows.
//!
//! An estimate may tell nothing of the others. So the conditions are applied to the sample first, and exactly. The
//! rows that pass are copied into a table of their own, and all later work sees only that.
//!
//! Which rows a synopsis has sampled, and their weights, depend on the degrees and values of hidden rows too. And a row
//! that it has may have been hidden since. So it serves only while it has the whole table as it is. Otherwise the rows
//! are read now, in a way that depends on nothing but the table's size.

use super::blocks::{BlockReader, Scanned};
use super::comparison::Comparisons;
use super::context::Context;
use super::evaluation::{folded, run_on_sample};
use super::fragment::Fragment;
use super::graph::GraphBuilder;
use super::numbering::Numbering;
use super::table::{self, NO_SYNOPSIS};
use super::{made, restriction};
use crate::pg::catalog::access::ReadAccess;
use crate::pg::catalog::relation::{Column, Relation};
use crate::pg::planner::{Clause, Rel, Root, Source};
use crate::store::cache;
use cardest_core::auto::{Assumed, Reason};
use cardest_core::derive::{Rows, Values, visible};
use cardest_core::filter::Predicate;
use cardest_core::heuristics::derived::{MAX_TUPLES, VISIBLE_ROWS};
use cardest_core::heuristics::widening::HIDDEN_SAMPLED_ROWS;
use cardest_core::util::bitmap::Bitmap;
use cardest_core::util::memo::name_of;
use cardest_core::util::recent::recent;
use pgrx::pg_sys::Oid;

const UNCLEAR_POLICY: Reason = "a policy that cannot be run on the sample";
const UNCLEAR_VIEW: Reason = "a view whose hidden rows cannot be told apart";
const UNREAD_ROWS: Reason = "a table with hidden rows that cannot be read now";
pub const PART_OF_VIEW: Reason = "a part of a view that the role may read only whole";
/// Half of what `run_on_sample` affords at least, which then tests each value once.
const MAX_TESTED_VALUES: u32 = 2048;

/// Whether the level reads rows by a view's rights, or behind its barrier. Nothing then tells the view's conditions
/// from the query's own, so only the rows of the level's whole join count as visible.
pub fn has_hidden_rows(root: Root) -> bool {
    let is_borrowed = |rel: Rel| match root.source(rel) {
        Source::Table { oid, .. } => root.has_policy(rel) || table::access(root, rel, oid, None).is_err(),
        _ => false,
    };
    root.is_behind_barrier()
        || root.rels().any(|rel| rel.is_behind_view() && !rel.is_child() && is_borrowed(rel))
}

/// Whether no condition of a view can lie outside the level's own clauses.
fn has_all_conditions(root: Root) -> bool {
    let mut levels = std::iter::successors(Some(root), |level| level.parent());
    levels.all(|level| {
        let is_wrapper = |parent: Root| {
            let only = parent.base_rels().next().filter(|_| parent.rels().nth(1).is_none());
            only.is_some_and(|only| {
                only.restrictions().next().is_none() && only.subroot().is_none_or(|own| own == level)
            })
        };
        let is_passed_on = |parent| {
            is_wrapper(parent) && parent.query().setOperations.is_null() && level.query().keeps_rows()
        };
        level.query().is_select() && !level.hasPseudoConstantQuals && level.parent().is_none_or(is_passed_on)
    })
}

/// One fragment for each base relation of a level that `has_hidden_rows`.
pub fn of_view(context: Context) -> Result<Vec<Fragment>, Reason> {
    let root = context.root;
    let rels: Vec<Rel> = root.base_rels().collect();
    if !has_all_conditions(root) || rels.len() > cardest_core::util::relation_set::RelationSet::CAPACITY {
        return Err(UNCLEAR_VIEW);
    }
    let mut blocks = BlockReader::new(context);
    let filter = |&rel: &Rel| {
        let Source::Table { oid, has_children: false } = root.source(rel) else { return Err(UNCLEAR_VIEW) };
        // The counts of changes come late. A small table in a join, as of memberships, may decide what the others show.
        let is_read_now = rels.len() > 1 && rel.pages <= blocks.blocks_each() && context.policy.may_probe();
        let whole = present_rows(context, &mut blocks, rel, oid, is_read_now)?;
        let exact =
            |all: Fragment, clause| Some(all.restricted(without_a_trace(context, rel, &whole, clause)?));
        let (compared, others) = comparisons_among(context, rel, &whole, rel.restrictions());
        others
            .into_iter()
            .try_fold(restriction::apply_some(context, rel, &whole, compared.into_iter()), exact)
            .ok_or(UNCLEAR_VIEW)
    };
    let filtered: Vec<Fragment> = rels.iter().map(filter).collect::<Result<_, _>>()?;
    let numbering = Numbering::new(root, rels.iter().map(|&rel| (rel, None)).collect());
    let builder = GraphBuilder::new(root, &numbering, filtered.iter().collect(), context.policy.effort);
    let variant = builder.finish().ok_or(UNCLEAR_VIEW)?;
    let (graph, all) = (&variant.graph, variant.graph.all());
    // A computed column reaches only some rows. And two samples lack each other's rows, which would be lost too.
    let is_plain = all.iter().all(|own| graph.table(own).id == filtered[own].relation.table.id);
    if !is_plain
        || variant.check(all).is_err()
        || filtered.iter().filter(|own| !own.relation.table.is_whole()).count() > 1
    {
        return Err(UNCLEAR_VIEW);
    }
    let name = graph.name(all).ok_or(UNCLEAR_VIEW)?;
    let reduce =
        || visible::joining_rows(graph).map(|rows| (rows.iter().map(|own| own.len() / 8).sum(), rows));
    let joining = recent(name, || reduce().map(|(bytes, rows)| (rows, bytes))).ok_or(UNCLEAR_VIEW)?;
    let copies = all.iter().map(|own| {
        copy(context, rels[own], &filtered[own], name_of([name, own as u64]), || joining[own].clone())
    });
    copies.collect::<Option<_>>().ok_or(UNCLEAR_VIEW)
}

/// A clause that is more than a comparison. The role may have written it, so whether it can be run must not
/// depend on any row: it cannot fail, and is run on every value of one column.
fn without_a_trace(context: Context, rel: Rel, whole: &Fragment, clause: Clause) -> Option<Predicate> {
    let expr = folded(context.root, whole.with_stored_expressions(rel, clause.expr()))
        .filter(|expr| expr.is_leakproof())?;
    let [input] = expr.inputs()?[..] else { return None };
    let values = whole.relation.table.column(whole.columns.get(input.column)?.id)?.dictionary.len();
    if values > MAX_TESTED_VALUES {
        return None;
    }
    let outcome = run_on_sample(context.root, whole, expr, [1.0; 2], context.policy.effort)?;
    Some(outcome.predicate).filter(|predicate| predicate.is_exact)
}

/// A table, or a partition, under row-level security. `access` has the columns that the role may read.
pub fn under_policy(
    context: Context,
    blocks: &mut BlockReader,
    rel: Rel,
    oid: Oid,
    access: ReadAccess,
) -> Result<Fragment, Reason> {
    let root = context.root;
    if root.hasPseudoConstantQuals {
        return Err(UNCLEAR_POLICY);
    }
    let whole = present_rows(context, blocks, rel, oid, false)?;
    let (policy, own): (Vec<Clause>, Vec<Clause>) =
        rel.restrictions().partition(|&clause| root.is_policy(clause));
    if !own.iter().flat_map(|clause| clause.expr().columns()).all(|var| access.allows(var.column)) {
        return Err(table::NO_PRIVILEGE);
    }
    let (compared, others) = comparisons_among(context, rel, &whole, policy.into_iter());
    let exact = |all: Fragment, clause: Clause| {
        let expr = folded(root, whole.with_stored_expressions(rel, clause.expr()))?;
        let predicate = run_on_sample(root, &all, expr, [1.0; 2], context.policy.effort)?.predicate;
        predicate.is_exact.then(|| all.restricted(predicate))
    };
    let shown = restriction::apply_some(context, rel, &whole, compared.into_iter());
    let mut shown = others.into_iter().try_fold(shown, exact).ok_or(UNCLEAR_POLICY)?;
    shown.columns =
        shown.columns.iter().filter(|own| own.0 <= rel.max_attr && access.allows(own.0)).collect();

    let (compared, others) = comparisons_among(context, rel, &shown, own.iter().copied());
    let passing = restriction::apply_some(context, rel, &shown, compared.into_iter());
    let table = &whole.relation.table;
    let is_unseen = !table.is_whole() && passing.relation.filter.passing_rows() == 0;
    let source = if is_unseen { &shown } else { &passing };
    let name = name_of([table.id, source.relation.filter.name()]);
    let mut copied =
        copy(context, rel, source, name, || source.relation.filter.to_bitmap()).ok_or(UNCLEAR_POLICY)?;
    if is_unseen {
        let rows = Some(copied.rough_rows())
            .filter(|&rows| rows > 0.0)
            .ok_or("no sampled row that the policy shows")?;
        copied
            .assumed
            .guess((rel.rows.min(table.rows() / table.sampled_rows() as f64 / 2.0) / rows).min(1.0));
        return Ok(copied);
    }
    Ok(restriction::apply_some(context, rel, &copied, others.into_iter()))
}

/// All rows of a table, or a sample of them, that tell nothing of hidden ones once those are filtered out.
fn present_rows(
    context: Context,
    blocks: &mut BlockReader,
    rel: Rel,
    oid: Oid,
    is_read_now: bool,
) -> Result<Fragment, Reason> {
    let (Context { root, policy, indexes, .. }, synopsis) =
        (context, cache::synopsis(oid).ok_or(NO_SYNOPSIS)?);
    let drift = synopsis.drift(Some(rel.pages));
    let has_present_rows = drift.staleness().is_none() && !drift.is_unknown && drift.modified_share == 0.0;
    if synopsis.table.is_whole() && has_present_rows && !is_read_now {
        let mut whole = table::whole_synopsis(rel, &synopsis, ReadAccess::All, drift.growth);
        drift.add_to(&mut whole.assumed);
        return Ok(whole);
    }
    let (table, is_large) = (Scanned { rel, oid, access: ReadAccess::All }, rel.pages > blocks.blocks_each());
    let through_index =
        || indexes.visible_rows(root, rel, &table.columns(&Relation::open(oid)?)?, policy.effort);
    let read =
        || is_large.then(through_index).flatten().or_else(|| blocks.unfiltered(table, 0, f64::INFINITY));
    policy.may_probe().then(read).flatten().ok_or(UNREAD_ROWS)
}

/// The clauses that dictionaries answer, and the others.
fn comparisons_among(
    context: Context,
    rel: Rel,
    fragment: &Fragment,
    clauses: impl Iterator<Item = Clause>,
) -> (Vec<Clause>, Vec<Clause>) {
    let comparisons = Comparisons { table: &fragment.relation.table, columns: &fragment.columns };
    clauses.partition(|clause| {
        let expr = fragment.with_stored_expressions(rel, clause.expr());
        comparisons.select(expr).or_else(|| comparisons.select(folded(context.root, expr)?)).is_some()
    })
}

/// The `rows` of `source`, which `name` stands for, with the columns that the query uses.
fn copy(
    context: Context,
    rel: Rel,
    source: &Fragment,
    name: u64,
    rows: impl FnOnce() -> Bitmap,
) -> Option<Fragment> {
    let (table, used) = (&source.relation.table, rel.used_columns());
    let columns: Vec<Column> = (source.columns.iter().filter(|own| used.contains(&own.0)))
        .map(|(number, own)| Column { number, value_type: own.value_type })
        .collect();
    let most = context.policy.effort.scale(VISIBLE_ROWS).clamp(VISIBLE_ROWS / 8, MAX_TUPLES);
    let id = name_of([name, made::name_of_columns(&columns), most as u64]);
    let copied = recent(id, || {
        let (visible, ids) = (rows(), columns.iter().map(|column| column.number).collect::<Vec<_>>());
        let (chosen, weights) = visible::choose(table, &visible, most);
        let values = ids
            .iter()
            .map(|&id| Some(Values::of_rows(&*table.column(id)?, &chosen)))
            .collect::<Option<_>>()?;
        let is_exact = table.is_whole() && chosen.len() == visible.count();
        let keys = if is_exact { Vec::new() } else { visible::keys(table, &visible, &ids) };
        made::table(
            id,
            &columns,
            &Rows { columns: values, weights, group_weights: Vec::new(), is_exact },
            keys,
        )
    })?;
    // The counts of changed rows are open to all, and so is the size of a table.
    let unsampled = HIDDEN_SAMPLED_ROWS * (table.rows() / table.sampled_rows().max(1) as f64 - 1.0).max(0.0);
    let (changed_rows, lost_rows) =
        (source.assumed.changed_rows + unsampled, source.assumed.lost_rows + unsampled);
    let assumed = Assumed {
        growth: source.assumed.growth,
        changed_rows,
        lost_rows,
        is_provable: false,
        ..Assumed::NOTHING
    };
    Some(Fragment { is_private: true, ..made::of_table(copied, &columns, assumed) })
}
