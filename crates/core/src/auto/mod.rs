//! How an estimate is made. `Pipeline::estimate` has the steps in order, and each step has a file.
//!
//! | step | what it does |
//! |---|---|
//! | model | asks a trained model that covers the join |
//! | count | carries weighted rows through the samples |
//! | calibrate | fits each filter to what the sketches of all rows say of it |
//! | compose | builds the sub-plans of a large join from those of small ones |
//! | rescale | applies the tables' growth, and the filters that could not be run |
//! | widen | allows for what a synopsis cannot see |
//! | probe | looks rows up in live indexes, if the interval is wide and the query costly |
//! | cap | keeps the estimate within what the degrees prove |

mod budget;
mod calibrate;
mod count;
mod policy;
mod probe;
mod rescale;
mod widen;

pub use budget::QuerySize;
pub use count::{Counter, surviving_rows};
pub use policy::Policy;
pub use probe::{Findings, Indexes, PAGE_STEPS};
pub use rescale::{Assumed, Input, scan_all};
pub use widen::Change;

use crate::estimate::{Estimate, Estimator, Method};
use crate::graph::{Attribute, JoinGraph, Test};
use crate::methods::bound::{Bound, QuickBound};
use crate::methods::learned::Model;
use crate::methods::walk::Steps;
use crate::util::hash::Map;
use crate::util::relation_set::RelationSet;
use budget::Budget;
use std::rc::Rc;
use widen::BlindSpots;

/// Why there is no estimate.
pub type Reason = &'static str;
pub type Verdict = Result<Estimate, Reason>;

pub const NO_ANSWER: Reason = "the method has no estimate for it";

/// An estimate is loose if its interval's ends are further apart than this factor.
const LOOSE_WHOLE_JOIN: f64 = 2.0;
/// A sub-plan only has to be ranked among its rivals.
const LOOSE_SUB_PLAN: f64 = 8.0;

/// The join of one input of each relation. A query whose relations are unions is the sum of several.
pub struct Variant {
    /// For each relation, the place of the chosen input among its own.
    pub choice: Vec<usize>,
    pub inputs: Vec<Input>,
    pub graph: Rc<JoinGraph>,
    /// The sets of relations that the graph fails to join as the query does.
    pub obstacles: Vec<(RelationSet, Reason)>,
    pub models: Vec<Rc<Model>>,
}

impl Variant {
    pub fn check(&self, relations: RelationSet) -> Result<(), Reason> {
        let obstacle = self.obstacles.iter().find(|obstacle| relations.includes(obstacle.0));
        obstacle.map_or(Ok(()), |obstacle| Err(obstacle.1))
    }

    fn quick_bound(&self) -> QuickBound {
        QuickBound::after_changes(self.graph.clone(), |relation| self.inputs[relation].assumed.changed_rows)
    }

    fn is_provable(&self, relations: RelationSet) -> bool {
        self.check(relations).is_ok() && relations.iter().all(|own| self.inputs[own].assumed.is_provable)
    }

    /// The distinct combinations of `attributes` in the whole join.
    pub fn groups(&self, policy: &Policy, attributes: &[Attribute]) -> Option<Estimate> {
        self.check(self.graph.all()).ok()?;
        let counted = Counter::new(policy, &self.graph, Vec::new()).groups(self.graph.all(), attributes)?;
        let grouped = attributes.iter().map(|attribute| attribute.relation).collect();
        Some(rescale::groups(counted, &self.inputs, grouped))
    }
}

/// Estimates the scans and joins of one query level.
pub struct Pipeline {
    policy: Policy,
    /// By relation.
    inputs: Vec<Vec<Input>>,
    variants: Vec<Variant>,
    /// By variant.
    counters: Vec<(Counter, QuickBound)>,
    blind_spots: BlindSpots,
    indexes: Box<dyn Indexes>,
    budget: Budget,
    known: Map<RelationSet, Verdict>,
}

impl Pipeline {
    /// There is at least one variant, and the first has the first input of every relation.
    pub fn new(
        policy: Policy,
        inputs: Vec<Vec<Input>>,
        variants: Vec<Variant>,
        size: QuerySize,
        indexes: Box<dyn Indexes>,
    ) -> Self {
        let counter = |variant: &Variant| {
            (Counter::new(&policy, &variant.graph, variant.models.clone()), variant.quick_bound())
        };
        Self {
            counters: variants.iter().map(counter).collect(),
            blind_spots: BlindSpots::new(&inputs, |relation| indexes.is_point_lookup(relation)),
            budget: Budget::new(size, policy.effort),
            known: Map::default(),
            policy,
            inputs,
            variants,
            indexes,
        }
    }

    pub fn graph(&self) -> &Rc<JoinGraph> {
        &self.variants[0].graph
    }

    /// What `estimate` has said of `relations`, if it was asked.
    pub fn known(&self, relations: RelationSet) -> Option<Estimate> {
        self.known.get(&relations)?.ok()
    }

    /// Whether a restriction or a join clause among `relations` keeps PostgreSQL's selectivity.
    pub fn is_partly_guessed(&self, relations: RelationSet) -> bool {
        let graph = self.graph();
        let mut conditions =
            graph.conditions.iter().chain(graph.special_joins.iter().flat_map(|join| &join.on));
        relations.iter().flat_map(|own| &self.inputs[own]).any(|input| input.assumed.is_guessed)
            || conditions.any(|own| matches!(own.test, Test::Guess(_)) && relations.includes(own.relations))
    }

    /// The present rows of a scan or a join.
    pub fn estimate(&mut self, relations: RelationSet) -> Verdict {
        if let Some(&known) = self.known.get(&relations) {
            return known;
        }
        let verdict = self.run_steps(relations);
        self.known.insert(relations, verdict);
        verdict
    }

    fn run_steps(&mut self, relations: RelationSet) -> Verdict {
        if let Some(relation) = relations.only().filter(|&only| !self.is_in_graph(only)) {
            return scan_all(&self.inputs[relation], &self.policy).ok_or(NO_ANSWER);
        }
        let variants = self.variants_of(relations)?;
        let mut estimate = Estimate::exact(0.0, Method::Sample);
        for &number in &variants {
            let variant = &self.variants[number];
            variant.check(relations)?;
            let counted = self.counters[number].0.estimate(relations).ok_or(NO_ANSWER)?;
            estimate = estimate.plus(rescale::join(counted, &variant.graph, &variant.inputs, relations));
        }
        estimate = self.blind_spots.widen(self.graph(), relations, estimate);
        estimate = self.probe(relations, estimate).unwrap_or(estimate);
        let headroom =
            |own: usize| self.inputs[own].iter().map(|input| input.assumed.headroom).fold(1.0, f64::max);
        estimate = rescale::allow_for_guesses(estimate, relations.iter().map(headroom).product());
        Ok(self.cap(relations, &variants, estimate).unwrap_or(estimate))
    }

    /// A union, or a relation with computed columns or on an inner side, stands in a graph only in part.
    fn is_in_graph(&self, relation: usize) -> bool {
        let in_graph = &self.graph().relations[relation].filter;
        matches!(&self.inputs[relation][..], [only] if Rc::ptr_eq(&only.relation.filter, in_graph))
    }

    /// The numbers of the variants whose joins of `relations` add up to the query's.
    fn variants_of(&self, relations: RelationSet) -> Result<Vec<usize>, Reason> {
        if self.graph().inner_sides(relations).iter().any(|relation| self.inputs[relation].len() > 1) {
            return Err("a union on the inner side of an outer, semi or anti join");
        }
        let others = self.graph().all() - relations;
        let is_counted =
            |&number: &usize| others.iter().all(|other| self.variants[number].choice[other] == 0);
        Ok((0..self.variants.len()).filter(is_counted).collect())
    }

    fn probe(&mut self, relations: RelationSet, estimate: Estimate) -> Option<Estimate> {
        let graph = self.graph().clone();
        let is_whole_join = relations == graph.all();
        self.budget.note(relations, estimate.high);
        let is_loose = estimate.spread() > if is_whole_join { LOOSE_WHOLE_JOIN } else { LOOSE_SUB_PLAN };
        if !is_loose || !self.policy.allows(Method::Walk) || !self.blind_spots.concern(relations) {
            return None;
        }
        let allowance = self.budget.allowance(relations, is_whole_join)?;
        let (mut steps, is_cycle) = (Steps(allowance), self.blind_spots.is_sampled_cycle(&graph, relations));
        let probed = probe::probe(&mut *self.indexes, &graph, relations, estimate, is_cycle, &mut steps);
        self.budget.charge(allowance - steps.0);
        probed.inspect(|probed| self.budget.note(relations, probed.high))
    }

    fn cap(&mut self, relations: RelationSet, variants: &[usize], estimate: Estimate) -> Option<Estimate> {
        if self.policy.method.is_some() || !self.policy.allows(Method::Bound) {
            return None;
        }
        let bound = |&number: &usize| {
            let is_provable = self.variants[number].is_provable(relations);
            Some(is_provable.then(|| self.counters[number].1.estimate(relations))??.rows)
        };
        Some(estimate.at_most(variants.iter().map(bound).sum::<Option<f64>>()?))
    }

    /// No join of these relations has more rows. It takes passes over the samples.
    pub fn upper_bound(&self, relations: RelationSet) -> Option<f64> {
        let bound = |number: usize| {
            let variant = Some(&self.variants[number]).filter(|variant| variant.is_provable(relations))?;
            let bound = match relations.iter().any(|own| variant.inputs[own].assumed.changed_rows > 0.0) {
                true => variant.quick_bound().estimate(relations),
                false => Bound::new(variant.graph.clone(), self.policy.effort).estimate(relations),
            };
            Some(bound?.rows)
        };
        self.variants_of(relations).ok()?.into_iter().map(bound).sum()
    }
}
