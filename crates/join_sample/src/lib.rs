//! The `drs` method, and uniform samples of a join: degree-based rejection sampling, after Kim et al.,
//! "Guaranteeing the Õ(AGM/OUT) Runtime for Uniform Sampling and Size Estimation over Joins".
//!
//! A join is taken apart into bags, each summed by key into its neighbour. A bag of one relation needs
//! no sampling, so only cycles are sampled.

#![forbid(unsafe_code)]

mod agm;
mod cycles;
mod messages;
mod plan;
mod size;
mod trie;
mod uniform;
mod workspace;

pub use plan::KeyedRows;
pub use uniform::{Consumer, JoinSampler, Outcome, Strategy};
pub use workspace::{Array, Heap, Words, Workspace};

use cardest_core::estimate::{Effort, Estimate, Estimator, Method, Z_95};
use cardest_core::graph::hypergraph::{ClassSet, Hypergraph};
use cardest_core::graph::{JoinGraph, component};
use cardest_core::methods::hidden_error::imputation_variance;
use cardest_core::util::hash::mix;
use cardest_core::util::relation_set::RelationSet;
use cycles::{Cycles, class_order};
use messages::{Inbound, Message, Messages, short_key};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use size::{Mean, Size};
use std::rc::Rc;

/// The relative error that sampling aims for, at 95% confidence and the default effort.
const ERROR: f64 = 0.1;
/// The look-ups for the whole join, and for a sub-plan, which only has to be ranked among its rivals.
const WORK: usize = 400_000;
const SUB_PLAN_WORK: usize = 20_000;
const MIN_WORK: usize = 2000;
/// A join with sampled bags is estimated this many times, since their errors do not show otherwise.
const ROUNDS: u64 = 5;
/// Student's 95% quantile for that many.
const T_95: f64 = 2.776;
/// The look-ups that a bag's trial is expected to take.
const TRIAL_WORK: usize = 8;

pub struct Drs {
    graph: Rc<JoinGraph>,
    hypergraph: Hypergraph,
    messages: Messages,
    error: f64,
    effort: Effort,
}

/// A join while it is being taken apart.
#[derive(Clone)]
struct Remainder {
    relations: RelationSet,
    budget: usize,
    /// By relation.
    inboxes: Vec<Vec<Inbound>>,
    /// The product of the components that are done.
    factor: f64,
    /// What the sampled tables that are gone add to the relative variance.
    variance: f64,
}

impl Drs {
    pub fn new(graph: Rc<JoinGraph>, effort: Effort) -> Self {
        Self {
            hypergraph: Hypergraph::of(&graph),
            messages: Messages::new(graph.clone()),
            error: ERROR / effort.0.max(0.04).sqrt(),
            effort,
            graph,
        }
    }

    fn remove_ears(&mut self, join: &mut Remainder) -> Option<()> {
        while let Some(ear) = self.hypergraph.ear(join.relations) {
            let inbox = std::mem::take(&mut join.inboxes[ear.relation]);
            join.relations = join.relations.without(ear.relation);
            join.variance += self.messages.sampling_variance(ear.relation, &inbox)?;
            match ear.parent {
                Some(parent) => {
                    let message = self.messages.message(ear.relation, ear.key, &inbox)?;
                    join.inboxes[parent].push(Inbound { message, only_filters: false });
                }
                None => join.factor *= self.messages.total(ear.relation, &inbox)?,
            }
        }
        Some(())
    }

    /// Indexes `relations`. Each drops the keys that a message to another rules out, so that no trial
    /// starts down such a path.
    fn cycles(&mut self, join: &Remainder, relations: RelationSet, first: Option<usize>) -> Option<Cycles> {
        let inbox = |relation: usize| {
            let others = relations.without(relation).iter().flat_map(|other| &join.inboxes[other]);
            let applying = others.filter(|to| self.hypergraph.classes(relation).includes(to.message.classes));
            let filters = applying.map(|inbound| Inbound { only_filters: true, ..inbound.clone() });
            join.inboxes[relation].iter().cloned().chain(filters).collect::<Vec<_>>()
        };
        let mut rows = vec![0.0; self.graph.relations.len()];
        for relation in relations.iter() {
            let kept: f64 =
                inbox(relation).iter().map(|inbound| inbound.message.matched_fraction()).product();
            rows[relation] = self.graph.relations[relation].passing_weight() * kept;
        }
        let order = class_order(&self.hypergraph, relations, first, |relation| rows[relation]);
        Cycles::new(&self.hypergraph, relations, &order, |relation, classes| {
            self.messages.trie(relation, classes, &inbox(relation))
        })
    }

    /// The smallest bag of cycles that just one class joins to the other relations, and that class.
    fn bag(&self, relations: RelationSet) -> Option<(RelationSet, usize)> {
        let shared = self.hypergraph.shared(relations);
        let bags = shared.iter().flat_map(|class| {
            let others = |relation| (self.hypergraph.classes(relation) & shared).without(class);
            let neighbours: Vec<_> =
                self.graph.all().iter().map(|at| self.hypergraph.in_any(others(at))).collect();
            let members = self.hypergraph.members(class) & relations;
            let bags = members.iter().map(move |member| (component(&neighbours, member, relations), class));
            bags.filter(move |(bag, _)| !bag.includes(members))
        });
        bags.min_by_key(|(bag, _)| bag.len())
    }

    /// Estimates a bag's rows for each key of `class`. `None` if there are too many keys to be worth it.
    fn bag_message(
        &mut self,
        join: &Remainder,
        bag: RelationSet,
        class: usize,
        seed: u64,
    ) -> Option<Message> {
        let classes = ClassSet::single(class);
        let members = (self.hypergraph.members(class) & bag).iter();
        let index = members
            .filter_map(|member| self.messages.index(member, classes))
            .min_by_key(|index| index.keys())?;
        let trials =
            Some(join.budget / (ROUNDS as usize * TRIAL_WORK * index.keys().max(1))).filter(|&n| n > 0)?;
        let cycles = self.cycles(join, bag, Some(class))?;
        let name = mix(seed ^ mix(bag.0));
        let (roots, mut random) = (cycles.roots(), SmallRng::seed_from_u64(name));
        let mut rows_of_key = |hash: u64| {
            let spans = cycles.descend(0, roots.as_ref()?, short_key(hash))?;
            Some((0..trials).map(|_| cycles.trial(1, &spans, &mut random)).sum::<f64>() / trials as f64)
        };
        let rows =
            index.hashes().iter().map(|hash| rows_of_key(hash).unwrap_or(0.0)).chain([0.0; 2]).collect();
        Some(Message { name, classes, index, rows })
    }

    /// Samples bag by bag, so that the chances of closing their cycles add up instead of multiplying.
    fn estimate_by_bags(&mut self, join: &Remainder, seed: u64) -> Option<Size> {
        self.bag(join.relations)?;
        let mut mean = Mean::default();
        for seed in (0..ROUNDS).map(|round| mix(seed ^ round)) {
            let mut join = Remainder { factor: 1.0, ..join.clone() };
            while let Some((bag, class)) = self.bag(join.relations) {
                let message = self.bag_message(&join, bag, class, seed)?.into();
                join.relations = join.relations - bag;
                let parent = (self.hypergraph.members(class) & join.relations).iter().next()?;
                join.inboxes[parent].push(Inbound { message, only_filters: false });
                self.remove_ears(&mut join)?;
            }
            let (cycles, random) =
                (self.cycles(&join, join.relations, None)?, &mut SmallRng::seed_from_u64(seed));
            mean.add(
                join.factor * size::estimate(&cycles, self.error, join.budget / ROUNDS as usize, random).rows,
            );
        }
        let size = mean.size();
        Some(Size { relative_variance: size.relative_variance * (T_95 / Z_95).powi(2), ..size })
    }

    /// The size of the cycles that are left, and a bound on it.
    fn estimate_cycles(&mut self, join: &Remainder, seed: u64) -> Option<(Size, f64)> {
        if join.relations.is_empty() {
            return Some((Size::exact(1.0), 1.0));
        }
        let cycles = self.cycles(join, join.relations, None)?;
        let mut size = size::estimate(&cycles, self.error, join.budget, &mut SmallRng::seed_from_u64(seed));
        if !size.is_within(self.error)
            && let Some(by_bags) = self.estimate_by_bags(join, seed)
            && by_bags.relative_variance < size.relative_variance
        {
            size = by_bags;
        }
        Some((size, cycles.cover(&self.hypergraph, join.relations).bound))
    }
}

impl Estimator for Drs {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        if !self.graph.is_equi_join(relations) || self.graph.classes.len() > ClassSet::CAPACITY {
            return None;
        }
        let inboxes = vec![Vec::new(); self.graph.relations.len()];
        let work = if relations == self.graph.all() { WORK } else { SUB_PLAN_WORK };
        let budget = self.effort.scale(work).max(MIN_WORK);
        let mut join = Remainder { relations, budget, inboxes, factor: 1.0, variance: 0.0 };
        self.remove_ears(&mut join)?;
        let (size, bound) = self.estimate_cycles(&join, mix(relations.0))?;
        let mut variance = size.relative_variance + join.variance;
        for relation in join.relations.iter() {
            variance += self.messages.sampling_variance(relation, &join.inboxes[relation])?;
            // Samples keep the same keys, so their rows meet more often than their weights allow for.
            let table = self.graph.table(relation);
            variance += ((table.rows().max(1.0) / table.sampled_rows().max(1) as f64).ln() / Z_95).powi(2);
        }
        for filter in relations.iter().map(|relation| &self.graph.relations[relation].filter) {
            variance += if filter.is_exact() { 0.0 } else { 1.0 / filter.passing_rows().max(1) as f64 };
        }
        let is_exact = relations.iter().all(|relation| self.graph.relations[relation].is_exact());
        let rows = join.factor * size.rows;
        variance += imputation_variance(&self.graph, relations, rows);
        let estimate = match rows {
            0.0 if !is_exact => return None,
            0.0 if join.factor == 0.0 || variance == 0.0 => Estimate::exact(0.0, Method::Drs),
            // No trial succeeded, so all that is known is what was counted, and the bound.
            _ if variance.is_infinite() => {
                let high = (join.factor * bound).max(rows).max(1.0);
                Estimate { rows: rows.max(1.0), low: rows, high, method: Method::Drs }
            }
            _ => Estimate::with_log_variance(rows, variance, Method::Drs),
        };
        estimate.high.is_finite().then_some(estimate)
    }
}
