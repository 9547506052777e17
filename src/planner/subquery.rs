//! The output of a subquery as filtered tables, so that joins to it can be counted like any other.
//!
//! Grouping keeps one row of each group, a set operation keeps some rows of each side, and a join under a
//! grouping only decides which rows of one table take part. All of these are again filters of samples.

use super::level::Level;
use super::part::{MAX_PARTS, Part};
use super::planning::Planning;
use crate::pg::expr::{Expr, Shape, Strategy};
use crate::pg::planner::Root;
use crate::pg::query::{SetOperation, SetOperator};
use cardest_core::estimate::Estimator;
use cardest_core::filter::{CodeSet, Predicate};
use cardest_core::graph::{Attribute, Condition, JoinGraph, JoinKind, SpecialJoin, Test};
use cardest_core::methods::sample::{Sample, first_row_of_each_group};
use cardest_core::util::hash::Set;
use cardest_core::util::relation_set::RelationSet;
use std::rc::Rc;

/// The parts of a planned query level's output, with columns numbered as in its select list.
/// `as_set` says that the caller needs each distinct row only once.
pub fn output(planning: &Planning, root: Root, as_set: bool) -> Option<Vec<Part>> {
    let query = root.query();
    if query.has_limit() || query.hasTargetSRFs || !query.is_select() {
        return None;
    }
    if !query.setOperations.is_null() {
        let operation = query.set_operation(MAX_PARTS)?;
        let parts = combine(planning, root, &operation)?;
        return if as_set {
            distinct(planning, &parts, &columns_of(root), &mut Set::default())
        } else {
            Some(parts)
        };
    }
    let keys = match (query.aggregates(), query.distinct_on()) {
        (true, None) if !as_set => Some(query.group_by()?),
        (true, _) => Some(query.group_by().filter(|keys| {
            keys.iter().all(|&key| query.outputs().any(|output| output.1.as_var() == key.as_var()))
        })?),
        (false, Some(keys)) => Some(keys),
        (false, None) => as_set.then(|| query.outputs().map(|output| output.1).collect()),
    };
    let level = planning.level(root).ok()?;
    let (relation, mut parts) = carrier(&level, keys.as_deref())?;
    if let Some(keys) = &keys {
        let numbers: Vec<i16> = keys.iter().filter_map(|key| Some(key.as_var()?.column)).collect();
        parts = distinct(planning, &parts, &numbers, &mut Set::default())?;
        if let Some(&(groups, kept)) =
            planning.grouped.borrow().get(&root).filter(|grouped| grouped.1 < grouped.0)
        {
            parts.iter_mut().for_each(|part| part.unevaluated *= kept / groups);
        }
    }
    for part in &mut parts {
        let column =
            |expr: Expr| part.columns.get(expr.as_var().filter(|var| var.relation == relation)?.column);
        part.columns = query.outputs().filter_map(|(number, expr)| Some((number, column(expr)?))).collect();
        part.synopsis = None;
    }
    Some(parts)
}

fn columns_of(root: Root) -> Vec<i16> {
    root.query().outputs().map(|output| output.0).collect()
}

/// The range table index of the one relation whose rows make up the output, and those of its rows that do.
fn carrier(level: &Level, keys: Option<&[Expr]>) -> Option<(usize, Vec<Part>)> {
    let varying = keys.into_iter().flatten().filter(|key| !matches!(key.shape(), Shape::Constant(_)));
    let vars: Vec<_> = varying.map(|key| key.as_var()).collect::<Option<_>>()?;
    if let ([rel], 1) = (&level.numbering.rels[..], level.root.base_rels().count()) {
        return Some((rel.index(), level.slots[0].clone()));
    }
    let index = level.numbering.set_of(vars.iter().map(|var| var.relation))?.only()?;
    let parts = level.single_parts()?;
    let translation = level.builder(parts.clone()).finish()?;
    let (graph, all) = (&translation.graph, translation.graph.all());
    let is_nullable =
        graph.special_joins.iter().any(|join| join.right.contains(index) || join.kind == JoinKind::Full);
    translation
        .check(all)
        .ok()
        .filter(|()| !is_nullable && Rc::ptr_eq(graph.table(index), &parts[index].relation.table))?;
    let surviving = Sample::new(graph.clone(), level.effort()).surviving_rows(all, index)?;
    let is_provable = parts.iter().all(|part| part.is_provable && part.relation.is_exact());
    let reduced = parts[index].reduced_to(surviving);
    Some((vars[0].relation, vec![Part { is_provable: reduced.is_provable && is_provable, ..reduced }]))
}

/// Keeps one row for each combination of the numbered columns that is not in `taken`.
fn distinct(planning: &Planning, parts: &[Part], numbers: &[i16], taken: &mut Set<u64>) -> Option<Vec<Part>> {
    let reduce = |part: &Part| {
        let ids: Vec<_> =
            numbers.iter().map(|&number| Some(part.columns.get(number)?.id)).collect::<Option<_>>()?;
        let reduced = part
            .reduced_to(first_row_of_each_group(&part.relation, &ids, taken).filter(|_| !ids.is_empty())?);
        if part.relation.table.is_whole() || reduced.relation.filter.passing_rows() == 0 {
            return Some(reduced);
        }
        // A sampled row's weight counts rows, not groups, so the total is fitted to the number of groups.
        let graph = Rc::new(JoinGraph { relations: vec![part.relation.clone()], ..JoinGraph::default() });
        let attributes: Vec<_> = ids.iter().map(|&column| Attribute { relation: 0, column }).collect();
        let groups =
            Sample::new(graph.clone(), planning.policy.effort).groups(graph.all(), &attributes)?.rows;
        let own_groups = first_row_of_each_group(&part.relation, &ids, &mut Set::default())?.count() as f64;
        let new_groups = groups * reduced.relation.filter.passing_rows() as f64 / own_groups;
        Some(Part {
            unevaluated: part.unevaluated * new_groups / reduced.relation.passing_weight(),
            growth: 1.0,
            ..reduced
        })
    };
    parts.iter().map(reduce).collect()
}

/// The parts of a set operation's result. `root` is the level that holds its leaves.
pub fn combine(planning: &Planning, root: Root, operation: &SetOperation) -> Option<Vec<Part>> {
    combine_as(planning, root, operation, false)
}

fn combine_as(planning: &Planning, root: Root, operation: &SetOperation, as_set: bool) -> Option<Vec<Part>> {
    let (operator, is_all, sides) = match operation {
        SetOperation::Leaf(index) => {
            let subroot = root.rel(*index)?.subroot()?;
            return output(planning, subroot, false)
                .or_else(|| as_set.then(|| output(planning, subroot, true))?);
        }
        SetOperation::Combined { operator, is_all, sides } => (*operator, *is_all, sides),
    };
    let side = |side: &SetOperation| combine_as(planning, root, side, as_set || !is_all);
    let (left, right, numbers) = (side(&sides[0])?, side(&sides[1])?, columns_of(root));
    let family = |part: &Part, number: i16| part.columns.get(number).map(|column| column.value_type.family());
    let is_comparable = numbers.iter().all(|&number| {
        left.iter().chain(&right).all(|part| family(part, number) == family(&left[0], number))
    });
    let mut taken = Set::default();
    let parts = match (operator, is_all) {
        (SetOperator::Union, true) => [left, right].concat(),
        (_, true) => return None,
        _ if !is_comparable => return None,
        (SetOperator::Union, false) => distinct(planning, &[left, right].concat(), &numbers, &mut taken)?,
        // A row that a sample of the right side lacks may still be there.
        _ if !right.iter().all(|part| part.relation.is_exact() && part.unevaluated == 1.0) => return None,
        (SetOperator::Except, false) => {
            distinct(planning, &right, &numbers, &mut taken)?;
            distinct(planning, &left, &numbers, &mut taken)?
        }
        (SetOperator::Intersect, false) => {
            distinct(planning, &right, &numbers, &mut taken)?;
            let in_right = taken.clone();
            distinct(planning, &left, &numbers, &mut taken)?;
            distinct(planning, &left, &numbers, &mut (&taken - &in_right))?
        }
    };
    (parts.len() <= MAX_PARTS).then_some(parts)
}

/// Applies `column IN (subquery)` or `NOT IN`, where the planner could not make a join of it.
pub fn restrict_by_membership(planning: &Planning, root: Root, expr: Expr, part: &Part) -> Option<Part> {
    let (shape, kind) = match expr.shape() {
        Shape::Not(negated) => (negated.shape(), JoinKind::Anti),
        shape => (shape, JoinKind::Semi),
    };
    let Shape::AnySubquery { test, plan } = shape else { return None };
    let Shape::Operator(operator) = test.shape() else { return None };
    let own = part.columns.get(operator.left.as_var().filter(|_| operator.right.is_parameter())?.column)?;
    let subroot = root.subplan_root(plan)?;
    let listed = output(planning, subroot, false).or_else(|| output(planning, subroot, true))?;
    let ([listed], Some(Strategy::Equal)) = (&listed[..], operator.strategy(&own.value_type)) else {
        return None;
    };
    let theirs = listed.columns.get(1).filter(|theirs| {
        theirs.value_type.family() == own.value_type.family() && listed.unevaluated == 1.0
    })?;

    let nulls = |part: &Part, id| {
        Some(CodeSet::null().select(&*part.relation.table.column(id)?, part.relation.table.sampled_rows()))
    };
    let mut part = part.clone();
    if kind == JoinKind::Anti && listed.relation.filter.passing_rows() > 0 {
        // NOT IN passes no NULL, and nothing at all if the list has one.
        let mut passing = nulls(&part, own.id)?.inverted();
        if !listed.relation.filter.to_bitmap().is_within(&nulls(listed, theirs.id)?.inverted()) {
            passing.subtract(&passing.clone());
        }
        let share = passing.count() as f64 / passing.len().max(1) as f64;
        part = part.restricted(Predicate::exact(passing, share));
    }
    let (left, right) = (RelationSet::single(0), RelationSet::single(1));
    let test =
        Test::Equal(Attribute { relation: 0, column: own.id }, Attribute { relation: 1, column: theirs.id });
    let join = SpecialJoin { kind, left, right, on: vec![Condition { relations: left | right, test }] };
    let relations = vec![part.relation.clone(), listed.relation.clone()];
    let mut sample = Sample::new(
        JoinGraph { relations, special_joins: vec![join], ..JoinGraph::default() }.into(),
        planning.policy.effort,
    );
    if part.relation.filter.passing_rows() == 0 {
        return Some(part);
    }
    if let Some(surviving) = sample.surviving_rows(left | right, 0).filter(|_| listed.relation.is_exact()) {
        return Some(Part { synopsis: part.synopsis.clone(), ..part.reduced_to(surviving) });
    }
    let share = sample.estimate(left | right)?.rows / part.relation.passing_weight();
    Some(Part { unevaluated: part.unevaluated * share.min(1.0), ..part })
}
