//! Where a query's matches lie along a scan that stops at a LIMIT.

use super::Pipeline;
use crate::estimate::{Effort, Method, Z_95};
use crate::graph::{Relation, SubJoin};
use crate::heuristics::plans::{CLUSTERED_FACTOR, ORDERED_ROWS, ORDERING_TUPLES, TELLING_MATCHES};
use crate::methods::sample::{FirstRows, Sample};
use crate::synopsis::Table;
use crate::util::cache::{Keyed, cached_count, keyed};
use crate::value::ColumnId;

#[derive(Clone, Copy, Hash)]
pub enum ScanOrder {
    /// That of a sequential scan.
    Stored,
    /// The column's kind is ordered. NULL counts as the greatest value.
    Column { id: ColumnId, is_descending: bool },
}

impl ScanOrder {
    /// A number for each sampled row, which grows along the scan.
    fn ranks(self, table: &Table) -> Option<impl Fn(u32) -> u32> {
        let column = match self {
            Self::Stored => None,
            Self::Column { id, is_descending } => {
                Some((table.column(id)?, if is_descending { u32::MAX } else { 0 }))
            }
        };
        Some(move |row: u32| match &column {
            Some((column, flip)) => column.codes().get(row as usize).wrapping_sub(1) ^ flip,
            None => table.order().stored_rows().at(row),
        })
    }
}

impl Pipeline {
    /// The fraction of `range` that a scan of `relation` must pass before the whole join has `limit` rows, beyond
    /// what an even spread of them gives. Without `order`, it is not known where they lie.
    pub fn delay(
        &mut self,
        relation: usize,
        order: Option<ScanOrder>,
        range: &Relation,
        limit: f64,
    ) -> Option<f64> {
        let (graph, all) = (self.graph().clone(), self.graph().all());
        let estimate = self.estimate(all).ok()?;
        // A scan that finds too few runs to its end, so a count that may be too high is taken at less.
        let cautious_rows = if !self.guesses(all).clauses.is_empty() {
            estimate.rows
        } else {
            (estimate.rows * estimate.low.max(1.0)).sqrt()
        };
        let by_count = (limit / cautious_rows).min(1.0) - (limit / estimate.rows).min(1.0);
        let is_in_graph =
            self.terms.only().is_some() && self.is_in_graph(relation) && self.policy.allows(Method::Sample);
        if !is_in_graph {
            return Some(by_count);
        }
        let by_position = order.and_then(|order| {
            let inputs = (
                SubJoin(&graph, all),
                relation,
                range,
                order,
                [self.policy.effort.0, limit, estimate.rows].map(keyed),
            );
            cached_count(inputs, |(SubJoin(graph, all), relation, range, order, [effort, limit, rows])| {
                let matches =
                    Sample::new(graph.clone(), Effort(effort.1)).rows_of(all, relation, ORDERING_TUPLES)?;
                // Each of the relation's rows may join many, or fail a restriction that could not be run.
                let rows_each = rows.1 / matches.iter().map(|row| row.1).sum::<f64>();
                Some(scanned_fraction(range, order, &matches, limit.1 / rows_each).unwrap_or(0.0))
            })
        });
        Some(by_count + by_position.unwrap_or(0.0))
    }
}

/// The fraction of `range` that comes before `limit` of the weighted `matches`, if they cluster toward its end.
/// Zero if they are spread evenly, as far as a sample can tell.
fn scanned_fraction(range: &Relation, order: ScanOrder, matches: &[(u32, f64)], limit: f64) -> Option<f64> {
    let rank = order.ranks(&range.table)?;
    let mut matches: Vec<(u32, f64)> = matches.iter().map(|&(row, weight)| (rank(row), weight)).collect();
    matches.sort_unstable_by_key(|row| row.0);
    let (all, mut found) = (matches.iter().map(|row| row.1).sum::<f64>(), 0.0);
    // One drawn row says little of where the rows lie that it stands for.
    let (_, last) = (1..).zip(&matches).find(|(count, row)| {
        found += row.1;
        found >= limit && (*count >= TELLING_MATCHES || found <= *count as f64)
    })?;
    let walked = FirstRows::new(range, ORDERING_TUPLES);
    let before = walked.rows.iter().zip(&walked.weights).filter(|row| rank(*row.0) < last.0).map(|row| row.1);
    let fraction = before.sum::<f64>() / walked.weights.iter().sum::<f64>();
    let even_fraction = found / all;
    Some(if fraction > CLUSTERED_FACTOR * even_fraction { fraction - even_fraction } else { 0.0 })
}

/// The fraction of the table that a scan passes for `limit` rows of one value of `key`, when the value is not known.
/// A few values whose rows come late can outweigh all others, so this is the upper end over the values.
pub fn scanned_fraction_for_any_key(
    relation: &Relation,
    key: ColumnId,
    order: ScanOrder,
    limit: f64,
) -> Option<f64> {
    cached_count((relation, key, order, keyed(limit)), |(relation, key, order, Keyed(_, limit))| {
        let table = &relation.table;
        let (rank, column) = (order.ranks(table)?, table.column(key)?);
        let mut everything: Vec<(u32, f64)> = {
            let all = FirstRows::new(&Relation::unfiltered(table.clone()), ORDERING_TUPLES);
            all.rows.iter().map(|&row| rank(row)).zip(all.weights).collect()
        };
        everything.sort_unstable_by_key(|row| row.0);
        (1..everything.len()).for_each(|position| everything[position].1 += everything[position - 1].1);
        let fraction_before = |first: u32| match everything.partition_point(|row| row.0 < first) {
            0 => 0.0,
            position => everything[position - 1].1 / everything[everything.len() - 1].1,
        };
        // For each value: its first rank, and its rows.
        let mut values = vec![(u32::MAX, 0.0); column.dictionary.omitted_code() as usize + 1];
        let passing = FirstRows::new(relation, ORDERED_ROWS);
        for (&row, weight) in passing.rows.iter().zip(&passing.weights) {
            let value = &mut values[column.codes().get(row as usize) as usize];
            *value = (value.0.min(rank(row)), value.1 + weight);
        }
        let seen = values[1..].iter().filter(|value| value.1 > 0.0);
        let fractions: Vec<f64> =
            seen.map(|&(first, rows)| (fraction_before(first) + limit / rows).min(1.0)).collect();
        let mean = fractions.iter().sum::<f64>() / fractions.len() as f64;
        let variance =
            fractions.iter().map(|fraction| (fraction - mean).powi(2)).sum::<f64>() / fractions.len() as f64;
        Some(mean + Z_95 * variance.sqrt()).filter(|fraction| fraction.is_finite())
    })
}
