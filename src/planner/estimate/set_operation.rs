//! UNION, INTERSECT and EXCEPT, each of which keeps some rows of its sides.

use super::planning::Planning;
use super::subquery::{distinct, output};
use crate::pg::nodes::query::{SetOperation, SetOperator};
use crate::pg::planner::Root;
use crate::planner::translate::fragment::{Fragment, MAX_FRAGMENTS};
use cardest_core::util::hash::Set;

pub fn columns_of(root: Root) -> Vec<i16> {
    root.query().outputs().map(|output| output.0).collect()
}

/// Where the sides cannot be compared, a share of the rows that could be in the result stands for it.
pub fn roughly(
    planning: &Planning,
    root: Root,
    operation: &SetOperation,
    wanted: &[i16],
) -> Option<Vec<Fragment>> {
    let (mut pending, mut fragments) = (vec![operation], Vec::new());
    while let Some(next) = pending.pop() {
        match next {
            SetOperation::Leaf(_) => fragments.extend(combine(planning, root, next, wanted, false)?),
            SetOperation::Combined { operator: SetOperator::Union, sides, .. } => pending.extend(&sides[..]),
            SetOperation::Combined { sides, .. } => pending.push(&sides[0]),
        }
    }
    let share = root.final_rows()? / fragments.iter().map(|own| own.rough_rows()).sum::<f64>();
    fragments.iter_mut().for_each(|own| own.assumed.guess(share.min(1.0)));
    (fragments.len() <= MAX_FRAGMENTS).then_some(fragments)
}

/// The fragments of a set operation's result. `root` is the level that holds its leaves.
pub fn combine(
    planning: &Planning,
    root: Root,
    operation: &SetOperation,
    wanted: &[i16],
    as_set: bool,
) -> Option<Vec<Fragment>> {
    let (operator, is_all, sides) = match operation {
        SetOperation::Leaf(index) => {
            let subroot = root.rel(*index)?.subroot()?;
            return output(planning, subroot, wanted, as_set);
        }
        SetOperation::Combined { operator, is_all, sides } => (*operator, *is_all, sides),
    };
    let numbers = columns_of(root);
    let side =
        |side| combine(planning, root, side, if is_all { wanted } else { &numbers }, as_set || !is_all);
    let (left, right) = (side(&sides[0])?, side(&sides[1])?);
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
