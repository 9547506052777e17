//! Whether the rows that pass a filter have more partners than others, or fewer.
//!
//! This is the thesis's CtrFreq, the joined rows of the buckets that a filter selects. It depends on the
//! partners, so it is summed while planning, from their degrees and the keyed sample, which holds the
//! heavy keys.

use super::SketchedPredicate;
use crate::graph::Relation;
use crate::sketch::{ColumnSketch, KeySample};

/// Weighted sums over sampled rows.
#[derive(Clone, Copy, Default)]
struct Joined {
    rows: f64,
    rows_with_key: f64,
    partners: f64,
    /// The variance of `partners` that comes from sampling.
    variance: f64,
}

impl Joined {
    fn add(&mut self, weight: f64, fraction: f64, partners: Option<f64>) {
        self.rows += weight * fraction;
        if let Some(partners) = partners {
            self.rows_with_key += weight * fraction;
            self.partners += weight * fraction * partners;
            self.variance += weight * (weight - 1.0).max(0.0) * (fraction * partners).powi(2);
        }
    }

    fn multiplicity(self) -> f64 {
        self.partners / self.rows_with_key.max(f64::MIN_POSITIVE)
    }

    fn key_rate(self) -> f64 {
        self.rows_with_key / self.rows.max(f64::MIN_POSITIVE)
    }
}

/// The partners of a mean row that passes the filter of a junction's member, relative to those of any
/// row, and the variance of that ratio's logarithm. `narrowest` is a predicate of the filter.
pub fn partner_ratio(
    relation: &Relation,
    sample: &KeySample,
    member: usize,
    narrowest: Option<&SketchedPredicate>,
) -> Option<(f64, f64)> {
    let (partners, order) = (partners_by_slot(relation, sample, member)?, relation.table.order());
    let (mut passing, mut all, mut missed) = (Joined::default(), Joined::default(), Joined::default());
    let slots = sample.indexes[member].slot_of_row();
    for (row, (&slot, fraction)) in slots.iter().zip(row_fractions(relation)).enumerate() {
        let (weight, partners) = (order.weight(row), partners.get(slot as usize).copied());
        passing.add(weight, fraction, partners);
        all.add(weight, 1.0, partners);
        missed.add(weight - 1.0, 1.0, partners);
    }
    if all.partners == 0.0 {
        return Some((1.0, 0.0));
    }
    // One row like those that the sample missed is counted in, so that an empty selection is typical.
    let unseen = (missed.rows / slots.len() as f64).max(1e-6);
    let (all_key_rate, counted_key_rate) = narrowest.map_or((all.key_rate(), all.key_rate()), key_rates);
    let key_rate = match relation.filter.predicates() {
        [_] if narrowest.is_some() && !relation.table.is_whole() => counted_key_rate,
        _ => (passing.rows_with_key + unseen * counted_key_rate) / (passing.rows + unseen),
    };
    let typical = if missed.rows_with_key > 0.0 { missed } else { all };
    passing.add(unseen, 1.0, Some(typical.multiplicity()));
    let ratio = key_rate / all_key_rate.max(f64::MIN_POSITIVE) * passing.multiplicity() / all.multiplicity();
    let selected = (passing.partners / all.partners).min(1.0);
    Some((ratio, (1.0 - selected) * passing.variance / passing.partners.powi(2).max(f64::MIN_POSITIVE)))
}

/// The fraction of rows that have a key, from the counts of all rows: in the table, and under the predicate.
fn key_rates(predicate: &SketchedPredicate) -> (f64, f64) {
    let SketchedPredicate { sketch, keys, fractions } = predicate;
    let in_table = keys.bucket_rows().sum::<f64>() / sketch.histogram.rows().max(1.0);
    let rows = predicate.rows();
    (in_table, if rows > 0.0 { keys.select(fractions).rows.likely / rows } else { in_table })
}

/// For each key of a member, the product of the other members' degrees.
fn partners_by_slot(relation: &Relation, sample: &KeySample, member: usize) -> Option<Vec<f64>> {
    let index = &sample.indexes[member];
    let mut partners = vec![1.0; index.keys()];
    for (_, other) in sample.indexes.iter().enumerate().filter(|other| other.0 != member) {
        let link = relation.table.link(index, other);
        for (partners, slot) in partners.iter_mut().zip((0..).map(link.translator(index, other))) {
            *partners *=
                other.degree(slot) * if slot == other.unknown() { link.unknown_match_rate } else { 1.0 };
        }
    }
    Some(partners)
}

/// How far each sampled row speaks for the filter: by the fraction of its buckets that passes, so that a
/// row next to a narrow range counts too. A predicate without buckets goes by the row itself.
fn row_fractions(relation: &Relation) -> Vec<f64> {
    let Relation { table, filter } = relation;
    let mut row_fractions = vec![1.0; table.sampled_rows()];
    for predicate in filter.predicates() {
        let by_bucket = predicate.column.zip(predicate.values.as_ref()).and_then(|(column, values)| {
            let sketch = ColumnSketch::of(table, column)?;
            Some((sketch.row_buckets(table, column)?, sketch.histogram.fractions(values)))
        });
        for (row, fraction) in row_fractions.iter_mut().enumerate() {
            *fraction *= match &by_bucket {
                Some((buckets, fractions)) => fractions[usize::from(buckets[row])],
                None => f64::from(u8::from(predicate.passing.get(row))),
            };
        }
    }
    row_fractions
}
