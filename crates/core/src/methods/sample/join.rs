//! Joins a batch to one more relation.

use super::batch::{Batch, CERTAIN, gather, positions};
use super::draw::{Picks, Span, pick, pick_favouring};
use super::narrowed::Narrowed;
use super::plan::{Access, Join};
use super::run::Run;
use crate::heuristics::counting::MAX_OVERDRAW;
use crate::synopsis::{Imputation, KeyIndex};
use crate::util::bitmap::Bitmap;
use crate::util::hash::Map;
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

/// The rows that spans point into.
pub struct Entries<'a> {
    pub rows: &'a [u32],
    /// By row. Empty if every row weighs one.
    pub weights: &'a [f32],
    /// `None` if every entry passes.
    pub passing: Option<&'a Bitmap>,
    /// Whether each span's rows ascend.
    pub are_in_row_order: bool,
}

impl Run<'_> {
    pub fn join(&mut self, join: &Join, live: RelationSet, mut batch: Batch) -> Batch {
        self.evidence = usize::MAX;
        let relation = &self.graph.relations[join.relation];
        let passing = relation.filter.passing_unless_all();
        match &join.access {
            Access::Scan => {
                let all = self.start(join.relation);
                let mut weights = vec![0.0; relation.table.sampled_rows()];
                let mean = all.total_weight() / all.len().max(1) as f64;
                all.rows(join.relation)
                    .iter()
                    .zip(&all.weights)
                    .for_each(|(&row, &w)| weights[row as usize] = (w / mean) as f32);
                let spans = batch.weights.iter().map(|weight| Span {
                    start: 0,
                    len: all.len() as u32,
                    weight: weight * mean,
                });
                let entries = Entries {
                    rows: all.rows(join.relation),
                    weights: &weights,
                    passing: None,
                    are_in_row_order: false,
                };
                self.extend(join.relation, live, &batch, &spans.collect::<Vec<_>>(), entries)
            }
            Access::Range(probe) => {
                let span = |(tuple, &weight): (usize, &f64)| {
                    let range = probe.range(|relation| batch.rows(relation)[tuple]);
                    Span { start: range.start as u32, len: range.len() as u32, weight }
                };
                let spans: Vec<Span> = batch.weights.iter().enumerate().map(span).collect();
                let entries = Entries {
                    rows: probe.index.rows(),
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
                match &index.imputation {
                    None => {
                        self.note_sampling(join.relation, usize::MAX);
                        self.join_own_rows(join.relation, live, batch, index, &slots)
                    }
                    Some(imputation) => {
                        let mut masses: Vec<_> =
                            slots.iter().copied().map(imputation.masses(index.starts())).collect();
                        self.settle_unknown_keys(&mut batch, &mut masses, &slots, (index, probe), match_rate);
                        self.join_sampled(
                            join,
                            live,
                            batch,
                            (index, imputation),
                            (&slots, masses),
                            probe.finds_itself(),
                        )
                    }
                }
            }
        }
    }

    /// The relation's message along `index`, if building it costs no more than `affordable` rows.
    pub fn narrowed(&self, relation: usize, index: &KeyIndex, affordable: usize) -> Option<Rc<Narrowed>> {
        let filter = &self.graph.relations[relation].filter;
        let is_cheap = !filter.passes_all() && filter.passing_rows() <= affordable;
        if is_cheap { Some(self.messages.narrowed(relation, index, filter.passing()?)) } else { None }
    }

    pub fn join_own_rows(
        &mut self,
        relation: usize,
        live: RelationSet,
        batch: Batch,
        index: &KeyIndex,
        slots: &[u32],
    ) -> Batch {
        let filter = &self.graph.relations[relation].filter;
        let starts = index.starts();
        let span = |(&slot, &weight): (&u32, &f64)| {
            let start = starts[slot as usize];
            Span { start, len: starts[slot as usize + 1] - start, weight }
        };
        let mut spans: Vec<Span> = slots.iter().zip(&batch.weights).map(span).collect();
        let weights = index.imputation.as_ref().map_or(&[][..], Imputation::weight_of_row);
        let mut entries = Entries {
            rows: index.rows(),
            weights,
            passing: filter.passing_unless_all(),
            are_in_row_order: true,
        };
        let candidates: usize = spans.iter().map(|span| span.len as usize).sum();
        let narrowed = self.narrowed(relation, index, candidates.min(self.tuples * 4) / 2);
        if let Some(narrowed) = &narrowed {
            spans
                .iter_mut()
                .zip(slots)
                .for_each(|(span, &slot)| (span.start, span.len) = narrowed.span(slot));
            (entries.rows, entries.passing) = (&narrowed.rows, None);
        }
        if let Some(imputation) = &index.imputation
            && filter.passes_all()
            && !live.contains(relation)
        {
            let mass = imputation.masses(starts);
            return multiply(batch, live, slots.iter().map(|&slot| mass(slot).own.into()));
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
                pick_favouring(spans, entries.rows, important_rows, budget, seed)
            } else {
                pick(spans, budget, seed)
            };
        let mut rows = gather(entries.rows, &picked);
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
            self.evidence = effective_rows(&rows, &weights, entries.weights);
            self.draws.begin_round();
            for ((weight, draw), &row) in weights.iter_mut().zip(&mut draws).zip(&rows) {
                *weight *= f64::from(entries.weights[row as usize]);
                if *draw == CERTAIN && entries.weights[row as usize] != 1.0 && live.contains(relation) {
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
    let mut by_row: Map<u32, f64> = Map::with_capacity_and_hasher(rows.len(), Default::default());
    rows.iter().zip(tuple_weights).for_each(|(&row, weight)| *by_row.entry(row).or_default() += weight);
    let (mut total, mut variance) = (0.0, 0.0);
    for (row, joined) in by_row {
        let weight = f64::from(row_weights[row as usize]);
        total += joined * weight;
        variance += joined * joined * weight * (weight - 1.0).max(0.0);
    }
    (total * total / variance) as usize
}
