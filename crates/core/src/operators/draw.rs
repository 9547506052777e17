//! Copies a sample of any node's rows, for an operator that works on their values.

use super::join::{JoinCounts, choices};
use super::join_graph::GraphBuilder;
use super::weighted::Drawn;
use super::{Estimation, Outcome, Parts, Request, UNSAMPLED, WeightedRows, barrier};
use crate::derive::{Order, Rows, Tuples, Values};
use crate::estimate::{Effort, Method};
use crate::graph::{Attribute, JoinGraph, Relation};
use crate::heuristics::derived::{LEAST_ROWS, LIVE_ROWS, MAX_TUPLES, MOST_TUPLES};
use crate::heuristics::sizes::MAX_SAMPLED_EXPRESSIONS;
use crate::heuristics::tiers::GROUPING_TUPLES;
use crate::methods::sample::Sample;
use crate::tree::{Column, Rights, Search, Tree, Var};
use crate::util::cache::cached;
use crate::util::relation_set::RelationSet;
use crate::value::{ColumnId, Value};
use std::rc::Rc;

/// Which rows of one table the operator needs most.
#[derive(Clone, Hash)]
pub(super) enum Focus<C = Var> {
    Any,
    /// All the rows of some groups, by their keys.
    Groups(Vec<C>),
    /// So many first rows in an order, which are all that a limit, `min` or `max` sees.
    First(Order<C>, usize),
}

/// The tuples that a sample of the join can afford.
pub(super) fn affordable_tuples(estimation: &Estimation, counts: &JoinCounts) -> usize {
    let most = estimation.policy.effort.scale(MOST_TUPLES).clamp(MOST_TUPLES / 4, MAX_TUPLES);
    let wanted = if counts.join.is_some() {
        counts.pipeline.borrow_mut().grouping_effort().scale(GROUPING_TUPLES)
    } else {
        most
    };
    wanted.clamp(MOST_TUPLES / 4, most)
}

/// It has those of the requested columns that every part has.
pub(super) fn draw(estimation: &Estimation, tree: &Tree, request: &Request, focus: Focus) -> Outcome<Drawn> {
    let counts = estimation.as_join(tree, request)?;
    if request.columns.len() > MAX_SAMPLED_EXPRESSIONS {
        return Err("too many columns of a subquery");
    }
    if request.rights == Rights::Role {
        return draw_from(
            estimation,
            &counts,
            &request.columns,
            &focus,
            affordable_tuples(estimation, &counts).min(request.tuples),
        )
        .ok_or(UNSAMPLED);
    }
    // All rows or none, and which of the two must not depend on the hidden ones.
    let is_small =
        counts.inputs.iter().flatten().all(|part| part.relation.table.sampled_rows() <= MAX_TUPLES);
    let all =
        is_small.then(|| draw_from(estimation, &counts, &request.columns, &Focus::Any, MAX_TUPLES)).flatten();
    all.filter(|drawn| drawn.rows.is_exact).ok_or(barrier::UNCLEAR_VIEW)
}

pub(super) fn draw_from(
    estimation: &Estimation,
    counts: &JoinCounts,
    vars: &[Var],
    focus: &Focus,
    tuples: usize,
) -> Option<Drawn> {
    estimation.policy.allows(Method::Sample).then_some(())?;
    let (all, present) = (RelationSet::first(counts.inputs.len()), present_rows(counts));
    let inputs = present.as_deref().unwrap_or(&counts.inputs);
    let terms = choices(inputs).count();
    let mut samples = Vec::new();
    for (_, parts) in choices(inputs) {
        let builder = GraphBuilder::new(estimation, counts.join(), counts.rights, parts.clone(), &[]);
        let find = |var: Var| {
            let relation = builder.input_of(var)?;
            let column = parts[relation].column(var)?;
            Some((Attribute { relation, column: column.id }, column))
        };
        let id = |var: &Var| Some(find(*var)?.0.column);
        let (attributes, columns): (Vec<Attribute>, Vec<&Column>) =
            vars.iter().copied().filter_map(find).unzip();
        let is_plain = parts.iter().all(|part| part.assumed.scale() == 1.0 && part.assumed.headroom == 1.0);
        let focus = match focus {
            _ if all.len() > 1 || terms > 1 => None,
            Focus::Groups(keys) => keys.iter().map(id).collect::<Option<_>>().map(Focus::Groups),
            &Focus::First(Order { column, is_descending }, rows) if rows <= tuples && is_plain => {
                id(&column).map(|column| Focus::First(Order { column, is_descending }, rows))
            }
            _ => None,
        };
        let term = builder.finish();
        let inner_sides = term.graph.inner_sides(all);
        // The rows of an inner side's parts are not rows of their own of the join.
        if term.check(all).is_err() || inner_sides.iter().any(|input| inputs[input].len() > 1) {
            return None;
        }
        let mut rows = Rc::unwrap_or_clone(cached(
            (&term.graph, attributes, focus.unwrap_or(Focus::Any), tuples.div_ceil(terms)),
            copy,
        )?);
        if !is_plain && !rows.is_empty() {
            rows.fit(
                rows.total()
                    * (all - inner_sides).iter().map(|input| parts[input].assumed.scale()).product::<f64>(),
            );
        }
        let columns = (0..).zip(columns).map(|(id, column)| Column { id, ..column.clone() }).collect();
        samples.push(Drawn { columns, rows, is_guessed: false });
    }
    let (mut drawn, mut pipeline) = (Drawn::concat(samples), counts.pipeline.borrow_mut());
    if !drawn.rows.is_exact
        && !matches!(focus, &Focus::First(_, rows) if (1..=rows).contains(&drawn.rows.len()))
    {
        let total = pipeline.estimate(all).ok()?.rows;
        (!drawn.rows.is_empty() || total < 1.0).then_some(())?;
        drawn.rows.fit(total.max(0.5));
    }
    drawn.is_guessed = present.is_none() && !pipeline.guesses(all).clauses.is_empty();
    Some(drawn)
}

fn copy(
    (graph, attributes, focus, tuples): (&Rc<JoinGraph>, Vec<Attribute>, Focus<ColumnId>, usize),
) -> Option<(Rows, usize)> {
    let (only, kept) = (&graph.relations[0], attributes.iter().map(|attribute| attribute.relation).collect());
    let focused = match focus {
        // No sampled row passes, so any of the table's must stand for those that do.
        _ if graph.relations.len() == 1 && only.filter.passing_rows() == 0 && !only.is_exact() => {
            let any =
                Sample::new(JoinGraph::of_scan(Relation::unfiltered(only.table.clone())), Effort::DEFAULT);
            any.tuples(kept, LEAST_ROWS).map(|tuples| Tuples { is_exact: false, ..tuples })
        }
        Focus::Groups(key) if !only.is_exact() || only.filter.passing_rows() > tuples => {
            Tuples::of_whole_groups(only, &key, tuples)
        }
        Focus::First(order, rows) => Tuples::first_in_order(only, order, rows),
        _ => None,
    };
    let Tuples { rows, weights, group_weights, is_exact } =
        focused.or_else(|| Sample::new(graph.clone(), Effort::DEFAULT).tuples(kept, tuples))?;
    let values = |&Attribute { relation, column }: &Attribute| {
        Some(Values::of_rows(&*graph.table(relation).column(column)?, &rows[relation]))
    };
    let rows = Rows {
        columns: attributes.iter().map(values).collect::<Option<_>>()?,
        weights,
        group_weights,
        is_exact,
    };
    let bytes = rows.bytes();
    Some((rows, bytes))
}

/// One part of each input that has all of its rows that join, if a few reads of an index make it so.
fn present_rows(counts: &JoinCounts) -> Option<Vec<Parts>> {
    let (graph, inputs) = (counts.pipeline.borrow().graph().clone(), &counts.inputs);
    let mut known: RelationSet = graph
        .all()
        .iter()
        .filter(|&input| matches!(&inputs[input][..], [only] if only.is_certain()))
        .collect();
    if known == graph.all() || !graph.is_equi_join(graph.all()) {
        return None;
    }
    let mut parts: Parts = inputs.iter().map(|parts| parts[0].clone()).collect();
    while known != graph.all() {
        let read = |next: usize| {
            let source = WeightedRows::source_of(&inputs[next])?;
            let by_key = |partner: usize| {
                let ((ours, theirs), partner) = (graph.shared_key(next, partner), &parts[partner]);
                let key = parts[next].columns.iter().find(|column| Some(&column.id) == ours.first())?;
                let partner_key = partner.columns.iter().find(|column| column.id == theirs[0])?;
                let (column, filter) =
                    (partner.relation.table.column(partner_key.id)?, &partner.relation.filter);
                let rows = (filter.passing_rows() <= LIVE_ROWS).then(|| filter.to_bitmap())?;
                let values: Vec<Value> =
                    rows.ones().map(|row| column.value(row)).filter(|&value| value != Value::Null).collect();
                // A wider integer would be cut to the column's width.
                let is_alike = partner_key.data_type.id() == key.data_type.id() && column.omitted_rows == 0;
                is_alike.then(|| source.few_rows(Search::Key(key, &values), &parts[next]))?
            };
            let is_few = || {
                counts
                    .pipeline
                    .borrow_mut()
                    .estimate(RelationSet::single(next))
                    .is_ok_and(|scan| scan.low <= LIVE_ROWS as f64)
            };
            Some((
                next,
                known
                    .iter()
                    .find_map(by_key)
                    .or_else(|| is_few().then(|| source.few_rows(Search::Narrowest, &parts[next]))?)?,
            ))
        };
        let (next, found) = (graph.all() - known).iter().find_map(read)?;
        (parts[next], known) = (found, known.with(next));
    }
    Some(parts.into_iter().map(|part| vec![part]).collect())
}
