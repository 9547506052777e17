//! A weighted sample of a query level's output, made by putting tuples of its join through its other clauses.

mod aggregates;
mod sheet;
mod source;

pub use source::Freshness;

use super::level::Level;
use super::planning::Planning;
use crate::pg::catalog::relation::Column;
use crate::pg::nodes::clauses::Ranking;
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::query::Query;
use crate::pg::planner::Root;
use crate::planner::translate::fragment::Fragment;
use crate::planner::translate::made;
use cardest_core::derive::{Groups, Rows};
use cardest_core::heuristics::derived::{MAX_TUPLES, MOST_TUPLES};
use cardest_core::heuristics::sizes::MAX_SAMPLED_EXPRESSIONS;
use cardest_core::heuristics::tiers::GROUPING_TUPLES;
use cardest_core::heuristics::widening::ASSUMED_SHARE_ERROR;
use sheet::Sheet;

#[derive(Clone)]
pub struct Output {
    /// Numbered as in the select list. Those that could not be computed are left out.
    pub columns: Vec<Column>,
    pub rows: Rows,
    /// Whether a clause could not be followed, and has its effect from PostgreSQL.
    pub is_guessed: bool,
}

impl Output {
    pub fn to_fragment(&self) -> Option<Fragment> {
        let mut fragment = made::fragment(&self.columns, &self.rows)?;
        fragment.assumed.is_guessed = self.is_guessed;
        if !self.rows.is_exact {
            fragment.assumed.headroom = ASSUMED_SHARE_ERROR.powi(1 + i32::from(self.is_guessed));
        }
        Some(fragment)
    }
}

/// The tuples that a level's sample can afford.
pub fn tuples_of(level: &Level) -> Option<usize> {
    let most = level.policy.effort.scale(MOST_TUPLES).clamp(MOST_TUPLES / 4, MAX_TUPLES);
    Some(level.grouping_effort()?.scale(GROUPING_TUPLES).clamp(MOST_TUPLES / 4, most))
}

/// The `wanted` columns of the level's select list, from about so many tuples.
pub fn output(
    planning: &Planning,
    level: &Level,
    wanted: &[i16],
    tuples: usize,
    freshness: Freshness,
) -> Option<Output> {
    let (root, query) = (level.root, level.root.query());
    if query.hasTargetSRFs || !query.is_select() {
        return None;
    }
    let outputs: Vec<(i16, Expr)> = query.outputs().filter(|own| wanted.contains(&own.0)).collect();
    if outputs.len() > MAX_SAMPLED_EXPRESSIONS {
        return None;
    }
    let is_read = |expr: Expr| outputs.iter().any(|own| own.1.nodes().any(|node| node.equals(expr)));
    let ranked = (query.outputs().flat_map(|own| own.1.nodes()).filter(|_| query.hasWindowFuncs))
        .filter_map(|node| Some((node, query.ranking(node)?)))
        .find(|(call, ranking)| ranking.last_rank.is_some() || is_read(*call));
    let order = query.order_by().filter(|_| query.has_limit() || query.hasDistinctOn);

    let mut needed: Vec<Expr> = outputs.iter().map(|own| own.1).chain(query.having()).collect();
    needed.extend(keys_of(query).into_iter().flatten().chain(query.distinct_on().into_iter().flatten()));
    needed.extend(order.map(|order| order.column));
    if let Some((_, Ranking { partition_by, order, .. })) = &ranked {
        needed.extend(partition_by.iter().copied().chain(order.map(|order| order.column)));
    }
    let window_keys = ranked.as_ref().map(|own| own.1.partition_by.clone());
    let mut sheet = source::sheet(level, &needed, window_keys, tuples, freshness)?;

    // A sheet knows only the first key of an order, so it may choose other rows than the query does.
    let is_cut = |(offset, limit)| offset > 0.0 || limit < sheet.rows.total();
    let chooses_rows =
        query.hasDistinctOn || query.hasWindowFuncs || query.offset_and_limit().is_none_or(is_cut);
    if chooses_rows && freshness == Freshness::Present {
        return None;
    }
    let counted = planning.groups.borrow().get(&root).copied();
    if query.aggregates() {
        aggregates::group(
            &mut sheet,
            &keys_of(query),
            &needed,
            counted.filter(|_| query.distinct_on().is_none()),
        )?;
        query.having().for_each(|condition| sheet.retain(condition));
    }
    if let Some((call, ranking)) = ranked {
        sheet.rank(call, &ranking);
    }
    if let Some(keys) = query.distinct_on() {
        let order = order.and_then(|order| sheet.order(order));
        match sheet.places(&keys) {
            Some(keys) => sheet.rows = Groups::new(&sheet.rows, &keys, counted).first_rows(order),
            None => sheet.has_skipped_step = true,
        }
    }
    if query.has_limit() {
        let order = order.and_then(|order| sheet.order(order));
        match query.offset_and_limit() {
            Some((offset, limit)) => sheet.rows.limit(order, offset, limit),
            None => sheet.has_skipped_step = true,
        }
    }
    if sheet.has_skipped_step {
        sheet.rows.fit(root.final_rows()?.min(sheet.rows.total()));
    }
    Some(sheet.into_output(&outputs))
}

/// The values of `expr` in the level's join, as column 1.
pub fn of_join(level: &Level, expr: Expr, freshness: Freshness) -> Option<Output> {
    Some(source::sheet(level, &[expr], None, tuples_of(level)?, freshness)?.into_output(&[(1, expr)]))
}

/// The one row of a level that has only a select list.
pub fn of_constants(root: Root) -> Option<Output> {
    let (holds, rows) = (Vec::new(), Rows::exact(Vec::new(), 1));
    let sheet = Sheet { root, holds, rows, is_guessed: false, has_skipped_step: false };
    root.is_bare_select().then(|| sheet.into_output(&root.query().outputs().collect::<Vec<_>>()))
}

/// The groups of the level's join under each of several sets of keys, all together.
pub fn count_groups(level: &Level, sets: &[Vec<Expr>]) -> Option<f64> {
    let mut sheet = source::sheet(level, &sets.concat(), None, tuples_of(level)?, Freshness::Any)?;
    aggregates::group(&mut sheet, sets, &[], None)?;
    (!sheet.has_skipped_step).then(|| sheet.rows.total())
}

/// The keys of each grouping set, of which a plain GROUP BY has one.
fn keys_of(query: Query) -> Vec<Vec<Expr>> {
    query.grouping_sets().unwrap_or_else(|| vec![query.group_by().unwrap_or_default()])
}
