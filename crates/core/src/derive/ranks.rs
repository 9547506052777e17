//! The number of each row within its partition of a window.

use super::{Groups, Order, Rows};
use crate::heuristics::derived::RANK_GROWTH;

/// How rows that are equal in the order are numbered.
#[derive(Clone, Copy, PartialEq)]
pub enum Ties {
    /// As by `row_number`, `rank` and `dense_rank`.
    Apart,
    WithGaps,
    Dense,
}

impl Groups<'_> {
    /// The rows up to the rank `last`, and the rank of each. A sample seldom has a partition's first rows, so some of
    /// those that it has are repeated to stand for them. A filter on the rank then keeps its part of every partition.
    pub fn ranked(&self, order: &[Order], ties: Ties, last: f64) -> (Rows, Vec<f64>) {
        let (mut rows, mut weights, mut ranks) = (Vec::new(), Vec::new(), Vec::new());
        let mut add = |row: u32, weight: f64, rank: f64| {
            if weight > 0.0 && rank <= last {
                rows.push(row);
                weights.push(weight);
                ranks.push(rank);
            }
        };
        for (members, &group_weight) in self.members.iter().zip(&self.weights) {
            let members = self.sorted(members, order);
            let size = members.iter().map(|&row| self.rows.weights[row as usize]).sum::<f64>() / group_weight;
            let (size, sampled) = (size.round().max(1.0), members.len() as f64);
            let is_tied =
                |pair: &[u32]| self.rows.sort_key(pair[0], order) == self.rows.sort_key(pair[1], order);
            // Unless most of the sampled rows tie, the first rank is not likely to hold many.
            let has_ties = ties != Ties::Apart
                && 2 * members.windows(2).filter(|pair| is_tied(pair)).count() > members.len();
            let mut reached = 0.0;
            let mut repeated = members.iter().cycle();
            while !has_ties && size > sampled && reached < size.min(last).min(RANK_GROWTH * size / sampled) {
                let end = (reached * RANK_GROWTH).floor().max(reached + 1.0).min(size).min(last);
                add(*repeated.next().expect("a group has a row"), group_weight * (end - reached), end);
                reached = end;
            }
            let (rows_each, mut rank) = ((size - reached) / sampled, reached);
            for (position, &row) in members.iter().enumerate() {
                let (start, is_new) = (
                    reached + rows_each * position as f64,
                    position == 0 || !is_tied(&members[position - 1..=position]),
                );
                rank = match ties {
                    Ties::WithGaps | Ties::Dense if !is_new => rank,
                    Ties::Dense if has_ties || size == sampled => rank + 1.0,
                    _ => start.floor() + 1.0,
                };
                let is_cut = ties == Ties::Apart || is_new && !has_ties && size > sampled;
                let cut = if is_cut { last - start } else { f64::INFINITY };
                add(row, group_weight * rows_each.min(cut), rank);
            }
        }
        let is_exact = self.rows.is_exact && weights.iter().all(|&weight| weight == 1.0);
        (Rows { is_exact, ..self.rows.at(&rows, weights) }, ranks)
    }
}
