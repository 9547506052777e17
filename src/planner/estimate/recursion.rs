//! Walks a recursive CTE: each step's sample is the work table of the next.

use super::derived::{self, Freshness, Output};
use super::level::Level;
use super::planning::Planning;
use crate::pg::nodes::query::SetOperation;
use crate::pg::planner::Root;
use crate::pg::values::numeric;
use crate::planner::translate::fragment::Fragment;
use cardest_core::derive::Rows;
use cardest_core::heuristics::derived::{RECURSION_STEPS, RECURSION_TUPLES};
use cardest_core::heuristics::widening::ASSUMED_SHARE_ERROR;

/// What is known of the CTE whose level it is filed under.
#[derive(Clone)]
pub enum Recursion {
    /// The work table of the step that is being taken.
    Walking(Fragment),
    /// All its rows, and the steps that made them.
    Walked(Fragment, usize),
    Unknown,
}

/// The rows of a recursive CTE whose terms are planned.
pub fn output(planning: &Planning, cte: Root) -> Option<Fragment> {
    planning.level(cte.rel(terms(cte)?[1])?.subroot()?).ok()?;
    match planning.recursions.borrow().get(&cte)? {
        Recursion::Walked(rows, _) => Some(rows.clone()),
        _ => None,
    }
}

/// The recursive term is planned once for all steps, so its work table is that of the mean step.
pub fn work_table(planning: &Planning, term: Root) -> Option<Fragment> {
    let cte = term.parent().filter(|cte| cte.hasRecursion)?;
    if !planning.recursions.borrow().contains_key(&cte) {
        let walked = planning.nested(|| walk(planning, cte, term));
        planning.recursions.borrow_mut().insert(cte, walked.unwrap_or(Recursion::Unknown));
    }
    match planning.recursions.borrow()[&cte].clone() {
        Recursion::Walking(rows) => Some(rows),
        Recursion::Walked(mut rows, steps) => {
            rows.assumed.unevaluated /= steps as f64;
            Some(rows)
        }
        Recursion::Unknown => None,
    }
}

/// The range table indexes of the first term and of the recursive one.
fn terms(cte: Root) -> Option<[usize; 2]> {
    let SetOperation::Combined { sides, .. } = cte.query().set_operation(1)? else { return None };
    [sides[0].leaves(), sides[1].leaves()].concat().try_into().ok()
}

fn walk(planning: &Planning, cte: Root, term: Root) -> Option<Recursion> {
    let start = cte.rel(terms(cte)?[0])?.subroot()?;
    let wanted: Vec<i16> = cte.query().outputs().map(|own| own.0).collect();
    let tuples = planning.policy.effort.scale(RECURSION_TUPLES).max(RECURSION_TUPLES);
    let step_of = |level: &Level| derived::output(planning, level, &wanted, tuples, Freshness::Any);
    let mut steps = vec![match start.is_bare_select() {
        true => derived::of_constants(start)?,
        false => step_of(&*planning.level(start).ok()?)?,
    }];
    // Where the data has cycles, or a guessed condition ends the recursion, the steps could grow for ever.
    let most_rows = term.base_rels().map(|rel| rel.tuples).fold(steps[0].rows.total(), f64::max);
    let mut has_ended = false;
    while !has_ended && steps.len() <= RECURSION_STEPS {
        let last = steps.last()?;
        planning.recursions.borrow_mut().insert(cte, Recursion::Walking(last.to_fragment()?));
        let level = Level::new(planning.context(term));
        let rows = level.estimate_of(level.whole_set()?).ok()?.rows;
        match step_of(&level) {
            Some(next) if next.rows.total() < 0.5 => has_ended = true,
            Some(next)
                if next.rows.total() + steps.iter().map(|own| own.rows.total()).sum::<f64>()
                    > 2.0 * most_rows =>
            {
                break;
            }
            Some(next) => steps.push(next),
            None if rows < 1.0 => has_ended = true,
            None => return None,
        }
    }
    let count = steps.len();
    let mut all = together(steps);
    if !has_ended {
        all.rows.fit(ASSUMED_SHARE_ERROR * all.rows.total());
        all.is_guessed = true;
    }
    Some(Recursion::Walked(all.to_fragment()?, count))
}

/// With the columns that every step has.
fn together(steps: Vec<Output>) -> Output {
    let mut columns = steps[0].columns.clone();
    let place_in = |step: &Output, column: &crate::pg::catalog::relation::Column| {
        step.columns.iter().position(|own| {
            own.number == column.number && own.value_type.family() == column.value_type.family()
        })
    };
    columns.retain(|column| steps.iter().all(|step| place_in(step, column).is_some()));
    let common = |step: &Output| Rows {
        columns: columns
            .iter()
            .filter_map(|column| Some(step.rows.columns[place_in(step, column)?].clone()))
            .collect(),
        ..step.rows.clone()
    };
    let rows = Rows::concat(steps.iter().map(common).collect(), numeric::position);
    Output { is_guessed: steps.iter().any(|step| step.is_guessed), columns, rows }
}
