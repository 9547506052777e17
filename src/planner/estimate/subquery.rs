//! The output of a subquery as filtered tables, so that joins to it can be counted like any other.
//!
//! Where its rows are some of one table's, it is traced to that table's own sample, which has degrees and is exact
//! for a whole table. Grouping then keeps one row of each group, and a join under a grouping only decides which
//! rows take part. Any other output gets a sample of its own, from `derived`.

use super::derived::{self, Freshness};
use super::level::Level;
use super::planning::Planning;
use super::recursion;
use super::set_operation::{self, combine};
use crate::pg::nodes::expr::{Expr, Shape, Strategy};
use crate::pg::planner::Root;
use crate::planner::translate::fragment::{Fragment, MAX_FRAGMENTS};
use cardest_core::auto::{Counter, Policy, surviving_rows};
use cardest_core::estimate::Estimator;
use cardest_core::filter::{CodeSet, Predicate};
use cardest_core::graph::{Attribute, Condition, JoinGraph, JoinKind, SpecialJoin, Test};
use cardest_core::heuristics::derived::TRACED_ROWS_PER_TUPLE;
use cardest_core::heuristics::sizes::MAX_GROUPING_KEYS;
use cardest_core::methods::sample::first_row_of_each_group;
use cardest_core::util::hash::Set;
use cardest_core::util::relation_set::RelationSet;
use std::rc::Rc;

/// The fragments of a planned query level's output, with at least its `wanted` columns where those can be told.
/// `as_set` says that the caller needs each distinct row only once.
pub fn output(planning: &Planning, root: Root, wanted: &[i16], as_set: bool) -> Option<Vec<Fragment>> {
    /// Each level of a chain adds its own predicates, and intersects all of them again.
    const MAX_PREDICATES: usize = 64;
    let mut key = (root, wanted.to_vec(), as_set);
    key.1.sort_unstable();
    key.1.dedup();
    if let Some(known) = planning.outputs.borrow().get(&key) {
        return known.clone();
    }
    let fragments = planning.nested(|| find_output(planning, root, wanted, as_set));
    let fragments = fragments
        .filter(|all| all.iter().all(|own| own.relation.filter.predicates().len() <= MAX_PREDICATES));
    planning.outputs.borrow_mut().insert(key, fragments.clone());
    fragments
}

fn find_output(planning: &Planning, root: Root, wanted: &[i16], as_set: bool) -> Option<Vec<Fragment>> {
    let query = root.query();
    if query.hasTargetSRFs || !query.is_select() {
        return None;
    }
    if root.hasRecursion {
        return Some(vec![recursion::output(planning, root)?]);
    }
    if !query.setOperations.is_null() {
        let operation = query.set_operation(MAX_FRAGMENTS)?;
        let combined =
            (!query.has_limit()).then(|| combine(planning, root, &operation, wanted, false)).flatten();
        return combined.or_else(|| set_operation::roughly(planning, root, &operation, wanted));
    }
    if root.is_bare_select() {
        return Some(vec![derived::of_constants(root)?.to_fragment()?]);
    }
    let level = planning.level(root).ok().filter(|level| !level.relations.has_hidden_rows)?;
    let tuples = derived::tuples_of(&level)?;
    let traced =
        || trace(planning, &level, false).or_else(|| as_set.then(|| trace(planning, &level, true))?);
    let sampled =
        || Some(vec![derived::output(planning, &level, wanted, tuples, Freshness::Any)?.to_fragment()?]);
    let is_plain = |(number, expr): (i16, Expr)| !wanted.contains(&number) || expr.as_var().is_some();
    // Tracing a grouping takes a pass over the passing rows.
    let rows = level.relations.fragments.iter().flatten().map(|own| own.relation.filter.passing_rows());
    let is_expensive = !query.keeps_rows()
        && level.policy.is_tiered()
        && rows.sum::<usize>() > TRACED_ROWS_PER_TUPLE * tuples;
    if is_expensive || !query.havingQual.is_null() || query.hasWindowFuncs || !query.outputs().all(is_plain) {
        return sampled().or_else(traced);
    }
    let has_all = |all: &Vec<Fragment>| {
        all.iter().all(|own| wanted.iter().all(|&number| own.columns.get(number).is_some()))
    };
    match traced() {
        Some(traced) if has_all(&traced) => Some(traced),
        partial => sampled().or(partial),
    }
}

fn trace(planning: &Planning, level: &Level, as_set: bool) -> Option<Vec<Fragment>> {
    let (root, query) = (level.root, level.root.query());
    if query.has_limit() {
        return None;
    }
    let keys = match (query.aggregates(), query.distinct_on()) {
        (true, None) if !as_set => Some(query.group_by()?),
        (true, _) => Some(query.group_by().filter(|keys| {
            keys.iter().all(|&key| query.outputs().any(|output| output.1.as_var() == key.as_var()))
        })?),
        (false, Some(keys)) => Some(keys),
        (false, None) => as_set.then(|| query.outputs().map(|output| output.1).collect()),
    };
    let (relation, mut fragments) = traced_relation(level, keys.as_deref())?;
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

/// The range table index of the one relation whose rows make up the output, and those of its rows that do.
fn traced_relation(level: &Level, keys: Option<&[Expr]>) -> Option<(usize, Vec<Fragment>)> {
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
pub fn distinct(
    planning: &Planning,
    fragments: &[Fragment],
    numbers: &[i16],
    taken: &mut Set<u64>,
) -> Option<Vec<Fragment>> {
    if numbers.len() > MAX_GROUPING_KEYS {
        return None;
    }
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
        let groups = Counter::new(&planning.policy, &graph, None).groups(graph.all(), &attributes)?.rows;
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
    let (operator, subroot) = match shape {
        Shape::AnySubquery { test, plan } => {
            let Shape::Operator(operator) = test.shape() else { return None };
            (operator, root.subplan_root(plan).filter(|_| operator.right.is_parameter())?)
        }
        Shape::Operator(operator) | Shape::Quantified { operator, is_any: true } => {
            (operator, root.source_of_parameter(operator.right.internal_parameter()?)?.0)
        }
        _ => return None,
    };
    let own = fragment.columns.get(operator.left.as_var()?.column)?;
    let listed = output(planning, subroot, &[1], true)?;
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
    // A sample that lacks the subquery's rows knows no more of their matches than PostgreSQL does.
    if listed.relation.filter.passing_rows() == 0 && !listed.relation.is_exact() {
        return None;
    }
    let joined = Counter::new(&planning.policy, &graph, None).estimate(graph.all())?;
    fragment.assumed.is_provable = false;
    fragment.assumed.unevaluated *= (joined.rows / fragment.relation.passing_weight()).min(1.0);
    Some(fragment)
}
