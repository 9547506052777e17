//! A recursive query: each step's sample is the work table of the next.

use super::draw::{Focus, draw};
use super::weighted::Drawn;
use super::{Estimation, Outcome, Parts, Request, barrier};
use crate::estimate::Reason;
use crate::heuristics::derived::{RECURSION_STEPS, RECURSION_TUPLES};
use crate::tree::{Node, Recursion, Rights, Tree};
use crate::util::cache::unique_key;
use crate::value::Kind;

const UNFOLLOWED: Reason = "a recursion that cannot be followed";

pub(super) fn work_table(estimation: &Estimation, id: usize) -> Outcome<Parts> {
    Ok(vec![estimation.work_tables.borrow().get(&id).and_then(|bound| bound.1.clone()).ok_or(UNFOLLOWED)?])
}

/// Tells the steps of a recursion apart for a node that reads its work table. It is zero for any other.
pub(super) fn step_read_by(estimation: &Estimation, node: &Node) -> usize {
    /// A work table is read by the recursive term itself, or by a subquery close below it.
    const MAX_DEPTH: usize = 12;
    fn find(node: &Node, depth: usize) -> Option<usize> {
        match node {
            Node::WorkTable(id) => Some(*id),
            Node::Recursion(_) => None,
            _ => node.inputs().into_iter().filter(|_| depth > 0).find_map(|input| find(input, depth - 1)),
        }
    }
    let work_tables = estimation.work_tables.borrow();
    let bound = (!work_tables.is_empty()).then(|| work_tables.get(&find(node, MAX_DEPTH)?));
    bound.flatten().map_or(0, |bound| bound.0)
}

/// Afterwards the work table is that of the mean step, since the recursive term is planned once for all.
pub(super) fn rows(
    estimation: &Estimation,
    tree: &Tree,
    recursion: &Recursion,
    request: &Request,
) -> Outcome<Parts> {
    if request.rights != Rights::Role {
        return Err(barrier::UNCLEAR_VIEW);
    }
    let tuples = estimation.policy.effort.scale(RECURSION_TUPLES).max(RECURSION_TUPLES);
    let for_all_columns = Request { tuples, ..Request::new(recursion.columns.clone(), Rights::Role) };
    if *request != for_all_columns {
        return estimation.rows(tree, &for_all_columns);
    }
    let followed = follow(estimation, recursion, request);
    let parts = followed.and_then(|(rows, steps)| Some((rows.into_parts().ok()?, steps)));
    let mut mean = parts.as_ref().map(|(parts, steps)| (parts[0].clone(), steps));
    mean.iter_mut().for_each(|(part, steps)| part.assumed.unevaluated /= *steps);
    estimation
        .work_tables
        .borrow_mut()
        .insert(recursion.id, (1 + unique_key() as usize, mean.map(|mean| mean.0)));
    parts.map(|found| found.0).ok_or(UNFOLLOWED)
}

/// All rows, and the steps that make them.
fn follow(estimation: &Estimation, recursion: &Recursion, request: &Request) -> Option<(Drawn, f64)> {
    // `Some(None)` tells that there are no rows.
    let rows_of = |tree: &Tree| {
        Some(Some(draw(estimation, tree, request, Focus::Any).ok()?).filter(|drawn| drawn.rows.total() > 0.5))
    };
    let step_after = |last: &Drawn| {
        let bound = last.clone().into_parts().ok()?.pop();
        estimation.work_tables.borrow_mut().insert(recursion.id, (1 + unique_key() as usize, bound));
        rows_of(&recursion.step)
    };
    let mut last = rows_of(&recursion.start)?.unwrap_or_default();
    // Where the data has cycles, or a guessed condition ends the recursion, the steps could grow for ever.
    let most_rows = 2.0 * recursion.table_rows.max(last.rows.total());
    let (mut rows, mut steps, mut all) = (last.rows.total(), 1.0, vec![last.clone()]);
    let (mut advance, mut stride, mut has_overshot, mut has_ended) =
        (None::<Vec<i64>>, 1, false, last.rows.is_empty());
    for _ in 0..RECURSION_STEPS {
        if has_ended {
            break;
        }
        let from =
            advance.as_ref().map_or_else(|| last.clone(), |advance| shifted(&last, advance, stride - 1));
        let Some(next) = step_after(&from)? else {
            (has_ended, has_overshot, stride) = (stride == 1, true, (stride / 2).max(1));
            continue;
        };
        let next_advance = advance_between(&from, &next);
        let is_steady = next_advance.is_some() && next_advance == advance;
        let mut skipped = next.clone();
        if stride > 1 {
            skipped.rows.fit(next.rows.total() * stride as f64);
        }
        if !is_steady && rows + skipped.rows.total() > most_rows.max(RECURSION_STEPS as f64) {
            break;
        }
        (rows, steps, last, advance) =
            (rows + skipped.rows.total(), steps + stride as f64, next, next_advance);
        all.push(skipped);
        // Steps that only move their numbers on, as a counter's do, are skipped in strides that find the end by bisection.
        stride = if !is_steady {
            1
        } else if has_overshot {
            (stride / 2).max(1)
        } else {
            2 * stride
        };
    }
    let mut all = Drawn::concat(all);
    if !has_ended && !has_overshot {
        // Its end lies somewhere between here and the size of its tables.
        all.rows.fit((2.0 * rows).max((rows * recursion.table_rows).sqrt()));
        all.is_guessed = true;
    }
    Some((all, steps))
}

/// By column: how far all its integers have moved, if `after` has as many rows as `before`, and some have.
fn advance_between(before: &Drawn, after: &Drawn) -> Option<Vec<i64>> {
    let of_column = |position: usize| {
        let [before, after] = [before, after].map(|drawn| &drawn.rows.columns[position]);
        if before.kind != Kind::Integer || after.kind != Kind::Integer {
            return Some(0);
        }
        let (before, after) = (&before.stored.values.integers, &after.stored.values.integers);
        let mut moves = before.iter().zip(after).map(|(before, after)| after.checked_sub(*before));
        let first = moves.next().unwrap_or(Some(0))?;
        (before.len() == after.len() && moves.all(|next| next == Some(first))).then_some(first)
    };
    let is_alike = before.rows.len() == after.rows.len() && before.columns.len() == after.columns.len();
    let advance: Vec<i64> =
        is_alike.then(|| (0..before.columns.len()).map(of_column).collect::<Option<_>>())??;
    advance.iter().any(|&moved| moved != 0).then_some(advance)
}

fn shifted(rows: &Drawn, advance: &[i64], steps: i64) -> Drawn {
    let mut rows = rows.clone();
    for (values, moved) in rows.rows.columns.iter_mut().zip(advance) {
        values
            .stored
            .values
            .integers
            .iter_mut()
            .for_each(|value| *value = value.saturating_add(moved.saturating_mul(steps)));
    }
    rows
}
