//! The relations of a synopsis, weighted by the parts of the join that have been summed into them.

use super::trie::{Trie, sorted_rows};
use super::workspace::{Array, Heap};
use cardest_core::graph::JoinGraph;
use cardest_core::graph::hypergraph::{ClassSet, class_columns};
use cardest_core::synopsis::{KeyIndex, Link, Table, stretched};
use cardest_core::util::hash::{HASH_BITS, Map, mix};
use cardest_core::value::{ColumnId, KeyColumns};
use std::rc::Rc;

/// The most entries of messages and tries that are kept for a query's other sub-plans.
const MAX_KEPT_ENTRIES: usize = 1 << 21;

/// For each key, the rows of a part of the join that have it.
pub struct Message {
    /// Tells apart the messages of one query: equal names mean equal contents.
    pub name: u64,
    pub classes: ClassSet,
    pub index: Rc<KeyIndex>,
    /// By slot.
    pub rows: Vec<f64>,
}

impl Message {
    /// The fraction of its keys that have any rows.
    pub fn matched_fraction(&self) -> f64 {
        self.rows.iter().filter(|&&rows| rows > 0.0).count() as f64 / self.rows.len() as f64
    }
}

/// A message as one relation receives it.
#[derive(Clone)]
pub struct Inbound {
    pub message: Rc<Message>,
    /// Whether another relation counts the message's rows, and this one only drops the keys it lacks.
    pub only_filters: bool,
}

/// The 32 bits of a key's hash that a trie holds.
pub fn short_key(hash: u64) -> u32 {
    (hash >> (HASH_BITS - 32)) as u32
}

struct SortedKeys {
    columns: Vec<Vec<u32>>,
    /// The rows without a NULL key.
    order: Array<u32>,
}

pub struct Messages {
    graph: Rc<JoinGraph>,
    messages: Map<u64, Rc<Message>>,
    tries: Map<u64, Rc<Trie>>,
    kept_entries: usize,
}

impl Messages {
    pub fn new(graph: Rc<JoinGraph>) -> Self {
        Self { graph, messages: Map::default(), tries: Map::default(), kept_entries: 0 }
    }

    fn make_room(&mut self, entries: usize) {
        self.kept_entries += entries;
        if self.kept_entries > MAX_KEPT_ENTRIES {
            *self = Self { kept_entries: entries, ..Self::new(self.graph.clone()) };
        }
    }

    pub fn index(&self, relation: usize, classes: ClassSet) -> Option<Rc<KeyIndex>> {
        self.graph.table(relation).key_index(&class_columns(&self.graph, relation, classes))
    }

    /// For each sampled row, the rows of the join that it takes part in, going by `inbox`.
    fn joined_rows(&self, relation: usize, inbox: &[Inbound]) -> Option<Vec<f64>> {
        let table = self.graph.table(relation);
        let passing = self.graph.relations[relation].filter.to_bitmap();
        let mut rows = vec![0.0; table.sampled_rows()];
        passing.ones().for_each(|row| rows[row] = 1.0);
        for Inbound { message, only_filters } in inbox {
            let index = self.index(relation, message.classes)?;
            let link = Link::new(&index, &message.index);
            let matches = |slot: u32| match message.rows[slot as usize] {
                rows if *only_filters => f64::from(rows > 0.0),
                rows if slot == message.index.unknown() => rows * link.unknown_match_rate,
                rows => rows,
            };
            let by_slot: Vec<f64> =
                (0..=index.unknown()).map(Link::translator(&index, &message.index)).map(matches).collect();
            rows.iter_mut()
                .zip(index.slot_of_row().iter())
                .for_each(|(rows, slot)| *rows *= by_slot[slot as usize]);
        }
        Some(rows)
    }

    /// The same, with each sampled row standing for its fraction of the table.
    fn weighted_rows(&self, relation: usize, inbox: &[Inbound]) -> Option<Vec<f64>> {
        let mut rows = self.joined_rows(relation, inbox)?;
        let weights = self.graph.table(relation).order().weights();
        rows.iter_mut().zip(weights).for_each(|(rows, &weight)| *rows *= f64::from(weight));
        Some(rows)
    }

    pub fn total(&self, relation: usize, inbox: &[Inbound]) -> Option<f64> {
        Some(self.weighted_rows(relation, inbox)?.iter().sum())
    }

    /// The relative variance of `total` that comes of keeping only a sample of the table.
    pub fn sampling_variance(&self, relation: usize, inbox: &[Inbound]) -> Option<f64> {
        let weights = self.graph.table(relation).order().weights();
        if weights.is_empty() {
            return Some(0.0);
        }
        let rows = self.weighted_rows(relation, inbox)?;
        let spread =
            rows.iter().zip(weights).map(|(rows, &weight)| rows * rows * (1.0 - 1.0 / f64::from(weight)));
        Some(spread.sum::<f64>() / rows.iter().sum::<f64>().powi(2).max(f64::MIN_POSITIVE))
    }

    pub fn message(&mut self, relation: usize, classes: ClassSet, inbox: &[Inbound]) -> Option<Rc<Message>> {
        let name = name(relation, classes.iter(), inbox);
        if let Some(message) = self.messages.get(&name) {
            return Some(message.clone());
        }
        let (index, joined) = (self.index(relation, classes)?, self.joined_rows(relation, inbox)?);
        let mut rows = vec![0.0; index.keys() + 2];
        let slots = index.slot_of_row();
        match &index.imputation {
            None => slots.iter().zip(&joined).for_each(|(slot, joined)| rows[slot as usize] += joined),
            Some(imputation) => {
                let mean =
                    self.total(relation, inbox)? / self.graph.table(relation).order().total_weight().max(1.0);
                let (masses, weights) =
                    (imputation.masses(index.starts()), self.graph.table(relation).order().weights());
                for (slot, rows) in (0..).zip(&mut rows) {
                    let mass = masses(slot);
                    let of_row = |row: usize| joined[row] * f64::from(stretched(weights[row], mass.stretch));
                    let own: f64 = index.rows_of(slot).map(|row| of_row(row as usize)).sum();
                    *rows = own + mean * f64::from(mass.missing);
                }
            }
        }
        rows[index.absent() as usize] = 0.0;
        self.make_room(rows.len());
        Some(self.messages.entry(name).or_insert(Rc::new(Message { name, classes, index, rows })).clone())
    }

    pub fn trie(&mut self, relation: usize, classes: &[usize], inbox: &[Inbound]) -> Option<Rc<Trie>> {
        let name = name(relation, classes.iter().copied(), inbox);
        if let Some(trie) = self.tries.get(&name) {
            return Some(trie.clone());
        }
        let column = |&class: &usize| class_columns(&self.graph, relation, ClassSet::single(class));
        let sorted = sorted_keys(
            self.graph.table(relation),
            &classes.iter().flat_map(column).collect::<KeyColumns>(),
        )?;
        let keys: Vec<&[u32]> = sorted.columns.iter().map(Vec::as_slice).collect();
        let trie = Rc::new(Trie::new(&Heap, &sorted.order, &keys, &self.weighted_rows(relation, inbox)?));
        self.make_room(trie.entries());
        Some(self.tries.entry(name).or_insert(trie).clone())
    }
}

fn name(relation: usize, classes: impl Iterator<Item = usize>, inbox: &[Inbound]) -> u64 {
    let of_classes = classes.fold(mix(relation as u64), |name, class| mix(name ^ class as u64));
    inbox.iter().fold(of_classes, |name, inbound| {
        mix(mix(name) ^ inbound.message.name ^ u64::from(inbound.only_filters))
    })
}

/// Sorting is the costly part of a trie and does not depend on the query, so the table keeps it.
fn sorted_keys(table: &Table, columns: &[ColumnId]) -> Option<Rc<SortedKeys>> {
    table.cached(columns.iter().fold(0, |name, &column| mix(name ^ column as u64)), || {
        let hashes: Vec<_> =
            columns.iter().map(|&column| table.row_hashes(&[column])).collect::<Option<_>>()?;
        let shorten =
            |hashes: &Vec<Option<u64>>| hashes.iter().map(|hash| hash.map_or(0, short_key)).collect();
        let columns: Vec<Vec<u32>> = hashes.iter().map(shorten).collect();
        let all =
            sorted_rows(&Heap, table.sampled_rows(), &columns.iter().map(Vec::as_slice).collect::<Vec<_>>());
        let keyed =
            all.iter().copied().filter(|&row| hashes.iter().all(|hashes| hashes[row as usize].is_some()));
        let mut order = Array::new(&Heap);
        order.extend(&Heap, &keyed.collect::<Vec<u32>>());
        Some(SortedKeys { columns, order })
    })
}
