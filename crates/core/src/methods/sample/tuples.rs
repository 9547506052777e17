//! The tuples that a subquery's sample starts from.

use super::FirstRows;
use crate::graph::Relation;
use crate::heuristics::derived::{MAX_INDEXED_ROWS, ROWS_PER_GROUP};
use crate::synopsis::{NULL_CODE, stretched};
use crate::value::ColumnId;
use std::collections::BTreeMap;

#[derive(Clone, Copy, Hash)]
pub struct Order<C = usize> {
    pub column: C,
    pub is_descending: bool,
}

#[derive(Default)]
pub struct Tuples {
    /// By relation: the sampled row that each tuple has of it. Empty for one that was not asked for.
    pub rows: Vec<Vec<u32>>,
    pub weights: Vec<f64>,
    /// If the tuples make up whole groups, the groups that each one's stands for. Otherwise empty.
    pub group_weights: Vec<f64>,
    /// Whether they are all of the join. A weight then tells how often its tuple occurs.
    pub is_exact: bool,
}

impl Tuples {
    /// The groups of about the first `tuples` rows, each with its other rows, which an index on `key` finds.
    pub fn of_whole_groups(relation: &Relation, key: &[ColumnId], tuples: usize) -> Option<Self> {
        let table = &relation.table;
        let is_indexed = table.manifest.key_number(key).is_some() || table.sampled_rows() <= MAX_INDEXED_ROWS;
        if !(table.has_degrees(key) || table.is_whole() && is_indexed) {
            return None;
        }
        let (index, first) = (table.key_index(key)?, FirstRows::new(relation, tuples));
        let mut by_slot: BTreeMap<u32, f64> = BTreeMap::new();
        for (&row, weight) in first.rows.iter().zip(&first.weights) {
            *by_slot.entry(index.slot_of_row().at(row)).or_default() += weight;
        }

        let (masses, weights) =
            (index.imputation.as_ref().map(|all| all.masses(index.starts())), table.order().weights());
        let (mut found, mut rows) = (Self::default(), Vec::new());
        let most_each = (2 * tuples / by_slot.len().max(1)).clamp(2, ROWS_PER_GROUP);
        for (slot, first_weight) in by_slot {
            let (mut members, mut all, mut passing) = (Vec::new(), 0.0, 0.0);
            let stretch = masses.as_ref().map(|mass| mass(slot).stretch);
            for row in index.rows_of(slot) {
                let weight = stretch.map_or(1.0, |by| f64::from(stretched(weights[row as usize], by)));
                all += weight;
                if relation.filter.passes(row as usize) {
                    passing += weight;
                    members.push(row);
                }
            }
            let mut size = passing * index.degree(slot) / all;
            // NULL has no slot, and is one group.
            if slot == index.absent() {
                members =
                    first.rows.iter().copied().filter(|&row| index.slot_of_row().at(row) == slot).collect();
                size = first_weight;
            }
            let (kept, group_weight) = (members.len().min(most_each), first_weight / size);
            rows.extend((0..kept).map(|position| members[position * members.len() / kept]));
            found.weights.resize(rows.len(), group_weight * size / kept as f64);
            found.group_weights.resize(rows.len(), group_weight);
        }
        Some(Self { rows: vec![rows], ..found })
    }

    /// The first `tuples` passing rows in the order of a column, NULL apart.
    pub fn first_in_order(relation: &Relation, order: Order<ColumnId>, tuples: usize) -> Option<Self> {
        let (table, column) = (&relation.table, relation.table.column(order.column)?);
        let (codes, flip) = (column.codes(), if order.is_descending { u32::MAX } else { 0 });
        // The rows are cut back whenever they have doubled, so that one pass holds few.
        let (mut best, mut limit) = (Vec::<(u32, u32)>::new(), u32::MAX);
        for row in relation.filter.to_bitmap().ones() {
            let code = codes.get(row);
            if code != NULL_CODE && code ^ flip < limit {
                best.push((code ^ flip, row as u32));
                if best.len() > 2 * tuples {
                    limit = best.select_nth_unstable(tuples).1.0;
                    best.truncate(tuples);
                }
            }
        }
        best.sort_unstable();
        best.truncate(tuples);
        Some(Self {
            weights: best.iter().map(|entry| table.order().weight(entry.1 as usize)).collect(),
            rows: vec![best.into_iter().map(|entry| entry.1).collect()],
            group_weights: Vec::new(),
            is_exact: relation.is_exact(),
        })
    }
}
