//! One pass of a batch through a plan.

use super::batch::{Batch, CERTAIN};
use super::check::Check;
use super::messages::Messages;
use super::plan::{Action, Plan, Step};
use super::tally::{Draws, Tally};
use crate::graph::{JoinGraph, JoinKind};
use crate::util::hash::{mix, uniform};
use crate::util::relation_set::RelationSet;

pub struct Run<'a> {
    pub graph: &'a JoinGraph,
    pub messages: &'a Messages,
    /// About how many tuples a batch may have.
    pub tuples: usize,
    seed: u64,
    pub draws: Draws,
    /// Whether a larger batch could have given another result.
    pub was_limited: bool,
    /// The relative variance that no batch size removes, because tables are only sampled.
    pub synopsis_variance: f64,
    /// The weight that one match of the latest step would have carried.
    pub resolution: f64,
    /// The effective number of sampled rows that the latest join to a sampled table rested on.
    pub evidence: usize,
    /// The product of the mean weights of the sampled tables so far.
    row_weight: f64,
    is_grouping: bool,
    /// The relations whose missing rows are never imputed.
    pub unimputed: RelationSet,
}

impl<'a> Run<'a> {
    pub fn new(graph: &'a JoinGraph, messages: &'a Messages, tuples: usize, seed: u64) -> Self {
        let draws = Draws::default();
        Self {
            graph,
            messages,
            tuples,
            seed,
            draws,
            was_limited: false,
            synopsis_variance: 0.0,
            resolution: 0.0,
            evidence: 0,
            row_weight: 1.0,
            is_grouping: false,
            unimputed: RelationSet::EMPTY,
        }
    }

    pub fn next_seed(&mut self) -> u64 {
        self.seed = mix(self.seed);
        self.seed
    }

    pub fn count(mut self, plan: &Plan) -> Tally {
        let mut batch = self.start(plan.root);
        let mut steps = batch.len();
        let mut remaining = plan.steps.iter();
        // What the count would be, had the step that emptied the batch left its expected fraction.
        let mut missed = self.graph.table(plan.root).rows()
            / self.graph.table(plan.root).sampled_rows().max(1) as f64
            / 2.0;
        while !batch.is_empty()
            && let Some(step) = remaining.next()
        {
            let before = batch.total_weight();
            self.resolution = before / batch.len() as f64;
            batch = self.apply(step, batch);
            steps += batch.len();
            missed = (before * step.expected_factor).min(self.resolution / 2.0);
        }
        if batch.is_empty() {
            let rows = remaining.fold(missed, |rows, step| rows * step.expected_factor);
            return Tally::nothing_found(
                rows,
                self.was_limited,
                (self.synopsis_variance > 0.0).then_some(self.row_weight),
            )
            .after(steps);
        }
        self.draws.tally(&batch, self.was_limited, self.synopsis_variance).after(steps)
    }

    /// The tuples of the join. Each weight is one over the tuple's chance of being among them.
    pub fn tuples_of(&mut self, plan: &Plan) -> Batch {
        self.is_grouping = plan.is_grouping;
        let batch = self.start(plan.root);
        self.apply_all(&plan.steps, batch)
    }

    pub fn start(&mut self, relation: usize) -> Batch {
        let first = self.messages.first_rows(self.graph, relation, self.tuples);
        let (rows, weights) = (first.rows.clone(), first.weights.clone());
        self.was_limited |= first.is_cut_short;
        self.note_sampling(relation, usize::MAX);
        self.draws.begin_round();
        let draws = weights
            .iter()
            .map(|&weight| if weight == 1.0 { CERTAIN } else { self.draws.add(weight) })
            .collect();
        let mut batch = Batch::new(weights, draws);
        batch.add_column(relation, rows);
        batch
    }

    /// Accounts for a relation whose filter's effect rests on `evidence` sampled rows.
    pub fn note_sampling(&mut self, relation: usize, evidence: usize) {
        let relation = &self.graph.relations[relation];
        if !relation.is_exact() {
            let seen = relation.filter.evaluated_rows() as f64 / relation.table.rows();
            self.row_weight /= seen.clamp(1e-9, 1.0);
            let failing =
                1.0 - relation.filter.passing_rows() as f64 / relation.table.sampled_rows().max(1) as f64;
            let tested =
                relation.filter.evaluated_rows() as f64 / relation.table.sampled_rows().max(1) as f64;
            let evidence = (evidence as f64).min(relation.filter.passing_rows() as f64 * tested);
            self.synopsis_variance += ((1.0 - seen) * failing / evidence.max(1.0)).max(1e-5);
        }
    }

    fn apply_all(&mut self, steps: &[Step], batch: Batch) -> Batch {
        steps.iter().fold(batch, |batch, step| self.apply(step, batch))
    }

    fn apply(&mut self, step: &Step, mut batch: Batch) -> Batch {
        match &step.action {
            Action::Join(join) => return self.join(join, step.live, batch),
            Action::Check(check) => {
                if matches!(check, Check::Guess(_)) {
                    self.synopsis_variance += 1.0;
                }
                check.apply(&mut batch, self.graph.relations.len());
            }
            Action::Special { kind, right, steps } => {
                let mut chances = self.match_chances(steps, &batch);
                if self.is_grouping {
                    let seed = self.next_seed();
                    (0..)
                        .zip(&mut chances)
                        .for_each(|(tuple, chance)| *chance = f64::from(uniform(seed ^ tuple) < *chance));
                }
                let matched = (*kind == JoinKind::Left).then(|| self.apply_all(steps, batch.clone()));
                for (weight, chance) in batch.weights.iter_mut().zip(chances) {
                    *weight *= if *kind == JoinKind::Semi { chance } else { 1.0 - chance };
                }
                batch.keep_only(step.live);
                batch.prune();
                batch.extend_with_nulls(*right & step.live);
                if let Some(matched) = matched {
                    batch.append(&matched);
                }
            }
        }
        batch.keep_only(step.live);
        batch
    }
}
