//! The tuples of a level's join, with the values of some of its columns.

use super::sheet::Sheet;
use crate::pg::catalog::relation::Column;
use crate::pg::nodes::clauses::Aggregate;
use crate::pg::nodes::expr::{Expr, Var};
use crate::pg::values::numeric;
use crate::pg::values::types::ValueType;
use crate::planner::estimate::level::Level;
use crate::planner::probe::few_rows;
use crate::planner::translate::fragment::Fragment;
use crate::planner::translate::graph::GraphBuilder;
use cardest_core::auto::Variant;
use cardest_core::derive::{Order, Rows, Tuples, Values};
use cardest_core::estimate::Method;
use cardest_core::graph::Attribute;
use cardest_core::heuristics::derived::LIVE_ROWS;
use cardest_core::heuristics::sizes::MAX_SAMPLED_EXPRESSIONS;
use cardest_core::methods::sample::Sample;
use cardest_core::util::memo::name_of;
use cardest_core::util::recent::recent_if_named;
use cardest_core::util::relation_set::RelationSet;
use cardest_core::value::{ColumnId, Value};
use std::rc::Rc;

#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    Any,
    /// Every row must have been read now, as a policy's subquery needs: a right may have been taken away.
    Present,
}

/// Which of one table's rows its level needs most.
enum Choice {
    Any,
    /// All the rows of some groups, by their keys.
    Groups(Vec<Var>),
    /// So many first rows in an order, which are all that a LIMIT, `min` or `max` sees.
    First(Order<Var>, usize),
}

/// A sheet with those columns of the `needed` expressions that every fragment has.
pub fn sheet(
    level: &Level,
    needed: &[Expr],
    window_keys: Option<Vec<Expr>>,
    tuples: usize,
    freshness: Freshness,
) -> Option<Sheet> {
    let all = level
        .whole_set()
        .filter(|_| !level.relations.has_hidden_rows && level.policy.allows(Method::Sample))?;
    let present = with_present_rows(level, freshness);
    let choices: Vec<Vec<&Fragment>> = match &present {
        Some(present) => vec![present.iter().collect()],
        None if freshness == Freshness::Present => return None,
        None => level.choices().map(|choice| choice.1).collect(),
    };
    let holds = readable_columns(level, &choices, needed);
    if holds.len() > MAX_SAMPLED_EXPRESSIONS {
        return None;
    }
    let vars: Vec<Var> = holds.iter().filter_map(|own| own.0.as_var()).collect();
    let choice = if all.len() == 1 && choices.len() == 1 {
        choice_of(level, needed, window_keys)
    } else {
        Choice::Any
    };

    let mut parts = Vec::new();
    for fragments in &choices {
        let variant =
            GraphBuilder::new(level.root, level.numbering(), fragments.clone(), level.policy.effort)
                .finish()?;
        // The rows of an inner side's fragments are not rows of their own of the join.
        if variant.check(all).is_err()
            || variant
                .graph
                .inner_sides(all)
                .iter()
                .any(|own| present.is_none() && level.relations.fragments[own].len() > 1)
        {
            return None;
        }
        let attribute = |var: &Var| {
            let relation = level.numbering().index_of(var.relation)?;
            Some(Attribute { relation, column: fragments[relation].columns.get(var.column)?.id })
        };
        parts.push(rows_of(
            &variant,
            &vars.iter().map(attribute).collect::<Option<Vec<_>>>()?,
            &choice,
            tuples.div_ceil(choices.len()),
            attribute,
        )?);
    }
    let mut rows = Rows::concat(parts, numeric::position);
    if !rows.is_exact && !matches!(choice, Choice::First(..)) {
        rows.weights.first()?;
        rows.fit(level.estimate_of(all).ok()?.rows.max(0.5));
    }
    let is_guessed = present.is_none() && !level.guesses(all).clauses.is_empty();
    Some(Sheet { root: level.root, holds, rows, is_guessed, has_skipped_step: false })
}

fn readable_columns(level: &Level, choices: &[Vec<&Fragment>], needed: &[Expr]) -> Vec<(Expr, ValueType)> {
    let mut holds: Vec<(Expr, ValueType)> = Vec::new();
    for node in needed.iter().flat_map(|expr| expr.nodes()).filter(|&node| node == node.stripped()) {
        let type_in = |fragments: &Vec<&Fragment>| {
            let var = node.as_var()?;
            Some(fragments[level.numbering().index_of(var.relation)?].columns.get(var.column)?.value_type)
        };
        if let Some(value_type) = type_in(&choices[0])
            && choices.iter().all(|other| {
                type_in(other).is_some_and(|own| own.base == value_type.base && own.kind == value_type.kind)
            })
            && !holds.iter().any(|own| own.0.equals(node))
        {
            holds.push((node, value_type));
        }
    }
    holds
}

fn choice_of(level: &Level, needed: &[Expr], window_keys: Option<Vec<Expr>>) -> Choice {
    let query = level.root.query();
    let first = |order: Order<Expr>, rows: f64| {
        Some(Choice::First(
            Order { column: order.column.as_var()?, is_descending: order.is_descending },
            rows as usize,
        ))
    };
    let mut aggregates = needed.iter().flat_map(|expr| expr.nodes()).filter(|node| node.is_aggregate());
    let keys = if query.aggregates() { query.group_by() } else { window_keys.or(query.distinct_on()) };
    let choice = match (keys, aggregates.next().map(Expr::aggregate), aggregates.next()) {
        (Some(keys), ..) if keys.is_empty() => None,
        (Some(keys), ..) => keys.into_iter().map(Expr::as_var).collect::<Option<_>>().map(Choice::Groups),
        (None, Some(Some(Aggregate::First(order))), None) if query.groupingSets.is_null() => {
            first(order, 1.0)
        }
        _ if query.aggregates() || query.hasWindowFuncs => None,
        _ => query
            .order_by()
            .zip(query.offset_and_limit())
            .and_then(|(order, (offset, limit))| first(order, offset + limit)),
    };
    choice.unwrap_or(Choice::Any)
}

fn rows_of(
    variant: &Variant,
    attributes: &[Attribute],
    choice: &Choice,
    tuples: usize,
    attribute: impl Fn(&Var) -> Option<Attribute>,
) -> Option<Rows> {
    let (graph, only) = (&variant.graph, &variant.graph.relations[0]);
    let is_plain =
        variant.inputs.iter().all(|input| input.assumed.scale() == 1.0 && input.assumed.headroom == 1.0);
    let ids =
        |vars: &[Var]| vars.iter().map(|var| Some(attribute(var)?.column)).collect::<Option<Vec<ColumnId>>>();
    let has_all = only.is_exact() && only.filter.passing_rows() <= tuples;
    let (key, first) = match choice {
        Choice::Groups(keys) if !has_all => (ids(keys), None),
        Choice::First(order, rows) if *rows <= tuples && is_plain => (
            None,
            attribute(&order.column)
                .map(|own| (Order { column: own.column, is_descending: order.is_descending }, *rows)),
        ),
        _ => (None, None),
    };
    let make = || {
        let kept: RelationSet = attributes.iter().map(|own| own.relation).collect();
        let Tuples { rows, weights, group_weights, is_exact } =
            (key.as_ref().and_then(|key| Tuples::of_whole_groups(only, key, tuples)))
                .or_else(|| first.and_then(|(order, rows)| Tuples::first_in_order(only, order, rows)))
                .or_else(|| {
                    Sample::new(graph.clone(), cardest_core::estimate::Effort::DEFAULT).tuples(kept, tuples)
                })?;
        let copy = |own: &Attribute| {
            Some(Values::of_rows(&*graph.table(own.relation).column(own.column)?, &rows[own.relation]))
        };
        let rows = Rows {
            columns: attributes.iter().map(copy).collect::<Option<_>>()?,
            weights,
            group_weights,
            is_exact,
        };
        let bytes = rows.bytes();
        Some((rows, bytes))
    };
    let columns = attributes.iter().map(|own| (own.relation as u64) << 16 | own.column as u16 as u64);
    let chosen =
        key.iter()
            .flatten()
            .map(|&id| id as u64)
            .chain(first.map(|(order, rows)| {
                name_of([order.column as u64, order.is_descending.into(), rows as u64])
            }));
    let name =
        graph.name(graph.all()).map(|name| name_of([name, tuples as u64, name_of(columns), name_of(chosen)]));
    let mut rows = Rc::unwrap_or_clone(recent_if_named(name, make)?);
    if !is_plain && !rows.is_empty() {
        let multiplying = graph.all() - graph.inner_sides(graph.all());
        rows.fit(
            rows.total() * multiplying.iter().map(|own| variant.inputs[own].assumed.scale()).product::<f64>(),
        );
    }
    Some(rows)
}

/// One fragment of each relation that has all of its rows that join, if a few reads of an index make it so.
fn with_present_rows(level: &Level, freshness: Freshness) -> Option<Vec<Fragment>> {
    let (root, rels) = (level.root, &level.numbering().rels);
    let mut fragments: Vec<Fragment> = level.relations.fragments.iter().map(|own| own[0].clone()).collect();
    let is_known = |own: &Vec<Fragment>| {
        freshness == Freshness::Any
            && matches!(&own[..], [only] if only.relation.is_exact() && only.assumed.changed_rows == 0.0 && only.assumed.headroom == 1.0)
    };
    let mut known: RelationSet =
        (0..rels.len()).filter(|&own| is_known(&level.relations.fragments[own])).collect();
    let graph = level.graph().filter(|graph| {
        graph.is_equi_join(graph.all()) && known != graph.all() && level.policy.may_probe()
    })?;
    while known != graph.all() {
        let read = |next: usize| {
            let by_key = |partner: usize| {
                let (own, theirs) = graph.shared_key(next, partner);
                let column = Column {
                    number: *own.first()?,
                    value_type: fragments[next].columns.get(*own.first()?)?.value_type,
                };
                let (source, filter) = (
                    fragments[partner].relation.table.column(theirs[0])?,
                    &fragments[partner].relation.filter,
                );
                let rows = (filter.passing_rows() <= LIVE_ROWS).then(|| filter.to_bitmap())?;
                let values: Vec<Value> =
                    rows.ones().map(|row| source.value(row)).filter(|&value| value != Value::Null).collect();
                let partner_type =
                    fragments[partner].columns.iter().find(|own| own.1.id == theirs[0])?.1.value_type;
                // A wider integer would be cut to the column's width.
                (partner_type.base == column.value_type.base && source.omitted_rows == 0)
                    .then(|| few_rows::read(root, rels[next], &fragments[next], Some((column, &values))))?
            };
            let is_few =
                level.estimate_of(RelationSet::single(next)).is_ok_and(|own| own.low <= LIVE_ROWS as f64);
            let found = known
                .iter()
                .find_map(by_key)
                .or_else(|| is_few.then(|| few_rows::read(root, rels[next], &fragments[next], None))?);
            Some((next, found?))
        };
        let (next, found) = (graph.all() - known).iter().find_map(read)?;
        (fragments[next], known) = (found, known.with(next));
    }
    Some(fragments)
}
