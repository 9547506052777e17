//! The output of a subquery as filtered tables, so that joins to it can be counted like any other.
//!
//! Grouping keeps one row of each group, a set operation keeps some rows of each side, and a join under a
//! grouping only decides which rows of one table take part. All of these are again filters of samples.

use super::level::Level;
use super::planning::Planning;
use crate::pg::expr::{Expr, Shape, Strategy};
use crate::pg::planner::Root;
use crate::pg::query::{SetOperation, SetOperator};
use crate::planner::translate::fragment::{Fragment, MAX_FRAGMENTS};
use cardest_core::auto::{Counter, Policy, surviving_rows};
use cardest_core::estimate::Estimator;
use cardest_core::filter::{CodeSet, Predicate};
use cardest_core::graph::{Attribute, Condition, JoinGraph, JoinKind, SpecialJoin, Test};
use cardest_core::methods::sample::first_row_of_each_group;
use cardest_core::util::hash::Set;
use cardest_core::util::relation_set::RelationSet;
use std::rc::Rc;

/// The fragments of a planned query level's output, with columns numbered as in its select list.
/// `as_set` says that the caller needs each distinct row only once.
pub fn output(planning: &Planning, root: Root, as_set: bool) -> Option<Vec<Fragment>> {
    /// Each level of a chain adds its own predicates, and intersects all of them again.
    const MAX_PREDICATES: usize = 64;
    let fragments = planning.nested(|| trace_output(planning, root, as_set))?;
    fragments.iter().all(|own| own.relation.filter.predicates().len() <= MAX_PREDICATES).then_some(fragments)
}

fn trace_output(planning: &Planning, root: Root, as_set: bool) -> Option<Vec<Fragment>> {
    let query = root.query();
    if query.has_limit() || query.hasTargetSRFs || !query.is_select() {
        return None;
    }
    if !query.setOperations.is_null() {
        let operation = query.set_operation(MAX_FRAGMENTS)?;
        let fragments = combine(planning, root, &operation, false)?;
        return if as_set {
            distinct(planning, &fragments, &columns_of(root), &mut Set::default())
        } else {
            Some(fragments)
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
    let (relation, mut fragments) = carrier(&level, keys.as_deref())?;
    if let Some(keys) = &keys {
        let numbers: Vec<i16> = keys.iter().filter_map(|key| Some(key.as_var()?.column)).collect();
        fragments = distinct(planning, &fragments, &numbers, &mut Set::default())?;
        if let Some(&share) = planning.having_shares.borrow().get(&root).filter(|&&share| share < 1.0) {
            fragments.iter_mut().for_each(|fragment| fragment.assumed.guess(share));
        }
    }
    for fragment in &mut fragments {
        let column =
            |expr: Expr| fragment.columns.get(expr.as_var().filter(|var| var.relation == relation)?.column);
        fragment.columns =
            query.outputs().filter_map(|(number, expr)| Some((number, column(expr)?))).collect();
        fragment.synopsis = None;
    }
    Some(fragments)
}

fn columns_of(root: Root) -> Vec<i16> {
    root.query().outputs().map(|output| output.0).collect()
}

/// The range table index of the one relation whose rows make up the output, and those of its rows that do.
fn carrier(level: &Level, keys: Option<&[Expr]>) -> Option<(usize, Vec<Fragment>)> {
    let varying = keys.into_iter().flatten().filter(|key| !matches!(key.shape(), Shape::Constant(_)));
    let vars: Vec<_> = varying.map(|key| key.as_var()).collect::<Option<_>>()?;
    if let ([rel], 1) = (&level.numbering().rels[..], level.root.base_rels().count()) {
        return Some((rel.index(), level.relations.fragments[0].clone()));
    }
    let index = level.numbering().set_of(vars.iter().map(|var| var.relation))?.only()?;
    let (variant, own) =
        (level.whole_join(level.policy.effort)?.finish()?, &level.relations.fragments[index][0]);
    let (graph, all) = (&variant.graph, variant.graph.all());
    variant.check(all).ok()?;
    if graph.inner_sides(all).contains(index) || !Rc::ptr_eq(graph.table(index), &own.relation.table) {
        return None;
    }
    let policy = Policy { effort: level.grouping_effort()?, ..level.policy.clone() };
    let mut reduced = own.reduced_to(surviving_rows(&policy, graph, index)?);
    reduced.assumed.is_provable &=
        variant.inputs.iter().all(|input| input.assumed.is_provable && input.relation.is_exact());
    Some((vars[0].relation, vec![reduced]))
}

/// Keeps one row for each combination of the numbered columns that is not in `taken`.
fn distinct(
    planning: &Planning,
    fragments: &[Fragment],
    numbers: &[i16],
    taken: &mut Set<u64>,
) -> Option<Vec<Fragment>> {
    let reduce = |fragment: &Fragment| {
        let ids: Vec<_> =
            numbers.iter().map(|&number| Some(fragment.columns.get(number)?.id)).collect::<Option<_>>()?;
        ids.first()?;
        let is_first = taken.is_empty();
        let mut reduced = fragment.reduced_to(first_row_of_each_group(&fragment.relation, &ids, taken)?);
        if fragment.relation.table.is_whole() || reduced.relation.filter.passing_rows() == 0 {
            return Some(reduced);
        }
        // A sampled row's weight counts rows, not groups, so the total is fitted to the number of groups.
        let graph = JoinGraph::of_scan(fragment.relation.clone());
        let attributes: Vec<_> = ids.iter().map(|&column| Attribute { relation: 0, column }).collect();
        let groups =
            Counter::new(&planning.policy, &graph, Vec::new()).groups(graph.all(), &attributes)?.rows;
        let own_groups = match is_first {
            true => reduced.relation.filter.passing_rows(),
            false => first_row_of_each_group(&fragment.relation, &ids, &mut Set::default())?.count(),
        } as f64;
        let new_groups = groups * reduced.relation.filter.passing_rows() as f64 / own_groups;
        reduced.assumed.unevaluated *= new_groups / reduced.relation.passing_weight();
        Some(reduced.with_growth(1.0))
    };
    fragments.iter().map(reduce).collect()
}

/// The fragments of a set operation's result. `root` is the level that holds its leaves.
pub fn combine(
    planning: &Planning,
    root: Root,
    operation: &SetOperation,
    as_set: bool,
) -> Option<Vec<Fragment>> {
    let (operator, is_all, sides) = match operation {
        SetOperation::Leaf(index) => {
            let subroot = root.rel(*index)?.subroot()?;
            return output(planning, subroot, false)
                .or_else(|| as_set.then(|| output(planning, subroot, true))?);
        }
        SetOperation::Combined { operator, is_all, sides } => (*operator, *is_all, sides),
    };
    let side = |side: &SetOperation| combine(planning, root, side, as_set || !is_all);
    let (left, right, numbers) = (side(&sides[0])?, side(&sides[1])?, columns_of(root));
    let family = |fragment: &Fragment, number: i16| {
        fragment.columns.get(number).map(|column| column.value_type.family())
    };
    let is_comparable = numbers.iter().all(|&number| {
        left.iter().chain(&right).all(|fragment| family(fragment, number) == family(&left[0], number))
    });
    let mut taken = Set::default();
    let fragments = match (operator, is_all) {
        (SetOperator::Union, true) => [left, right].concat(),
        (_, true) => return None,
        _ if !is_comparable => return None,
        (SetOperator::Union, false) => distinct(planning, &[left, right].concat(), &numbers, &mut taken)?,
        // A row that a sample of the right side lacks may still be there.
        _ if !right
            .iter()
            .all(|fragment| fragment.relation.is_exact() && fragment.assumed.unevaluated == 1.0) =>
        {
            return None;
        }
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
    (fragments.len() <= MAX_FRAGMENTS).then_some(fragments)
}

pub fn restrict_by_membership(
    planning: &Planning,
    root: Root,
    expr: Expr,
    fragment: &Fragment,
) -> Option<Fragment> {
    let (shape, kind) = match expr.shape() {
        Shape::Not(negated) => (negated.shape(), JoinKind::Anti),
        shape => (shape, JoinKind::Semi),
    };
    let Shape::AnySubquery { test, plan } = shape else { return None };
    let Shape::Operator(operator) = test.shape() else { return None };
    if !operator.right.is_parameter() {
        return None;
    }
    let own = fragment.columns.get(operator.left.as_var()?.column)?;
    let subroot = root.subplan_root(plan)?;
    let listed = output(planning, subroot, false).or_else(|| output(planning, subroot, true))?;
    let ([listed], Some(Strategy::Equal)) = (&listed[..], operator.strategy(&own.value_type)) else {
        return None;
    };
    let theirs = listed.columns.get(1).filter(|theirs| {
        theirs.value_type.family() == own.value_type.family() && listed.assumed.unevaluated == 1.0
    })?;

    let nulls = |fragment: &Fragment, id| {
        Some(
            CodeSet::null()
                .select(&*fragment.relation.table.column(id)?, fragment.relation.table.sampled_rows()),
        )
    };
    let mut fragment = fragment.clone();
    if kind == JoinKind::Anti && listed.relation.filter.passing_rows() > 0 {
        // NOT IN passes no NULL, and nothing at all if the list has one.
        let mut passing = nulls(&fragment, own.id)?.inverted();
        if !listed.relation.filter.to_bitmap().is_within(&nulls(listed, theirs.id)?.inverted()) {
            passing.subtract(&passing.clone());
        }
        let share = passing.count() as f64 / passing.len().max(1) as f64;
        fragment = fragment.restricted(Predicate::exact(passing, share));
    }
    let (left, right) = (RelationSet::single(0), RelationSet::single(1));
    let test =
        Test::Equal(Attribute { relation: 0, column: own.id }, Attribute { relation: 1, column: theirs.id });
    let join = SpecialJoin { kind, left, right, on: vec![Condition { relations: left | right, test }] };
    let relations = vec![fragment.relation.clone(), listed.relation.clone()];
    let graph = Rc::new(JoinGraph { relations, special_joins: vec![join], ..JoinGraph::default() });
    if fragment.relation.filter.passing_rows() == 0 {
        return Some(fragment);
    }
    if listed.relation.is_exact()
        && let Some(surviving) = surviving_rows(&planning.policy, &graph, 0)
    {
        return Some(Fragment { synopsis: fragment.synopsis.clone(), ..fragment.reduced_to(surviving) });
    }
    let joined = Counter::new(&planning.policy, &graph, Vec::new()).estimate(graph.all())?;
    fragment.assumed.unevaluated *= (joined.rows / fragment.relation.passing_weight()).min(1.0);
    Some(fragment)
}
