//! The sampled rows that a role may see, apart from all that its table's synopsis says of the others.
//!
//! Degrees, sketches, dictionaries and the order of a sample all count hidden rows. So the visible ones are copied
//! into a table of their own, in which a hidden value is as absent as any other.

use crate::graph::{Condition, JoinGraph, JoinKind, Relation, SpecialJoin, Test};
use crate::synopsis::{KeyInfo, Table};
use crate::util::bitmap::Bitmap;
use crate::util::hash::{Stage, evenly_spread_again};
use crate::value::{ColumnId, KeyColumns};

/// At most about `most` of the `visible` rows, and their weights. Which ones depends on nothing else.
pub fn choose(table: &Table, visible: &Bitmap, most: usize) -> (Vec<u32>, Vec<f64>) {
    let (order, mut rows) = (table.order(), visible.ones().map(|row| row as u32).collect::<Vec<_>>());
    rows.sort_unstable_by_key(|&row| order.stored_rows().at(row));
    let fraction = (most as f64 / rows.len() as f64).min(1.0);
    let chosen = (0..)
        .zip(rows)
        .filter(|&(position, _)| evenly_spread_again(Stage::Thinning, position) < fraction)
        .map(|entry| entry.1);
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
        for slot in visible
            .ones()
            .map(|row| index.slot_of_row().at(row as u32) as usize)
            .filter(|&slot| slot < index.keys())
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
/// equi-join, in which rows that pairwise have a partner all do, with left and anti joins of single relations.
pub fn joining_rows(graph: &JoinGraph) -> Option<Vec<Bitmap>> {
    let all = graph.all();
    if !graph.conditions.is_empty() || graph.is_cyclic(all) {
        return None;
    }
    let mut rows: Vec<Bitmap> = graph.relations.iter().map(|relation| relation.filter.to_bitmap()).collect();
    let outer_joins = graph.special_joins.iter().filter(|join| join.kind != JoinKind::Semi);
    let outer_joins: Vec<OuterJoin> =
        outer_joins.map(|join| OuterJoin::new(graph, join)).collect::<Option<_>>()?;
    for OuterJoin { left, right, .. } in outer_joins.iter().filter(|join| join.is_anti) {
        let matched =
            partners((&graph.relations[right.0], &right.1), &rows[right.0], (graph.table(left.0), &left.1))?;
        rows[left.0].subtract(&matched);
        rows[right.0] = Bitmap::empty(rows[right.0].len());
    }
    let inner = outer_joins.iter().fold(all, |inner, join| inner.without(join.right.0));
    let mut pending = inner;
    while let Some(source) = pending.iter().min_by_key(|&relation| rows[relation].count()) {
        pending = pending.without(source);
        for target in inner.without(source).iter() {
            let (from, to) = graph.shared_key(source, target);
            let before = rows[target].count();
            let partners =
                partners((&graph.relations[source], &from), &rows[source], (graph.table(target), &to))?;
            rows[target].intersect(&partners);
            if rows[target].count() < before {
                pending = pending.with(target);
            }
        }
    }
    for OuterJoin { left, right, .. } in &outer_joins {
        let matched =
            partners((&graph.relations[left.0], &left.1), &rows[left.0], (graph.table(right.0), &right.1))?;
        rows[right.0].intersect(&matched);
    }
    Some(rows)
}

/// A left or an anti join of two relations, each with its key.
struct OuterJoin {
    left: (usize, KeyColumns),
    right: (usize, KeyColumns),
    is_anti: bool,
}

impl OuterJoin {
    /// A sample of the right side would let through rows that an anti join hides.
    fn new(graph: &JoinGraph, join: &SpecialJoin) -> Option<Self> {
        let (left, right) =
            (join.left.only()?, join.right.only().filter(|&right| graph.table(right).is_whole())?);
        let columns = |condition: &Condition| match condition.test {
            Test::Equal(a, b) if a.relation == left => Some((a.column, b.column)),
            Test::Equal(a, b) => Some((b.column, a.column)),
            _ => None,
        };
        let (left_key, right_key): (KeyColumns, KeyColumns) =
            join.on.iter().map(columns).collect::<Option<_>>()?;
        let is_anti = join.kind == JoinKind::Anti;
        let is_plain =
            join.kind != JoinKind::Full && !(is_anti && graph.inner_sides(graph.all()).contains(left));
        is_plain.then_some(Self { left: (left, left_key), right: (right, right_key), is_anti })
    }
}

/// The target's sampled rows that have the key of one of the source's `rows`. Without a key, any row is a partner.
fn partners(
    source: (&Relation, &[ColumnId]),
    rows: &Bitmap,
    target: (&Table, &[ColumnId]),
) -> Option<Bitmap> {
    if source.1.is_empty() {
        return Some((if rows.count() > 0 { Bitmap::full } else { Bitmap::empty })(target.0.sampled_rows()));
    }
    let (from, to) = (source.0.table.key_index(source.1)?, target.0.key_index(target.1)?);
    let (translate, mut slots) =
        (crate::synopsis::Link::translator(&from, &to), Bitmap::empty(to.keys() + 2));
    rows.ones().for_each(|row| slots.set(translate(from.slot_of_row().at(row as u32)) as usize, true));
    let mut partners = Bitmap::empty(target.0.sampled_rows());
    slots.ones().flat_map(|slot| to.rows_of(slot as u32)).for_each(|row| partners.set(row as usize, true));
    Some(partners)
}
