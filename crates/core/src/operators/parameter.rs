//! Parameters. One whose values are few and known becomes a constant. A comparison with any other is a join.

use super::draw::{Focus, draw};
use super::source::Source;
use super::{Estimation, Outcome, Request, WeightedRows};
use crate::auto::skew::splits_plans;
use crate::auto::{Counter, keys_of, surviving_rows};
use crate::estimate::Estimator;
use crate::filter::{CodeSet, Predicate};
use crate::graph::{Attribute, Condition, JoinGraph, JoinKind, SpecialJoin, Test};
use crate::heuristics::derived::MAX_KNOWN_VALUES;
use crate::tree::{Binding, Expr, Parameter, ParameterValue, Rights, Strategy};
use crate::tree::{Column, Scan, Var};
use crate::util::bitmap::Bitmap;
use crate::util::relation_set::RelationSet;
use crate::value::ColumnId;
use std::rc::Rc;

pub(super) fn bind_all(estimation: &Estimation, conditions: &[Expr], rights: Rights) -> Vec<Expr> {
    conditions.iter().map(|condition| bind(estimation, condition, rights)).collect()
}

pub(super) fn bind(estimation: &Estimation, expr: &Expr, rights: Rights) -> Expr {
    // Our lists have their values in any order, which is near enough unless it decides who sees what.
    let mut value_of = |parameter: &Parameter, is_ordered: bool| {
        (!is_ordered || rights == Rights::Role).then(|| value(estimation, parameter, rights))?
    };
    expr.bind(&mut value_of).unwrap_or_else(|| expr.clone())
}

impl Estimation {
    /// Whether no one plan can serve all values that a statement's parameter may give a column of the scan.
    pub fn is_skewed(&self, scan: &Scan, var: Var) -> Outcome<bool> {
        let source = Source::open(self, scan, Rights::Role, &[])?;
        let skewed =
            || splits_plans(&source.synopsis()?.table, Column::find(&source.sampled_columns(), var)?.id);
        skewed().ok_or(super::scan::NO_SYNOPSIS)
    }

    /// The expression with constants for the parameters whose values are known.
    pub fn bind(&self, expr: &Expr) -> Expr {
        bind(self, expr, Rights::Role)
    }
}

fn value(estimation: &Estimation, parameter: &Parameter, rights: Rights) -> Option<ParameterValue> {
    if parameter.binding == Binding::OuterRow {
        return None;
    }
    let drawn =
        draw(estimation, &parameter.source, &Request::new(vec![parameter.column], rights), Focus::Any)
            .ok()?;
    let (rows, column) = (&drawn.rows, drawn.columns.first()?);
    // An aggregate of a sample is as near as a value can be told.
    let is_one_value =
        rights == Rights::Role && parameter.binding == Binding::Value && rows.len() == 1 && !drawn.is_guessed;
    let is_known = (rows.is_exact || is_one_value) && rows.len() <= MAX_KNOWN_VALUES;
    is_known.then(|| ParameterValue {
        data_type: column.data_type.clone(),
        values: rows.columns[0].to_column(),
        rows: rows.len(),
    })
}

/// Applies the comparison of a column with a parameter that has not been bound.
pub(super) fn compare(
    estimation: &Estimation,
    rows: &WeightedRows,
    condition: &Expr,
) -> Option<WeightedRows> {
    let comparison = condition.as_comparison()?;
    let (left, right, strategy) = match comparison.left.as_parameter() {
        Some(_) => (&comparison.right, &comparison.left, comparison.strategy.commuted()),
        None => (&comparison.left, &comparison.right, comparison.strategy),
    };
    let (column, parameter) = (left.find_in(&rows.columns)?, right.as_parameter()?);
    let parts =
        estimation.rows(&parameter.source, &Request::new(vec![parameter.column], Rights::Role)).ok()?;
    let source = parts.iter().max_by(|a, b| a.rough_rows().total_cmp(&b.rough_rows()))?;
    let listed = source
        .column(parameter.column)
        .filter(|listed| listed.data_type.family() == column.data_type.family())?;
    let sides = [Attribute { relation: 0, column: column.id }, Attribute { relation: 1, column: listed.id }];
    let is_comparable = if strategy == Strategy::Equal {
        column.data_type.can_join()
    } else {
        column.data_type.kind().is_ordered()
    };
    // A sample that lacks the source's rows knows no more of their matches than the database does.
    if !is_comparable || source.relation.filter.passing_rows() == 0 && !source.relation.is_exact() {
        return None;
    }
    if comparison.is_list {
        let is_whole_list = strategy == Strategy::Equal
            && parts.len() == 1
            && (source.assumed.unevaluated == 1.0 || source.assumed.is_derived && !comparison.is_negated);
        return (is_whole_list && parameter.binding != Binding::OuterRow)
            .then(|| among(estimation, rows, source, sides, comparison.is_negated))?;
    }
    // The parameter is any one of the source's values, so a row passes as often as it joins one of them.
    let mut graph =
        JoinGraph { relations: vec![rows.relation.clone(), source.relation.clone()], ..JoinGraph::default() };
    match super::join_graph::test_of(sides[0], strategy, sides[1]) {
        Test::Equal(..) => graph.classes.push(sides.to_vec()),
        test => graph.conditions.push(Condition { relations: graph.all(), test }),
    }
    let pairs = count(estimation, &Rc::new(graph)).filter(|_| !comparison.is_negated)?;
    let mut rows = rows.clone();
    let all_pairs = rows.relation.passing_weight() * source.relation.passing_weight();
    rows.assumed.guess((pairs / all_pairs.max(1.0)).clamp(f64::EPSILON, 1.0));
    // Some values have far more rows than the mean one, but the mean is what a plan for all of them costs.
    (rows.assumed.is_guessed, rows.assumed.is_provable) = (parameter.binding == Binding::Value, false);
    Some(rows)
}

fn count(estimation: &Estimation, graph: &Rc<JoinGraph>) -> Option<f64> {
    Some(Counter::new(&estimation.policy, graph, None).estimate(graph.all())?.rows)
}

/// `IN`, or `NOT IN`, as a semi or an anti join.
fn among(
    estimation: &Estimation,
    rows: &WeightedRows,
    list: &WeightedRows,
    sides: [Attribute; 2],
    is_negated: bool,
) -> Option<WeightedRows> {
    let with_value = |rows: &WeightedRows, id: ColumnId| {
        Some(
            CodeSet::null()
                .select(&*rows.relation.table.column(id)?, rows.relation.table.sampled_rows())
                .inverted(),
        )
    };
    let mut rows = rows.clone();
    if is_negated && list.relation.filter.passing_rows() > 0 {
        // NOT IN passes no NULL, and nothing at all if the list has one.
        let has_null = !list.relation.filter.to_bitmap().is_within(&with_value(list, sides[1].column)?);
        let passing = if has_null {
            Bitmap::empty(rows.relation.table.sampled_rows())
        } else {
            with_value(&rows, sides[0].column)?
        };
        let selectivity = passing.count() as f64 / passing.len().max(1) as f64;
        rows = rows.restricted(Predicate::exact(passing, selectivity));
    }
    if rows.relation.filter.passing_rows() == 0 {
        return Some(rows);
    }
    let (left, right) = (RelationSet::single(0), RelationSet::single(1));
    let on = vec![Condition { relations: left | right, test: Test::Equal(sides[0], sides[1]) }];
    let join =
        SpecialJoin { kind: if is_negated { JoinKind::Anti } else { JoinKind::Semi }, left, right, on };
    let relations = vec![rows.relation.clone(), list.relation.clone()];
    let graph = Rc::new(JoinGraph { relations, special_joins: vec![join], ..JoinGraph::default() });
    if let Some(surviving) = (list.relation.is_exact() && list.assumed.unevaluated == 1.0)
        .then(|| surviving_rows(&estimation.policy, &graph, 0))
        .flatten()
    {
        return Some(rows.reduced_to(surviving));
    }
    rows.assumed.is_provable = false;
    // A sample without degrees cannot be searched, but its own values can be looked up.
    let matching = if list.assumed.is_derived && !is_negated {
        let pairs = JoinGraph {
            relations: graph.relations.clone(),
            classes: vec![sides.to_vec()],
            ..JoinGraph::default()
        };
        count(estimation, &Rc::new(pairs))?
            * list.assumed.unevaluated
            * keys_of(&list.relation, &[sides[1].column])?
            / list.relation.passing_weight().max(1.0)
    } else {
        count(estimation, &graph)?
    };
    rows.assumed.unevaluated *= (matching / rows.relation.passing_weight()).min(1.0);
    Some(rows)
}
