//! Unions, and the other operations on the rows of two inputs.

use super::aggregate::distinct_in_place;
use super::scan::NO_SYNOPSIS;
use super::{Estimation, Outcome, Parts, Request, UNSAMPLED, WeightedRows, partitions};
use crate::heuristics::sizes::{MAX_OPENED_PARTITIONS, MAX_PARTS};
use crate::tree::{Append, Intersection, Node, Rights, Tree};
use crate::util::hash::Set;
use std::rc::Rc;

/// Branches without an estimate are taken to be like the others while they are less than this of all.
const MAX_UNKNOWN_FRACTION: f64 = 0.5;

pub(super) fn rows(estimation: &Estimation, append: &Append, request: &Request) -> Outcome<Parts> {
    let mut branches: Vec<&Tree> = append.branches.iter().collect();
    let parent = append.parent.as_ref().filter(|_| request.rights == Rights::Role);
    let mut parts: Parts = parent
        .and_then(|parent| partitions::merged(estimation, parent, &mut branches, request))
        .into_iter()
        .collect();
    let (mut unknown_rows, mut reason) = (0.0, NO_SYNOPSIS);
    for (position, branch) in branches.into_iter().enumerate() {
        let rows = if position < MAX_OPENED_PARTITIONS {
            estimation.rows(branch, request)
        } else {
            Err("too many partitions")
        };
        if request.rights == Rights::Role {
            let total = rows.as_ref().map_err(|&reason| reason).and_then(|parts| estimation.total(parts));
            estimation.branches.borrow_mut().insert(Rc::as_ptr(branch), total);
        }
        match rows {
            Ok(rows) => parts.extend(rows),
            Err(why) if request.rights != Rights::Role => return Err(why),
            Err(why) => (unknown_rows, reason) = (unknown_rows + stock_rows(branch), why),
        }
    }
    if parts.iter().all(WeightedRows::is_certainly_empty) {
        parts.truncate(1);
    } else {
        parts.retain(|part| !part.is_certainly_empty());
    }
    let known_rows: f64 = parts.iter().map(|part| part.rough_rows()).sum();
    if parts.is_empty()
        || unknown_rows > (MAX_UNKNOWN_FRACTION * (known_rows + unknown_rows)).max(1.0)
        || unknown_rows.is_infinite()
    {
        return Err(reason);
    }
    if parts.len() > MAX_PARTS {
        return Err("too many children without a merged synopsis");
    }
    for part in &mut parts {
        part.assumed.growth *= 1.0 + unknown_rows / known_rows.max(1.0);
        part.assumed.is_provable &= unknown_rows == 0.0;
        part.source = None;
    }
    Ok(parts)
}

/// The rows that the database expects of a branch, if it is one table's.
fn stock_rows(branch: &Node) -> f64 {
    match (branch, &branch.inputs()[..]) {
        (Node::Scan(scan), _) => scan.stock_rows,
        (_, [only]) => stock_rows(only),
        _ => f64::INFINITY,
    }
}

pub(super) fn intersection(
    estimation: &Estimation,
    node: &Intersection,
    request: &Request,
) -> Outcome<Parts> {
    let request = request.of(node.columns.iter().copied());
    let (left, right) = (estimation.rows(&node.left, &request)?, estimation.rows(&node.right, &request)?);
    let distinct = |parts: &[WeightedRows], taken: &mut Set<u64>| {
        distinct_in_place(estimation, parts, &node.columns, taken).ok_or(UNSAMPLED)
    };
    let family = |part: &WeightedRows, var| part.column(var).map(|column| column.data_type.family());
    let is_comparable =
        node.columns.iter().all(|&var| right.iter().all(|part| family(part, var) == family(&left[0], var)));
    let mut taken = Set::default();
    // A row that a sample of the right side lacks may still be there. The database's own assumption must do then.
    if !is_comparable || !right.iter().all(|part| part.relation.is_exact() && part.assumed.unevaluated == 1.0)
    {
        let rows = |parts: &[WeightedRows]| parts.iter().map(|part| part.rough_rows()).sum::<f64>();
        let mut parts = distinct(&left, &mut taken)?;
        let fraction = if node.is_difference { 1.0 } else { (rows(&right) / rows(&parts).max(1.0)).min(1.0) };
        parts.iter_mut().for_each(|part| part.assumed.guess(fraction));
        return if request.rights == Rights::Role { Ok(parts) } else { Err(UNSAMPLED) };
    }
    distinct(&right, &mut taken)?;
    if !node.is_difference {
        let in_right = taken.clone();
        distinct(&left, &mut taken)?;
        taken = &taken - &in_right;
    }
    distinct(&left, &mut taken)
}
