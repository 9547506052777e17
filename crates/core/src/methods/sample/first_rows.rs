//! The tuples that a batch starts from.

use crate::graph::Relation;

/// The first passing rows of a relation, weighted to stand for all of them.
pub struct FirstRows {
    pub rows: Vec<u32>,
    pub weights: Vec<f64>,
    /// Whether more rows pass.
    pub is_cut_short: bool,
}

impl FirstRows {
    pub fn new(relation: &Relation, tuples: usize) -> Self {
        let (table, filter) = (&relation.table, &relation.filter);
        let evaluated = filter.evaluated_rows();
        let mut rows: Vec<u32> = Vec::with_capacity(filter.passing_rows().min(tuples + 1));
        match filter.passing() {
            Some(passing) => rows.extend(passing.ones().take(tuples + 1).map(|row| row as u32)),
            None => rows.extend(0..table.sampled_rows().min(tuples + 1) as u32),
        }
        let mut prefix = table.sampled_rows();
        let is_cut_short = rows.len() > tuples;
        if is_cut_short {
            prefix = rows.pop().map_or(prefix, |next| next as usize);
        }
        // Guessed rows know nothing of the join, so they serve only where no true one passed.
        if evaluated < prefix && rows.first().is_some_and(|&first| (first as usize) < evaluated) {
            prefix = evaluated;
            rows.retain(|&row| (row as usize) < evaluated);
        }
        let weight = table.order().prefix_weights(prefix);
        let mut weights: Vec<f64> = rows.iter().map(|&row| weight(row as usize)).collect();

        // The filter's total is known better than the prefix tells it, so the uncertain rows are fitted to it.
        let certain = weights.iter().filter(|&&weight| weight <= 1.0).count() as f64;
        let uncertain = weights.iter().sum::<f64>() - certain;
        if uncertain > 0.0 {
            let fit = ((relation.passing_weight() - certain) / uncertain).max(0.1);
            weights.iter_mut().for_each(|weight| *weight *= if *weight > 1.0 { fit } else { 1.0 });
        }
        Self { rows, weights, is_cut_short }
    }
}
