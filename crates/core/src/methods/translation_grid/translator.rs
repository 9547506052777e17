//! Carries sketches through a join tree, from one key of each relation to another.

use crate::graph::{JoinGraph, Relation};
use crate::methods::cse::Cse;
use crate::sketch::{JoinTree, KeyRows, KeySample};
use crate::synopsis::KeyIndex;
use crate::util::hash::Map;
use std::rc::Rc;

/// The sampled rows that the mean over a whole relation is taken from.
const MEAN_ROWS: usize = 8192;

pub struct Translator<'a> {
    graph: &'a JoinGraph,
    tree: &'a JoinTree,
    /// For each junction.
    samples: &'a [Rc<KeySample>],
    scans: &'a mut Cse,
    /// By junction and member.
    translated: Map<(usize, usize), Rc<KeyRows>>,
}

impl<'a> Translator<'a> {
    pub fn new(
        graph: &'a JoinGraph,
        tree: &'a JoinTree,
        samples: &'a [Rc<KeySample>],
        scans: &'a mut Cse,
    ) -> Self {
        Self { graph, tree, samples, scans, translated: Map::default() }
    }

    /// The join of a junction's members, each with all that lies behind it, apart from `skipped`.
    pub fn join(&mut self, junction: usize, skipped: Option<usize>) -> Option<Rc<KeyRows>> {
        let members =
            (0..self.tree.junctions[junction].members.len()).filter(|&member| Some(member) != skipped);
        members.map(|member| self.translate(junction, member)).reduce(|all, next| all.product(&next).into())
    }

    /// The rows, by its key at `junction`, of a member joined to all that lies behind it.
    fn translate(&mut self, junction: usize, member: usize) -> Rc<KeyRows> {
        if let Some(known) = self.translated.get(&(junction, member)) {
            return known.clone();
        }
        let (tree, samples) = (self.tree, self.samples);
        let relation = tree.junctions[junction].members[member].relation;
        let others = tree.junctions_of(relation).filter(|other| other.0 != junction);
        let input = |(other, position): (usize, usize)| {
            let by_slot = samples[other].by_slot(position, &*self.join(other, Some(position))?);
            Some(Input { slot_of_row: samples[other].indexes[position].slot_of_row(), by_slot })
        };
        let grid = TranslationGrid {
            inputs: others.filter_map(input).collect(),
            relation: &self.graph.relations[relation],
            index: &samples[junction].indexes[member],
        };
        let selectivity = self.scans.scan(relation).rows / grid.relation.table.rows().max(1.0);
        let rows = Rc::new(
            samples[junction].count(member, |slots, is_heavy| grid.rows(slots, is_heavy, selectivity)),
        );
        self.translated.insert((junction, member), rows.clone());
        rows
    }
}

/// The rows that each of a relation's keys meets at another junction.
struct Input<'a> {
    slot_of_row: &'a [u32],
    by_slot: Vec<f64>,
}

/// A relation's sampled rows, which connect the keys of `index` to those of the inputs.
struct TranslationGrid<'a> {
    relation: &'a Relation,
    index: &'a KeyIndex,
    inputs: Vec<Input<'a>>,
}

impl TranslationGrid<'_> {
    fn fanout(&self, row: usize) -> f64 {
        self.inputs.iter().map(|input| input.by_slot[input.slot_of_row[row] as usize]).product()
    }

    /// The joined rows of each slot's key.
    fn rows(&self, slots: &[u32], is_heavy: bool, selectivity: f64) -> Vec<f64> {
        let Relation { table, filter } = self.relation;
        let sampled = |slot: u32| self.index.rows_of(slot).iter().map(|&row| row as usize);
        let passing = |slot: u32| sampled(slot).filter(|&row| filter.passes(row));
        let Some(imputation) = &self.index.imputation else {
            return slots.iter().map(|&slot| passing(slot).map(|row| self.fanout(row)).sum()).collect();
        };
        let (masses, order) = (imputation.masses(), table.order());
        let own_rows = |&slot: &u32| {
            let joined: f64 = passing(slot).map(|row| order.weight(row) * self.fanout(row)).sum();
            let weight: f64 = sampled(slot).map(|row| order.weight(row)).sum();
            f64::from(masses[slot as usize].own) * joined / weight.max(1.0)
        };
        let sampled_rows: Vec<f64> = slots.iter().map(own_rows).collect();
        // Rows that were not sampled join like those of their stratum, or failing that like any.
        let own_mass: f64 = slots.iter().map(|&slot| f64::from(masses[slot as usize].own)).sum();
        let any_rate = selectivity * self.mean_fanout();
        // The prior counts for as much as one sampled row.
        let prior_mass = table.rows() / table.sampled_rows().max(1) as f64;
        let rate = if is_heavy {
            (sampled_rows.iter().sum::<f64>() + prior_mass * any_rate) / (own_mass + prior_mass)
        } else {
            any_rate
        };
        slots
            .iter()
            .zip(sampled_rows)
            .map(|(&slot, sampled)| sampled + f64::from(masses[slot as usize].missing) * rate)
            .collect()
    }

    /// Over the rows that have a key and pass the filter, or over all with a key if none passes.
    fn mean_fanout(&self) -> f64 {
        if self.inputs.is_empty() {
            return 1.0;
        }
        let Relation { table, filter } = self.relation;
        let mean = |passing_rows: usize, passes: &dyn Fn(usize) -> bool| {
            let rows = table.sampled_rows().min(table.sampled_rows() * MEAN_ROWS / passing_rows.max(1));
            let (weight, slots) = (table.order().prefix_weights(rows), self.index.slot_of_row());
            let keyed = (0..rows).filter(|&row| passes(row) && slots[row] != self.index.absent());
            let (joined, all) = keyed
                .fold((0.0, 0.0), |sum, row| (sum.0 + weight(row) * self.fanout(row), sum.1 + weight(row)));
            (joined > 0.0).then(|| joined / all)
        };
        let passing = mean(filter.passing_rows(), &|row| filter.passes(row));
        passing.or_else(|| mean(table.sampled_rows(), &|_| true)).unwrap_or(0.0)
    }
}
