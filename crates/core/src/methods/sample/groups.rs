//! Counts distinct combinations of values, from the tuples of a join.

use super::batch::Batch;
use super::check::Operand;
use crate::estimate::{Estimate, Method};
use crate::graph::{Attribute, JoinGraph, Relation};
use crate::heuristics::tiers::MIN_GROUPING_TUPLES;
use crate::util::bitmap::Bitmap;
use crate::util::hash::{Map, Set, mix};
use crate::value::ColumnId;

/// What NULL and omitted values hash to. No value does.
const NO_VALUE: u64 = u64::MAX;

fn group_hashes(
    graph: &JoinGraph,
    attributes: &[Attribute],
    rows_of: impl Fn(usize) -> Vec<u32>,
) -> Option<Vec<u64>> {
    let mut hashes = Vec::new();
    for &attribute in attributes {
        let (operand, rows) = (Operand::<u64>::new(graph, attribute)?, rows_of(attribute.relation));
        let hash = (operand.codebook.column.omitted_rows == 0).then(|| operand.reader())?;
        hashes.resize(rows.len(), 0);
        hashes
            .iter_mut()
            .zip(rows)
            .for_each(|(group, row)| *group = mix(*group ^ hash(row).unwrap_or(NO_VALUE)));
    }
    Some(hashes)
}

pub fn count(graph: &JoinGraph, batch: &Batch, attributes: &[Attribute]) -> Option<Estimate> {
    let hashes = group_hashes(graph, attributes, |relation| batch.rows(relation).to_vec())?;
    // For each group: how many tuples it has, and the least weight among them.
    let mut groups: Map<u64, (u32, f32)> = Map::default();
    groups.reserve(hashes.len().min(MIN_GROUPING_TUPLES));
    for (hash, &weight) in hashes.into_iter().zip(&batch.weights) {
        let group = groups.entry(hash).or_insert((0, f32::INFINITY));
        *group = (group.0 + 1, group.1.min(weight as f32));
    }
    let seen = groups.len() as f64;
    // If each group seen once were a single row, `most_unseen` groups would have been missed.
    let (mut singles, mut doubles, mut most_unseen) = (0.0, 0.0, 0.0);
    for &(tuples, weight) in groups.values().filter(|group| group.1 > 1.0) {
        if tuples == 1 {
            singles += 1.0;
            most_unseen += f64::from(weight) - 1.0;
        }
        doubles += f64::from(tuples == 2);
    }
    if most_unseen == 0.0 {
        return (seen > 0.0).then(|| Estimate::exact(seen, Method::Sample));
    }
    let unseen = unseen_groups(singles, doubles, most_unseen);
    let (at_least, at_most) = limits(graph, attributes, batch.total_weight());
    let bounded = |groups: f64| groups.max(at_least).min(at_most).max(seen);
    let high = bounded(seen + (3.0 * unseen).min(most_unseen * 1.1));
    Some(Estimate {
        rows: bounded(seen + unseen),
        low: bounded(seen + unseen * 0.7),
        high,
        method: Method::Sample,
    })
}

/// Chao and Lin's estimator for sampling without replacement, from the groups seen once and twice. It is a lower
/// bound when groups are uneven.
pub fn unseen_groups(singles: f64, doubles: f64, most_unseen: f64) -> f64 {
    if most_unseen > 0.0 {
        singles * singles / (2.0 * doubles + singles * singles / most_unseen)
    } else {
        0.0
    }
}

/// What counts of all rows say about the groups. A keyed sample holds whole keys, so it hides how many
/// it lacks; but a key's fraction of the rows is about the least fraction of the keys that can hold them.
fn limits(graph: &JoinGraph, attributes: &[Attribute], tuples: f64) -> (f64, f64) {
    let (mut at_least, mut at_most) = (0.0f64, 1.0);
    for attribute in attributes {
        let table = graph.table(attribute.relation);
        let counted = table.manifest.key_number(&[attribute.column]).map(|key| &table.manifest.keys[key]);
        let listed = if table.is_whole() { table.column(attribute.column) } else { None };
        at_most *= match (listed, counted) {
            (Some(column), _) => f64::from(column.dictionary.len() + 1),
            (None, Some(key)) => key.distinct + 1.0,
            (None, None) => table.rows(),
        };
    }
    if let [first, ..] = attributes
        && attributes.iter().all(|attribute| attribute.relation == first.relation)
        && !graph.table(first.relation).is_whole()
    {
        let relation = &graph.relations[first.relation];
        let fraction = tuples.min(relation.passing_weight()) / relation.table.rows();
        let is_grouped = |column: &ColumnId| attributes.iter().any(|attribute| attribute.column == *column);
        let keys = relation.table.manifest.keys.iter().filter(|key| key.columns.iter().all(is_grouped));
        at_least = keys.map(|key| key.distinct * fraction).fold(0.0, f64::max);
    }
    (at_least, at_most)
}

/// One passing row for each combination of `columns` that is not in `taken`, which gains them. So a
/// relation that has been grouped, or made distinct, is again a filtered table.
pub fn first_row_of_each_group(
    relation: &Relation,
    columns: &[ColumnId],
    taken: &mut Set<u64>,
) -> Option<Bitmap> {
    let graph = JoinGraph { relations: vec![relation.clone()], ..JoinGraph::default() };
    let attributes: Vec<Attribute> =
        columns.iter().map(|&column| Attribute { relation: 0, column }).collect();
    let rows: Vec<u32> = relation.filter.to_bitmap().ones().map(|row| row as u32).collect();
    let mut first = Bitmap::empty(relation.table.sampled_rows());
    for (hash, &row) in group_hashes(&graph, &attributes, |_| rows.clone())?.into_iter().zip(&rows) {
        first.set(row as usize, taken.insert(hash));
    }
    Some(first)
}
