//! Indexes the relations of a join so that its rows can be drawn one relation at a time.

use super::cycles::{Cycles, class_order};
use super::trie::{Trie, sorted_rows};
use super::workspace::{Array, Workspace, checked_range};
use cardest_core::graph::hypergraph::{ClassSet, Ear, Hypergraph};
use cardest_core::util::relation_set::RelationSet;
use std::rc::Rc;

/// The join keys of one relation's rows. A row with a NULL key joins nothing, and has no place here.
pub struct KeyedRows {
    pub rows: usize,
    /// A class, numbered below 64, and each row's key in it. Rows join if their keys in a class are equal.
    pub keys: Vec<(usize, Array<u32>)>,
}

impl KeyedRows {
    fn columns(&self, classes: &[usize]) -> Vec<&[u32]> {
        let column = |class: &usize| self.keys.iter().find(|key| key.0 == *class).map(|key| &*key.1);
        classes.iter().filter_map(column).collect()
    }
}

/// Picks a row of one relation, among those that match the rows picked before.
#[derive(Clone)]
pub struct Step {
    pub relation: usize,
    /// The classes of the trie's columns.
    pub key: Vec<usize>,
    pub trie: Rc<Trie>,
    /// Whether the earlier picks were weighted by their matches here. If not, rejection makes up for it.
    pub is_foreseen: bool,
}

/// Sums relations into their neighbours, from the leaves inward.
pub struct Planner<'a> {
    workspace: &'a dyn Workspace,
    inputs: &'a [KeyedRows],
    pub hypergraph: Hypergraph,
    pub remaining: RelationSet,
    /// By relation: for each row, the rows of the relations summed into it that it joins.
    weights: Vec<Array<f64>>,
    is_weighted: RelationSet,
}

impl<'a> Planner<'a> {
    pub fn new(workspace: &'a dyn Workspace, inputs: &'a [KeyedRows]) -> Self {
        let classes = inputs.iter().map(|input| input.keys.iter().map(|key| key.0).collect());
        Self {
            workspace,
            inputs,
            hypergraph: Hypergraph::new(classes.collect()),
            remaining: RelationSet::first(inputs.len()),
            weights: inputs.iter().map(|input| Array::from_fn(workspace, input.rows, |_| 1.0)).collect(),
            is_weighted: RelationSet::EMPTY,
        }
    }

    fn step(&self, relation: usize, key: &[usize], is_foreseen: bool) -> Step {
        let (input, weights) = (&self.inputs[relation], &self.weights[relation]);
        let columns = input.columns(key);
        let trie =
            Trie::new(self.workspace, &sorted_rows(self.workspace, input.rows, &columns), &columns, weights);
        Step { relation, key: key.to_vec(), trie: trie.into(), is_foreseen }
    }

    fn remove(&mut self, Ear { relation, key, parent }: Ear) -> Step {
        let step = self.step(relation, &key.iter().collect::<Vec<_>>(), parent.is_some());
        self.remaining = self.remaining.without(relation);
        self.weights[relation] = Array::new(self.workspace);
        if let Some(parent) = parent {
            let (columns, weights) = (self.inputs[parent].columns(&step.key), &mut *self.weights[parent]);
            for row in checked_range(self.workspace, weights.len()) {
                let matches = step.trie.find(columns.iter().map(|column| column[row]));
                weights[row] *= matches.map_or(0.0, |span| step.trie.weight(span));
            }
            self.is_weighted = self.is_weighted.with(parent);
        }
        step
    }

    /// Removes all but the cycles. The steps are in the order of drawing, which is that of removal reversed.
    pub fn remove_ears(&mut self) -> Vec<Step> {
        let mut steps = Vec::new();
        while let Some(ear) = self.hypergraph.ear(self.remaining) {
            steps.insert(0, self.remove(ear));
        }
        steps
    }

    /// Indexes the cycles for choosing their keys, with the steps that then pick their rows.
    pub fn index_cycles(&self) -> Option<(Cycles, Vec<Step>)> {
        let order = class_order(&self.hypergraph, self.remaining, None, |at| self.inputs[at].rows as f64);
        let mut steps = Vec::new();
        let cycles = Cycles::new(&self.hypergraph, self.remaining, &order, |relation, classes| {
            steps.push(self.step(relation, classes, true));
            steps.last().map(|step| step.trie.clone())
        })?;
        Some((cycles, steps))
    }

    /// Breaks the cycles by setting relations aside, to be looked up once a tree of the others is drawn.
    pub fn break_cycles(&mut self) -> Vec<Step> {
        let mut steps = Vec::new();
        loop {
            let shared = self.hypergraph.shared(self.remaining);
            let key = |relation: usize| -> ClassSet { self.hypergraph.classes(relation) & shared };
            // Even weights and wide keys make for few rejections.
            let merit = |&at: &usize| (!self.is_weighted.contains(at), key(at).len(), self.inputs[at].rows);
            let Some(relation) = self.remaining.iter().max_by_key(merit) else { return steps };
            steps.insert(0, self.remove(Ear { relation, key: key(relation), parent: None }));
            steps.splice(0..0, self.remove_ears());
        }
    }
}
