//! How an estimate is made. `Pipeline::run_steps` has the steps in order, and each step has a file.
//!
//! | step | what it does |
//! |---|---|
//! | refute | comes first, and replaces a filter's count that changes have refuted (`changes`) |
//! | model | asks a trained model that covers the join |
//! | count | carries weighted rows through the samples |
//! | calibrate | fits each filter to what the sketches of all rows say of it |
//! | compose | builds the sub-plans of a large join from those of small ones |
//! | rescale | applies the tables' growth, and the filters that could not be run |
//! | widen | allows for what a synopsis cannot see |
//! | probe | looks rows up in live indexes |
//! | agree | keeps a join in line with those that differ from it only by unique keys |
//! | cap | keeps the estimate within what the degrees prove |
//!
//! Planning can repay no more than the query's run time, so the work comes in tiers:
//!
//! 1. `keys` sees that a query is cheap under any plausible plan. The pipeline is then never made.
//! 2. Every other query gets its filters counted, and a small batch for each join.
//! 3. The planner chooses a plan on those counts. Its own scans and joins then get larger batches and probes, as far
//!    as its time repays them (`check`), and the planner searches again if they refute the first counts.

mod agree;
mod budget;
mod calibrate;
pub mod changes;
mod check;
mod cost;
mod count;
mod dependencies;
mod distinct;
mod fanout;
mod groups;
pub mod jit;
pub mod keys;
pub mod order;
mod policy;
mod probe;
mod rescale;
pub mod search;
pub mod skew;
mod terms;
mod widen;

pub use check::{Checked, Demand};
pub use cost::{JoinMethod, Paths, Plan, PlannedJoin, of_probes};
pub use count::{Counter, surviving_rows};
pub use distinct::{keys_of, selectivity_of_unread_key};
pub use fanout::Holders;
pub use policy::Policy;
pub use probe::{Findings, Indexes};
pub use rescale::{Assumed, Input, scan_all};
pub use terms::JoinTerm;
pub use widen::Change;

use crate::estimate::{Counted, Estimate, Method, NO_ANSWER, Reason, Verdict, Work};
use crate::graph::{JoinGraph, Test};
use crate::heuristics::tiers::{
    DIRECT_SUB_PLANS, LOOSE_SUB_PLAN, LOOSE_WHOLE_JOIN, SUB_PLAN_ERROR, WHOLE_JOIN_ERROR,
};
use crate::methods::remember::Remembered;
use crate::methods::sample::Sample;
use crate::methods::walk::Steps;
use crate::util::hash::{Map, Set};
use crate::util::relation_set::RelationSet;
use budget::{Budget, first_work};
use std::cell::RefCell;
use std::rc::Rc;
use terms::JoinTerms;
use widen::BlindSpots;

/// What one estimate took.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spent {
    pub tier: u8,
    /// See `budget`. A count that is remembered from another statement has the steps that it took there.
    pub steps: usize,
}

#[derive(Clone, Copy, Default)]
pub struct Guesses {
    /// The relations with a restriction or a join clause that could not be run.
    pub clauses: RelationSet,
    /// Those of which no sampled row passes the filter.
    pub unseen: RelationSet,
}

/// Estimates the scans and joins of one query level.
pub struct Pipeline {
    policy: Policy,
    /// By relation.
    inputs: Vec<Vec<Input>>,
    terms: JoinTerms,
    blind_spots: BlindSpots,
    indexes: Box<dyn Indexes>,
    /// The rows after which the query ends, if a plan can stop there.
    limit: Option<f64>,
    /// See `budget`.
    micros: Option<f64>,
    /// See `expect_check`.
    awaits_check: bool,
    checked: Set<RelationSet>,
    is_searched_again: bool,
    first_counts: Map<RelationSet, Result<Counted, Reason>>,
    /// By the relation that each takes without its filter.
    unfiltered_counters: Map<usize, Remembered<Sample>>,
    lookups: Vec<agree::Lookup>,
    /// The `essential` part of each join. A search asks for it in every pair that it makes.
    essentials: RefCell<Map<RelationSet, RelationSet>>,
    /// By the `essential` part of each join.
    known: Map<RelationSet, Result<(Estimate, Spent), Reason>>,
}

impl Pipeline {
    /// There is at least one term, and the first has the first input of every relation.
    pub fn new(
        policy: Policy,
        inputs: Vec<Vec<Input>>,
        terms: Vec<JoinTerm>,
        limit: Option<f64>,
        indexes: Box<dyn Indexes>,
    ) -> Self {
        let is_complete = |relation: usize| {
            let Input { relation, assumed } = &inputs[relation][0];
            relation.filter.predicates().is_empty() && assumed.unevaluated == 1.0 && assumed.lost_rows == 0.0
        };
        let lookups = match &terms[..] {
            [only] if policy.method.is_none() => agree::lookups(&only.graph, is_complete),
            _ => Vec::new(),
        };
        Self {
            terms: JoinTerms::new(terms, &policy),
            blind_spots: BlindSpots::new(&inputs, |relation| indexes.is_point_lookup(relation)),
            micros: None,
            awaits_check: false,
            checked: Set::default(),
            is_searched_again: false,
            first_counts: Map::default(),
            unfiltered_counters: Map::default(),
            lookups,
            essentials: RefCell::default(),
            known: Map::default(),
            policy,
            inputs,
            limit,
            indexes,
        }
    }

    /// The present rows of a scan or a join.
    pub fn estimate(&mut self, relations: RelationSet) -> Verdict {
        self.terms.check(relations)?;
        let relations = self.essential(relations);
        if !self.known.contains_key(&relations) {
            let is_shared = relations.len() == 1 || self.is_whole_join(relations);
            // Without a check, the counts that all plans have in common get most of the work, and the others share the rest.
            let counts = if is_shared { self.graph().relations.len().min(2) } else { DIRECT_SUB_PLANS };
            let is_composed =
                self.policy.is_tiered() && self.first_count(relations)?.estimate.method == Method::Ceg;
            let budget = (!self.awaits_check && !is_composed).then(|| (self.budget(counts), true));
            let mut outcome = self.run_steps(relations, budget);
            if self.awaits_check && !is_shared {
                outcome = outcome.map(|(estimate, spent)| (self.agree(relations, estimate), spent));
            }
            self.known.insert(relations, outcome);
        }
        self.known[&relations].map(|known| known.0)
    }

    /// With a `budget`, tier 3 follows, and it may probe if the flag is set.
    fn run_steps(
        &mut self,
        relations: RelationSet,
        budget: Option<(Budget, bool)>,
    ) -> Result<(Estimate, Spent), Reason> {
        let Counted { mut estimate, steps } = self.first_count(relations)?;
        let mut spent = Spent { tier: if self.policy.is_tiered() { 2 } else { 3 }, steps };
        if let Some(counted) = budget.and_then(|(budget, _)| self.count_again(relations, estimate, budget)) {
            (estimate, spent) = (counted.estimate, Spent { tier: 3, steps: spent.steps + counted.steps });
        }
        estimate = self.blind_spots.widen(self.graph(), relations, estimate);
        if let Some(probed) =
            budget.filter(|budget| budget.1).and_then(|(budget, _)| self.probe(relations, estimate, budget))
        {
            (estimate, spent) = (probed.estimate, Spent { tier: 3, steps: spent.steps + probed.steps });
        }
        let headroom = |relation: usize| {
            self.inputs[relation].iter().map(|input| input.assumed.headroom).fold(1.0, f64::max)
        };
        let guessed_fraction: f64 =
            self.guessed_conditions(relations).map(|guess| guess.1.max(f64::EPSILON)).product();
        estimate = rescale::allow_for_guesses(
            estimate,
            relations.iter().map(headroom).product::<f64>() / guessed_fraction,
        );

        Ok((self.cap(relations, estimate), spent))
    }

    fn first_count(&mut self, relations: RelationSet) -> Result<Counted, Reason> {
        if let Some(&known) = self.first_counts.get(&relations) {
            return known;
        }
        let work =
            self.policy.is_tiered().then(|| first_work(self.policy.effort, self.is_whole_join(relations)));
        self.terms.check(relations)?;
        let counted = match relations.only() {
            Some(relation) if !self.is_in_graph(relation) => {
                let estimate = rescale::scan_without_guesses(&self.inputs[relation], &self.policy);
                estimate.map(|estimate| Counted { estimate, steps: 0 }).ok_or(NO_ANSWER)
            }
            _ if self.is_whole_join(relations) => {
                // A method that sizes its own work gives the most to all relations, and takes fewer for a sub-plan.
                let counted = if work.is_some() { relations } else { self.graph().all() };
                self.terms.count(counted, |counter, set| counter.count_whole(set, work))
            }
            _ => self.terms.count(relations, |counter, set| counter.count_within(set, work)),
        };
        self.first_counts.insert(relations, counted);
        counted
    }

    /// Counts on the samples with larger batches, if the first count is loose and the query is worth it.
    fn count_again(&mut self, relations: RelationSet, first: Estimate, budget: Budget) -> Option<Counted> {
        let is_whole_join = self.is_whole_join(relations);
        let error = if is_whole_join { WHOLE_JOIN_ERROR } else { SUB_PLAN_ERROR };
        let is_loose = first.log_variance() * self.policy.effort.0 > error * error;
        if !self.policy.is_tiered() || !is_loose || relations.len() == 1 || first.method == Method::Learned {
            return None;
        }
        let (size, is_sampled) =
            (relations.len() * self.terms.len(), relations.overlaps(self.blind_spots.sampled));
        let least = (first.method != Method::Sample).then(|| first_work(self.policy.effort, true));
        let work: Work = budget.more_work(is_whole_join, size, is_sampled).or(least)?;
        self.terms.count(relations, |counter, set| counter.count_directly(set, work)).ok()
    }

    fn probe(&mut self, relations: RelationSet, estimate: Estimate, budget: Budget) -> Option<Counted> {
        let graph = self.graph().clone();
        let is_loose = estimate.spread().powf(self.policy.effort.0.sqrt())
            > if self.is_whole_join(relations) { LOOSE_WHOLE_JOIN } else { LOOSE_SUB_PLAN };
        let is_partial_scan = relations.only().is_some_and(|only| !self.is_in_graph(only));
        if !is_loose || is_partial_scan || !self.policy.may_probe() || !self.blind_spots.concern(relations) {
            return None;
        }
        let allowance = budget.probe_steps()?.min(self.indexes.budget().get());
        let (mut left, is_cycle) = (Steps(allowance), self.blind_spots.is_sampled_cycle(&graph, relations));
        let probed = probe::probe(&mut *self.indexes, &graph, relations, estimate, is_cycle, &mut left);
        let steps = allowance - left.0;

        self.indexes.budget().update(|left| left.saturating_sub(steps));
        (steps > 0).then(|| Counted { estimate: probed.unwrap_or(estimate), steps })
    }

    fn cap(&mut self, relations: RelationSet, estimate: Estimate) -> Estimate {
        let is_counted_exactly = estimate.low == estimate.high && estimate.method == Method::Sample;
        if self.policy.method.is_some() || !self.policy.allows(Method::Bound) || is_counted_exactly {
            return estimate;
        }
        self.terms.quick_bound(relations).map_or(estimate, |bound| estimate.at_most(bound))
    }

    fn is_whole_join(&self, relations: RelationSet) -> bool {
        relations == self.essential(self.graph().all())
    }

    pub fn graph(&self) -> &Rc<JoinGraph> {
        self.terms.graph()
    }

    pub fn only_term(&self) -> Option<&JoinTerm> {
        self.terms.only()
    }

    /// What `estimate` has said of `relations`, if it was asked and had an answer.
    pub fn known(&self, relations: RelationSet) -> Option<(Estimate, Spent)> {
        self.known.get(&self.essential(relations))?.ok()
    }

    /// The same, with an interval that also allows for the errors that more work could not reduce.
    pub fn reported(&mut self, relations: RelationSet) -> Option<(Estimate, Spent)> {
        let (estimate, spent) = self.known(relations)?;
        let mut widened = widen::for_imputed_rows(self.graph(), relations, estimate);
        if estimate.method != Method::Walk || estimate.low < estimate.high {
            widened = widen::for_changes(self.graph(), &self.inputs, relations, widened);
        }
        let high = self.cap(relations, widened).high.max(estimate.high);
        Some((Estimate { high, ..widened }, spent))
    }

    /// The join clauses among `relations` that keep PostgreSQL's selectivity: what each reads, and that fraction.
    fn guessed_conditions(&self, relations: RelationSet) -> impl Iterator<Item = (RelationSet, f64)> {
        let graph = self.graph();
        let conditions = graph.conditions.iter().chain(graph.special_joins.iter().flat_map(|join| &join.on));
        conditions.filter(move |condition| relations.includes(condition.relations)).filter_map(|condition| {
            match condition.test {
                Test::Guess(fraction) => Some((condition.relations, fraction)),
                _ => None,
            }
        })
    }

    /// What the count of `relations` has from PostgreSQL's statistics, and not from the synopses.
    pub fn guesses(&self, relations: RelationSet) -> Guesses {
        let those = |test: fn(&Input) -> bool| -> RelationSet {
            relations.iter().filter(|&relation| self.inputs[relation].iter().any(test)).collect()
        };
        let joined = self.guessed_conditions(relations).fold(RelationSet::EMPTY, |all, guess| all | guess.0);
        let needs_no_sample = self
            .known(relations)
            .is_some_and(|known| matches!(known.0.method, Method::Walk | Method::Learned));
        let unseen = those(|input| !input.relation.is_exact() && input.relation.filter.passing_rows() == 0);
        Guesses {
            clauses: those(|input| input.assumed.is_guessed) | joined,
            unseen: if needs_no_sample { RelationSet::EMPTY } else { unseen },
        }
    }

    /// A union, or a relation with computed columns or on an inner side, stands in a graph only in part.
    fn is_in_graph(&self, relation: usize) -> bool {
        let in_graph = &self.graph().relations[relation].filter;
        matches!(&self.inputs[relation][..], [only] if Rc::ptr_eq(&only.relation.filter, in_graph))
    }

    /// No join of these relations has more rows. It takes passes over the samples.
    pub fn upper_bound(&self, relations: RelationSet) -> Option<f64> {
        self.terms.bound(relations, self.policy.effort)
    }
}
