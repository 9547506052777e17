//! Orders a join's scans so that a walk has few choices at each step.

use super::query::{Scan, Variable};
use super::source::Fanout;
use crate::value::KeyColumns;

/// A scan's position in the list that was ordered, and its fan-out there.
pub type Step = (usize, Fanout);

/// From each first scan, goes on to the joined scan of least fan-out, and keeps the order whose fan-outs
/// have the least product. The variables in `bound` have values before the join starts.
pub fn order_by_fanout(scans: &[Scan], bound: &[Variable]) -> Vec<Step> {
    /// Trying every start is cubic in the scans, so a wide join tries only its smallest, up to this many steps.
    const MAX_STEPS: usize = 48;
    let cost =
        |order: &[Step]| order.iter().map(|step| step.1.rows.max(1.0) * step.1.penalty).product::<f64>();
    let mut starts: Vec<Step> =
        (0..scans.len()).map(|first| (first, lookup(&scans[first], bound).1)).collect();
    starts.sort_by(|a, b| cost(&[*a]).total_cmp(&cost(&[*b])));
    let orders = starts
        .into_iter()
        .take((MAX_STEPS / scans.len().max(1)).max(1))
        .map(|first| greedy_order(scans, first, bound.to_vec()));
    orders.min_by(|a, b| cost(a).total_cmp(&cost(b))).unwrap_or_default()
}

fn greedy_order(scans: &[Scan], first: Step, mut bound: Vec<Variable>) -> Vec<Step> {
    let mut order = Vec::with_capacity(scans.len());
    let mut left: Vec<usize> = (0..scans.len()).collect();
    let mut next = Some(first);
    while let Some(step) = next {
        order.push(step);
        left.retain(|&scan| scan != step.0);
        bound.extend(scans[step.0].columns.iter().map(|column| column.1));
        let choices = left.iter().map(|&scan| (scan, lookup(&scans[scan], &bound)));
        let rank = |(is_joined, fanout): (bool, Fanout)| (!is_joined, fanout.rows * fanout.penalty);
        next = choices
            .min_by(|a, b| rank(a.1).partial_cmp(&rank(b.1)).unwrap_or(std::cmp::Ordering::Equal))
            .map(|(scan, (_, fanout))| (scan, fanout));
    }
    order
}

/// Whether any column of the scan is bound, and the fan-out of those that are.
fn lookup(scan: &Scan, bound: &[Variable]) -> (bool, Fanout) {
    let key: KeyColumns =
        scan.columns.iter().filter(|column| bound.contains(&column.1)).map(|column| column.0).collect();
    (!key.is_empty(), scan.source.fanout(&key))
}
