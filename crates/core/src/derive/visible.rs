//! The sampled rows that a role may see, apart from all that its table's synopsis says of the others.
//!
//! Degrees, sketches, dictionaries and the order of a sample all count hidden rows. So the visible ones are copied
//! into a table of their own, in which a hidden value is as absent as any other.

use crate::graph::{JoinGraph, Relation};
use crate::synopsis::{KeyInfo, Table};
use crate::util::bitmap::Bitmap;
use crate::util::hash::evenly_spread;
use crate::value::{ColumnId, KeyColumns};

/// At most about `most` of the `visible` rows, and their weights. Which ones depends on nothing else.
pub fn choose(table: &Table, visible: &Bitmap, most: usize) -> (Vec<u32>, Vec<f64>) {
    let (order, mut rows) = (table.order(), visible.ones().map(|row| row as u32).collect::<Vec<_>>());
    rows.sort_unstable_by_key(|&row| order.stored_rows()[row as usize]);
    let share = (most as f64 / rows.len() as f64).min(1.0);
    let chosen = (0..).zip(rows).filter(|&(place, _)| evenly_spread(place) < share).map(|own| own.1);
    let (rows, total): (Vec<u32>, f64) =
        (chosen.collect(), visible.ones().map(|row| order.weight(row)).sum());
    let factor = total / rows.iter().map(|&row| order.weight(row as usize)).sum::<f64>();
    let weights = rows.iter().map(|&row| factor * order.weight(row as usize)).collect();
    (rows, weights)
}

/// The keys among `columns` of a whole table, with their values in the `visible` rows. A copy of only some of those
/// could not tell how many there are.
pub fn keys(table: &Table, visible: &Bitmap, columns: &[ColumnId]) -> Vec<KeyInfo> {
    let describe = |columns: &KeyColumns| {
        let index = table.key_index(columns)?;
        let (mut seen, mut rows) = (Bitmap::empty(index.keys()), 0);
        for slot in
            visible.ones().map(|row| index.slot_of_row()[row] as usize).filter(|&slot| slot < index.keys())
        {
            seen.set(slot, true);
            rows += 1;
        }
        Some(KeyInfo { columns: columns.clone(), rows, distinct: seen.count() as f64, max_degree: rows })
    };
    let keys = table.manifest.keys.iter().map(|key| &key.columns);
    keys.filter(|key| key.iter().all(|id| columns.contains(id))).filter_map(describe).collect()
}

/// For each relation, the sampled rows that take part in the graph's whole join. `None` unless that is an acyclic
/// equi-join, in which rows that pairwise have a partner all do.
pub fn joining_rows(graph: &JoinGraph) -> Option<Vec<Bitmap>> {
    let all = graph.all();
    if !graph.is_equi_join(all) || graph.is_cyclic(all) {
        return None;
    }
    let mut rows: Vec<Bitmap> = graph.relations.iter().map(|own| own.filter.to_bitmap()).collect();
    let mut pending = all;
    while let Some(source) = pending.iter().min_by_key(|&own| rows[own].count()) {
        pending = pending.without(source);
        for target in all.without(source).iter() {
            let (from, to) = graph.shared_key(source, target);
            let before = rows[target].count();
            if !from.is_empty() {
                let partners =
                    partners((&graph.relations[source], &from), &rows[source], (graph.table(target), &to))?;
                rows[target].intersect(&partners);
            } else if rows[source].count() == 0 {
                rows[target] = Bitmap::empty(rows[target].len());
            }
            if rows[target].count() < before {
                pending = pending.with(target);
            }
        }
    }
    Some(rows)
}

/// The target's sampled rows that have the key of one of the source's `rows`.
fn partners(
    source: (&Relation, &[ColumnId]),
    rows: &Bitmap,
    target: (&Table, &[ColumnId]),
) -> Option<Bitmap> {
    let (from, to) = (source.0.table.key_index(source.1)?, target.0.key_index(target.1)?);
    let (link, mut slots) = (source.0.table.link(&from, &to)?, Bitmap::empty(to.keys() + 2));
    rows.ones().for_each(|row| slots.set(link.slots()[from.slot_of_row()[row] as usize] as usize, true));
    let mut partners = Bitmap::empty(target.0.sampled_rows());
    slots.ones().flat_map(|slot| to.rows_of(slot as u32)).for_each(|&row| partners.set(row as usize, true));
    Some(partners)
}
