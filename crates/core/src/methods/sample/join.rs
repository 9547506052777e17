//! Joins a batch to one more relation.

use super::batch::{Batch, CERTAIN, gather, positions};
use super::draw::{Picks, Span, pick, pick_favouring};
use super::narrowed::Narrowed;
use super::plan::{Access, Join, Probe};
use super::run::Run;
use crate::heuristics::counting::MAX_OVERDRAW;
use crate::synopsis::{KeyIndex, KeyMass, stretched};
use crate::util::bitmap::Bitmap;
use crate::util::hash::Map;
use crate::util::relation_set::RelationSet;
use std::ops::Range;
use std::rc::Rc;

/// The rows that spans point into.
pub struct Entries<'a> {
    pub row: &'a dyn Fn(u32) -> u32,
    /// By row. Empty if every row weighs one.
    pub weights: &'a [f32],
    /// By span, if the weights are to be fitted to each key's degree.
    pub masses: &'a [KeyMass],
    /// `None` if every entry passes.
    pub passing: Option<&'a Bitmap>,
    /// Whether each span's rows ascend.
    pub are_in_row_order: bool,
}

/// What an index has of each tuple's key.
pub struct Keys<'a> {
    pub index: &'a KeyIndex,
    pub probe: &'a Probe,
    pub slots: Vec<u32>,
    /// The entries of its sampled rows.
    pub ranges: Vec<Range<u32>>,
    /// Empty for a whole table.
    pub masses: Vec<KeyMass>,
}

impl Run<'_> {
    pub fn join(&mut self, join: &Join, live: RelationSet, mut batch: Batch) -> Batch {
        self.evidence = usize::MAX;
        let relation = &self.graph.relations[join.relation];
        let passing = relation.filter.passing_unless_all();
        match &join.access {
            Access::Scan => {
                let all = self.start(join.relation);
                let rows = all.rows(join.relation);
                let mut weights = vec![0.0; relation.table.sampled_rows()];
                let mean = all.total_weight() / all.len().max(1) as f64;
                rows.iter()
                    .zip(&all.weights)
                    .for_each(|(&row, &w)| weights[row as usize] = (w / mean) as f32);
                let spans = batch.weights.iter().map(|weight| Span {
                    start: 0,
                    len: all.len() as u32,
                    weight: weight * mean,
                });
                let entries = Entries {
                    row: &|entry| rows[entry as usize],
                    masses: &[],
                    weights: &weights,
                    passing: None,
                    are_in_row_order: false,
                };
                self.extend(join.relation, live, &batch, &spans.collect::<Vec<_>>(), entries)
            }
            Access::Range(probe) => {
                let span = |(tuple, &weight): (usize, &f64)| {
                    let range = probe.range(|relation| batch.rows(relation)[tuple]);
                    Span { start: range.start, len: range.len() as u32, weight }
                };
                let spans: Vec<Span> = batch.weights.iter().enumerate().map(span).collect();
                let entries = Entries {
                    row: &|entry| probe.index.rows()[entry as usize],
                    masses: &[],
                    weights: relation.table.order().weights(),
                    passing,
                    are_in_row_order: false,
                };
                let joined = self.extend(join.relation, live, &batch, &spans, entries);
                self.note_sampling(join.relation, self.evidence);
                joined
            }
            Access::Key(index, probe) => {
                let (slots, match_rate) = probe.slots(index, &batch);
                let ranges = index.ranges(&slots);
                let masses = index.imputation.as_ref().map(|all| all.masses_of(&slots, &ranges));
                let mut keys = Keys { index, probe, slots, ranges, masses: masses.unwrap_or_default() };
                let Some(imputation) = &index.imputation else {
                    self.note_sampling(join.relation, usize::MAX);
                    return self.join_own_rows(join.relation, live, batch, &keys);
                };
                self.settle_unknown_keys(&mut batch, &mut keys, match_rate);
                self.join_sampled(join, live, batch, imputation, keys)
            }
        }
    }

    /// The relation's message along `index`, if building it costs no more than `affordable` rows.
    pub fn narrowed(&self, relation: usize, index: &KeyIndex, affordable: usize) -> Option<Rc<Narrowed>> {
        let filter = &self.graph.relations[relation].filter;
        let is_cheap = !filter.passes_all() && filter.passing_rows() <= affordable;
        if is_cheap { Some(self.messages.narrowed(relation, index, filter.passing()?)) } else { None }
    }

    pub fn join_own_rows(&mut self, relation: usize, live: RelationSet, batch: Batch, keys: &Keys) -> Batch {
        let Keys { index, slots, ranges, masses, .. } = keys;
        let (filter, rows) = (&self.graph.relations[relation].filter, index.rows());
        let span =
            |(range, &weight): (&Range<u32>, _)| Span { start: range.start, len: range.len() as u32, weight };
        let mut spans: Vec<Span> = ranges.iter().zip(&batch.weights).map(span).collect();
        let weights = self.graph.table(relation).order().weights();
        let mut entries = Entries {
            row: &|entry| rows.at(entry),
            weights,
            masses,
            passing: filter.passing_unless_all(),
            are_in_row_order: true,
        };
        let candidates: usize = spans.iter().map(|span| span.len as usize).sum();
        let narrowed = self.narrowed(relation, index, candidates.min(self.tuples * 4) / 2);
        let narrowed_row;
        if let Some(narrowed) = &narrowed {
            spans
                .iter_mut()
                .zip(slots)
                .for_each(|(span, &slot)| (span.start, span.len) = narrowed.span(slot));
            narrowed_row = |entry: u32| narrowed.rows[entry as usize];
            (entries.row, entries.passing) = (&narrowed_row, None);
        }
        if entries.passing.is_none() && weights.is_empty() && !live.contains(relation) {
            return multiply(batch, live, spans.iter().map(|span| span.len.into()));
        }
        self.extend(relation, live, &batch, &spans, entries)
    }

    /// Extends the tuples by some of their matches. If the new rows are not `live`, sums them instead.
    pub fn extend(
        &mut self,
        relation: usize,
        live: RelationSet,
        batch: &Batch,
        spans: &[Span],
        entries: Entries,
    ) -> Batch {
        let filter = &self.graph.relations[relation].filter;
        let overdraw =
            entries.passing.map_or(1.0, |all| all.len() as f64 / filter.passing_rows().max(1) as f64);
        let budget = (self.tuples as f64 * (1.25 * overdraw).min(MAX_OVERDRAW)) as usize;
        let (important_rows, seed) = (self.graph.table(relation).order().important_rows(), self.next_seed());
        let Picks { mut parents, entries: picked, mut weights, were_drawn, drawn_weight } =
            if entries.are_in_row_order && live.contains(relation) && important_rows > 0 {
                pick_favouring(spans, entries.row, important_rows, budget, seed)
            } else {
                pick(spans, budget, seed)
            };
        let mut rows: Vec<u32> = picked.into_iter().map(entries.row).collect();
        let mut draws = gather(&batch.draws, &parents);
        if drawn_weight > 0.0 {
            self.was_limited = true;
            self.resolution = drawn_weight;
            self.draws.begin_round();
            for ((draw, &weight), was_drawn) in draws.iter_mut().zip(&weights).zip(were_drawn) {
                if *draw == CERTAIN && was_drawn {
                    *draw = self.draws.add(weight);
                }
            }
        }
        if let Some(passing) = entries.passing {
            let kept = positions(rows.iter().map(|&row| passing.get(row as usize)));
            (parents, rows) = (gather(&parents, &kept), gather(&rows, &kept));
            (weights, draws) = (gather(&weights, &kept), gather(&draws, &kept));
        }
        if !entries.weights.is_empty() {
            let mut row_weights = gather(entries.weights, &rows);
            for (weight, &parent) in
                row_weights.iter_mut().zip(&parents).filter(|_| !entries.masses.is_empty())
            {
                *weight = stretched(*weight, entries.masses[parent as usize].stretch);
            }
            self.evidence = effective_rows(&rows, &weights, &row_weights);
            self.draws.begin_round();
            for ((weight, draw), row_weight) in weights.iter_mut().zip(&mut draws).zip(row_weights) {
                *weight *= f64::from(row_weight);
                if *draw == CERTAIN && row_weight != 1.0 && live.contains(relation) {
                    *draw = self.draws.add(*weight);
                }
            }
        }
        if live.contains(relation) {
            let mut joined = batch.descend(&parents, live, weights, draws);
            joined.add_column(relation, rows);
            return joined;
        }
        // Sum neighbours that differ in nothing but the row that is dropped.
        let mut last = 0;
        for next in 1..parents.len() {
            let is_same = parents[next] == parents[last] && draws[next] == draws[last];
            let earlier = if is_same { weights[last] } else { 0.0 };
            last += usize::from(!is_same);
            (parents[last], draws[last], weights[last]) =
                (parents[next], draws[next], weights[next] + earlier);
        }
        weights.truncate(last + 1);
        draws.truncate(last + 1);
        batch.descend(&parents[..weights.len()], live, weights, draws)
    }
}

pub fn multiply(mut batch: Batch, live: RelationSet, factors: impl Iterator<Item = f64>) -> Batch {
    batch.weights.iter_mut().zip(factors).for_each(|(weight, factor)| *weight *= factor);
    batch.keep_only(live);
    batch.prune();
    batch
}

/// Kish's effective number of the sampled rows behind some tuples. A row that stands only for itself is
/// no guess, and one that many tuples share counts once.
fn effective_rows(rows: &[u32], tuple_weights: &[f64], row_weights: &[f32]) -> usize {
    let mut by_row: Map<u32, (f64, f64)> = Map::with_capacity_and_hasher(rows.len(), Default::default());
    for ((&row, joined), &weight) in rows.iter().zip(tuple_weights).zip(row_weights) {
        by_row.entry(row).or_insert((0.0, weight.into())).0 += joined;
    }
    let (mut total, mut variance) = (0.0, 0.0);
    for (joined, weight) in by_row.into_values() {
        total += joined * weight;
        variance += joined * joined * weight * (weight - 1.0).max(0.0);
    }
    (total * total / variance) as usize
}
