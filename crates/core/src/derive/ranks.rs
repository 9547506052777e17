//! The number of each row within its partition of a window.

use super::{Groups, Order, Rows};
use crate::heuristics::derived::RANK_ENDS;

impl Groups<'_> {
    /// The rows again, and the rank of each. A sample seldom has a partition's first rows, so some of its own are
    /// repeated to stand for them: a filter on the rank then keeps what it should of every partition.
    pub fn ranked(&self, order: Option<Order>) -> (Rows, Vec<f64>) {
        let (mut rows, mut weights, mut ranks) = (Vec::new(), Vec::new(), Vec::new());
        for (members, &weight) in self.members.iter().zip(&self.weights) {
            let members = self.sorted(members, order);
            let size = members.iter().map(|&row| self.rows.weights[row as usize]).sum::<f64>() / weight;
            let (size, mut reached) = (size.round().max(1.0), 0.0);
            let mut add = |row: u32, end: f64| {
                if end > reached {
                    rows.push(row);
                    weights.push(weight * (end - reached));
                    ranks.push(end.ceil());
                    reached = end;
                }
            };
            let mut first = 0.0;
            if size > members.len() as f64 {
                (RANK_ENDS.iter().zip(members.iter().cycle()))
                    .for_each(|(end, &row)| add(row, end.min(size)));
                first = RANK_ENDS[RANK_ENDS.len() - 1].min(size);
            }
            for (place, &row) in (1..).zip(&members) {
                add(row, first + (size - first) * f64::from(place) / members.len() as f64);
            }
        }
        let is_exact = self.rows.is_exact && weights.iter().all(|&weight| weight == 1.0);
        (Rows { is_exact, ..self.rows.at(&rows, weights) }, ranks)
    }
}
