//! Joins a batch to one more relation.

use super::batch::{Batch, CERTAIN, gather, positions};
use super::draw::{Picks, Span, pick, pick_favouring};
use super::narrowed::Narrowed;
use super::plan::{Access, Join};
use super::run::Run;
use crate::synopsis::{DEGREE_CLASSES, KeyIndex, StandIns};
use crate::util::bitmap::Bitmap;
use crate::util::hash::Map;
use crate::util::relation_set::RelationSet;
use std::rc::Rc;

/// A filter may cost this many picks for each tuple that it leaves.
const MAX_OVERDRAW: f64 = 8.0;
/// With this many donors in a class, they and the pool each stand in for half of its missing rows.
const DONORS_WORTH_A_POOL: f64 = 48.0;

/// The rows that spans point into.
struct Entries<'a> {
    rows: &'a [u32],
    /// By row. Empty if every row weighs one.
    weights: &'a [f32],
    /// `None` if every entry passes.
    passing: Option<&'a Bitmap>,
    /// Whether each span's rows ascend.
    are_in_row_order: bool,
}

impl Run<'_> {
    pub fn join(&mut self, join: &Join, live: RelationSet, batch: Batch) -> Batch {
        let relation = &self.graph.relations[join.relation];
        let passing = relation.filter.passing().filter(|_| !relation.filter.passes_all());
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
                match &index.stand_ins {
                    None => {
                        self.note_sampling(join.relation, usize::MAX);
                        self.join_own_rows(join.relation, live, batch, index, &slots)
                    }
                    Some(stand_ins) => {
                        self.join_sampled(join, live, batch, (index, stand_ins), (&slots, match_rate))
                    }
                }
            }
        }
    }

    /// The relation's message along `index`, if building it costs no more than `affordable` rows.
    pub fn narrowed(&self, relation: usize, index: &KeyIndex, affordable: usize) -> Option<Rc<Narrowed>> {
        let filter = &self.graph.relations[relation].filter;
        let is_cheap = !filter.passes_all() && filter.passing_rows() <= affordable;
        Some(self.messages.narrowed(relation, index, filter.passing().filter(|_| is_cheap)?))
    }

    fn join_own_rows(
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
        let weights = index.stand_ins.as_ref().map_or(&[][..], StandIns::weight_of_row);
        let mut entries = Entries {
            rows: index.rows(),
            weights,
            passing: filter.passing().filter(|_| !filter.passes_all()),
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
        if let Some(stand_ins) =
            index.stand_ins.as_ref().filter(|_| filter.passes_all() && !live.contains(relation))
        {
            let masses = stand_ins.masses();
            return multiply(batch, live, slots.iter().map(|&slot| masses[slot as usize].own.into()));
        }
        if entries.passing.is_none() && weights.is_empty() && !live.contains(relation) {
            return multiply(batch, live, spans.iter().map(|span| span.len.into()));
        }
        self.extend(relation, live, &batch, &spans, entries)
    }

    /// A key's unsampled rows are taken to be like those of other keys of its degree: of the tuples'
    /// own keys where enough of them have rows, which keeps the correlation between the relations, and
    /// otherwise of the whole table.
    fn join_sampled(
        &mut self,
        join: &Join,
        live: RelationSet,
        mut batch: Batch,
        (index, stand_ins): (&KeyIndex, &StandIns),
        (slots, match_rate): (&[u32], f64),
    ) -> Batch {
        let filter = &self.graph.relations[join.relation].filter;
        let mut masses = gather(stand_ins.masses(), slots);
        for (mass, _) in masses.iter_mut().zip(slots).filter(|(_, slot)| **slot == index.unknown()) {
            mass.missing *= match_rate as f32;
        }
        if filter.passes_all() && !live.contains(join.relation) {
            self.note_sampling(join.relation, usize::MAX);
            return multiply(batch, live, masses.iter().map(|mass| mass.degree().into()));
        }

        let (mut missing, mut offered, mut squares) =
            ([0.0; DEGREE_CLASSES], [0.0; DEGREE_CLASSES], [0.0; DEGREE_CLASSES]);
        let odds = |mass: &crate::synopsis::KeyMass| {
            f64::from(mass.odds) + if join.takes_stand_ins { 0.0 } else { 0.01 }
        };
        for (mass, weight) in masses.iter().zip(&batch.weights) {
            let (class, offer) = (mass.class as usize, weight * f64::from(mass.own) * odds(mass));
            missing[class] += weight * f64::from(mass.missing);
            offered[class] += offer;
            squares[class] += offer * offer;
        }
        let donor_share: [f64; DEGREE_CLASSES] =
            std::array::from_fn(|class| match offered[class] * offered[class] / squares[class] {
                donors if donors.is_nan() => 0.0,
                _ if !join.takes_stand_ins => 1.0,
                donors => {
                    let passing = donors * filter.passing_rows() as f64 / index.slot_of_row().len() as f64;
                    passing / (passing + DONORS_WORTH_A_POOL)
                }
            });

        let mut pooled = None;
        if join.takes_stand_ins && missing.iter().any(|&mass| mass > 0.0) {
            let mut pool_rows: Vec<u32> = Vec::new();
            let pools: [Span; DEGREE_CLASSES] = std::array::from_fn(|class| {
                let pool = if missing[class] > 0.0 { stand_ins.pool(class) } else { &[] };
                let wanted = self.tuples.max(256) * index.slot_of_row().len() / filter.passing_rows().max(1);
                let (pool, start) = (&pool[..pool.len().min(wanted)], pool_rows.len());
                pool_rows.extend(pool.iter().filter(|&&row| filter.passes(row as usize)));
                let weight = (1.0 - donor_share[class]) / pool.len().max(1) as f64;
                Span { start: start as u32, len: (pool_rows.len() - start) as u32, weight }
            });
            let span = |(mass, weight): (&crate::synopsis::KeyMass, &f64)| {
                let pool = pools[mass.class as usize];
                let len = if mass.missing > 0.0 { pool.len } else { 0 };
                Span { len, weight: pool.weight * weight * f64::from(mass.missing), ..pool }
            };
            let spans: Vec<Span> = masses.iter().zip(&batch.weights).map(span).collect();
            pooled = Some(if live.contains(join.relation) {
                let was_limited = self.was_limited;
                let entries =
                    Entries { rows: &pool_rows, weights: &[], passing: None, are_in_row_order: false };
                let pooled = self.extend(join.relation, live, &batch, &spans, entries);
                self.was_limited = was_limited;
                pooled
            } else {
                let mut pooled = batch.clone();
                pooled.weights.iter_mut().zip(&spans).for_each(|(weight, span)| *weight = span.weight);
                multiply(pooled, live, spans.iter().map(|span| span.len.into()))
            });
        }

        for (mass, weight) in masses.iter().zip(&mut batch.weights).filter(|(mass, _)| mass.own > 0.0) {
            let class = mass.class as usize;
            if donor_share[class] > 0.0 {
                *weight *= 1.0 + odds(mass) * donor_share[class] * missing[class] / offered[class];
            }
        }
        let mut joined = self.join_own_rows(join.relation, live, batch, index, slots);
        self.note_sampling(join.relation, self.evidence);
        let (own_weight, own_tuples) = (joined.total_weight(), joined.len() as f64);
        if let Some(pooled) = pooled {
            joined.append(&pooled);
        }
        // Stand-ins assume independence, which is often off by a factor of two.
        let own_share = own_weight / joined.total_weight().max(f64::MIN_POSITIVE);
        self.synopsis_variance += 0.25 * (1.0 - own_share).powi(2) / (1.0 + own_tuples / 50.0);
        joined
    }

    /// Extends the tuples by some of their matches. If the new rows are not `live`, sums them instead.
    fn extend(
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

fn multiply(mut batch: Batch, live: RelationSet, factors: impl Iterator<Item = f64>) -> Batch {
    batch.weights.iter_mut().zip(factors).for_each(|(weight, factor)| *weight *= factor);
    batch.keep_only(live);
    batch.prune();
    batch
}

/// Kish's effective number of the sampled rows behind some tuples. A row that stands only for itself is
/// no guess, and one that many tuples share counts once.
fn effective_rows(rows: &[u32], tuple_weights: &[f64], row_weights: &[f32]) -> usize {
    let mut by_row: Map<u32, f64> = Map::default();
    rows.iter().zip(tuple_weights).for_each(|(&row, weight)| *by_row.entry(row).or_default() += weight);
    let (mut total, mut variance) = (0.0, 0.0);
    for (row, joined) in by_row {
        let weight = f64::from(row_weights[row as usize]);
        total += joined * weight;
        variance += joined * joined * weight * (weight - 1.0).max(0.0);
    }
    (total * total / variance) as usize
}
