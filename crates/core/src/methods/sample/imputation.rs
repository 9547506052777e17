//! Joins a batch to a table of which only a sample is here.

use super::batch::Batch;
use super::draw::Span;
use super::join::{Entries, Keys, multiply};
use super::plan::{Join, Probe};
use super::run::Run;
use crate::heuristics::counting::{DONORS_WORTH_A_POOL, NEARLY_EMPTY_FACTOR, POOL_ROWS};
use crate::heuristics::widening::{IMPUTATION_VARIANCE, REASSURING_TUPLES};
use crate::synopsis::{DEGREE_CLASSES, Imputation, KeyMass};
use crate::util::hash::Set;
use crate::util::relation_set::RelationSet;
use std::ops::Range;

impl Run<'_> {
    /// Decides the keys that the degrees are silent on, whose `masses` assume a match.
    pub fn settle_unknown_keys(&mut self, batch: &mut Batch, keys: &mut Keys, match_rate: f64) {
        let Keys { index, probe, .. } = *keys;
        if !keys.slots.contains(&index.unknown()) {
            return;
        }
        // Keys put together from several rows mostly match nothing, so the few that could be checked must
        // stand for the rest, and a larger batch checks more.
        let is_rare = matches!(probe, Probe::Hashed(_));
        let coverage = crate::util::hash::hash_fraction(index.known_below);
        let fit = if is_rare { 0.0 } else { self.fraction_of_usual_matches(batch, keys, match_rate) };
        for ((mass, &slot), weight) in keys.masses.iter_mut().zip(&keys.slots).zip(&mut batch.weights) {
            if slot == index.unknown() {
                mass.missing *= (match_rate * fit) as f32;
            } else if is_rare && slot < index.known_slots {
                *weight /= coverage;
            } else if is_rare && mass.degree() <= 1.0 {
                *weight = 0.0;
            }
        }
        if is_rare {
            self.was_limited = true;
            self.resolution /= coverage;
        }
    }

    /// The fraction of the usual matches that the tuples' unknown keys have. A hash decides which keys are counted, so
    /// the counted ones are a fair sample: if hardly any of those has a match, the join is nearly empty.
    fn fraction_of_usual_matches(&mut self, batch: &Batch, keys: &Keys, match_rate: f64) -> f64 {
        let Keys { index, probe: Probe::Linked { relation, index: source, .. }, slots, ranges, .. } = keys
        else {
            return 1.0;
        };
        // Only counted keys without a sampled row are compared, and NULL is not among them.
        let is_match = |&(&slot, range): &(&u32, &Range<u32>)| slot < index.known_slots && range.is_empty();
        let matched = slots.iter().zip(ranges).filter(is_match).count() as f64;
        let (rows, slot_of_row) = (batch.rows(*relation).iter().zip(slots), source.slot_of_row());
        let unmatched = rows.filter(|row| *row.1 == index.absent()).filter_map(|row| slot_of_row.get(*row.0));
        let unmatched = unmatched.filter(|&source_slot| source_slot < source.absent());
        if matched * NEARLY_EMPTY_FACTOR >= (matched + unmatched.clone().count() as f64) * match_rate {
            return 1.0;
        }
        let expected = (matched + unmatched.collect::<Set<u32>>().len() as f64) * match_rate;
        if (matched + 1.0) * NEARLY_EMPTY_FACTOR > expected {
            return 1.0;
        }
        self.synopsis_variance += 1.0 / (matched + 1.0);
        (matched + 0.5) / expected
    }

    /// A key's unsampled rows are taken to be like those of other keys of its degree: of the tuples'
    /// own keys where enough of them have rows, which keeps the correlation between the relations, and
    /// otherwise of the whole table.
    pub fn join_sampled(
        &mut self,
        join: &Join,
        live: RelationSet,
        mut batch: Batch,
        imputation: &Imputation,
        mut keys: Keys,
    ) -> Batch {
        let (index, finds_itself, masses) = (keys.index, keys.probe.finds_itself(), &mut keys.masses);
        let filter = &self.graph.relations[join.relation].filter;
        if filter.passes_all() && !live.contains(join.relation) {
            self.note_sampling(join.relation, usize::MAX);
            return multiply(batch, live, masses.iter().map(|mass| mass.degree().into()));
        }

        let imputes = join.imputes_rows && !self.unimputed.contains(join.relation);
        for (mass, range) in masses.iter_mut().zip(&keys.ranges) {
            // A tuple that would find nothing but its own row knows nothing of its key.
            if finds_itself && mass.degree() > 1.0 && range.len() == 1 {
                *mass = KeyMass { own: 0.0, missing: mass.degree(), ..*mass };
            } else if finds_itself {
                mass.odds = 1.0;
            }
        }
        let has_many =
            |class: usize| masses.iter().any(|mass| mass.class as usize == class && mass.own > 1.0);
        let (mut missing, mut offered, mut squares) =
            ([0.0; DEGREE_CLASSES], [0.0; DEGREE_CLASSES], [0.0; DEGREE_CLASSES]);
        let odds = |mass: &KeyMass| f64::from(mass.odds) + if imputes { 0.0 } else { 0.01 };
        for (mass, weight) in masses.iter().zip(&batch.weights) {
            let (class, offer) = (mass.class as usize, weight * f64::from(mass.own) * odds(mass));
            missing[class] += weight * f64::from(mass.missing);
            offered[class] += offer;
            squares[class] += offer * offer;
        }
        let from_batch: [f64; DEGREE_CLASSES] =
            std::array::from_fn(|class| match offered[class] * offered[class] / squares[class] {
                effective_keys if effective_keys.is_nan() => 0.0,
                _ if !imputes || finds_itself && has_many(class) => 1.0,
                effective_keys => {
                    let passing =
                        effective_keys * filter.passing_rows() as f64 / index.slot_of_row().len() as f64;
                    passing / (passing + DONORS_WORTH_A_POOL)
                }
            });

        let mut pooled = None;
        if imputes && missing.iter().any(|&mass| mass > 0.0) {
            let mut pool_rows: Vec<u32> = Vec::new();
            let pools: [Span; DEGREE_CLASSES] = std::array::from_fn(|class| {
                let pool = if missing[class] > 0.0 { imputation.pool(class) } else { &[] };
                let wanted =
                    self.tuples.max(POOL_ROWS) * index.slot_of_row().len() / filter.passing_rows().max(1);
                let (pool, start) = (&pool[..pool.len().min(wanted)], pool_rows.len());
                let passing = filter.passing();
                pool_rows.extend(
                    pool.iter().filter(|&&row| passing.is_none_or(|passing| passing.get(row as usize))),
                );
                let weight = (1.0 - from_batch[class]) / pool.len().max(1) as f64;
                Span { start: start as u32, len: (pool_rows.len() - start) as u32, weight }
            });
            let span = |(mass, weight): (&KeyMass, &f64)| {
                let pool = pools[mass.class as usize];
                let len = if mass.missing > 0.0 { pool.len } else { 0 };
                Span { len, weight: pool.weight * weight * f64::from(mass.missing), ..pool }
            };
            let spans: Vec<Span> = masses.iter().zip(&batch.weights).map(span).collect();
            pooled = Some(if live.contains(join.relation) {
                let was_limited = self.was_limited;
                let entries = Entries {
                    row: &|entry| pool_rows[entry as usize],
                    weights: &[],
                    masses: &[],
                    passing: None,
                    are_in_row_order: false,
                };
                let pooled = self.extend(join.relation, live, &batch, &spans, entries);
                self.was_limited = was_limited;
                pooled
            } else {
                let mut pooled = batch.clone();
                pooled.weights.iter_mut().zip(&spans).for_each(|(weight, span)| *weight = span.weight);
                multiply(pooled, live, spans.iter().map(|span| span.len.into()))
            });
        }

        for (mass, weight) in masses.iter().zip(&mut batch.weights) {
            let class = mass.class as usize;
            if mass.own == 0.0 {
                *weight = 0.0;
            } else if from_batch[class] > 0.0 {
                *weight *= 1.0 + odds(mass) * from_batch[class] * missing[class] / offered[class];
            }
        }
        let mut joined = self.join_own_rows(join.relation, live, batch, &keys);
        self.note_sampling(join.relation, self.evidence);
        let (own_weight, own_tuples) = (joined.total_weight(), joined.len() as f64);
        if let Some(pooled) = pooled {
            joined.append(&pooled);
        }
        let own_fraction = own_weight / joined.total_weight().max(f64::MIN_POSITIVE);
        self.synopsis_variance +=
            IMPUTATION_VARIANCE * (1.0 - own_fraction).powi(2) / (1.0 + own_tuples / REASSURING_TUPLES);
        joined
    }
}
