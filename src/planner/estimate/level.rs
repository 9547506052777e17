//! The estimates of one query level's scans and joins.

use super::{coverage, models};
use crate::pg::errors::guard::guarded;
use crate::pg::nodes::expr::{Expr, Shape};
use crate::pg::planner::hooks::in_planner_memory;
use crate::pg::planner::{Clause, Rel, Root};
use crate::planner::probe::LiveIndexes;
use crate::planner::probe::glance::Walk;
use crate::planner::translate::Context;
use crate::planner::translate::fragment::Fragment;
use crate::planner::translate::graph::GraphBuilder;
use crate::planner::translate::numbering::Numbering;
use crate::planner::translate::relations::Relations;
use crate::planner::translate::visible::PART_OF_VIEW;
use cardest_core::auto::order::ScanOrder;
use cardest_core::auto::{Guesses, Input, NO_ANSWER, Pipeline, Policy, Reason, Spent, Variant, Verdict};
use cardest_core::estimate::{Effort, Estimate};
use cardest_core::graph::{Attribute, JoinGraph, Relation};
use cardest_core::util::hash::Map;
use cardest_core::util::relation_set::RelationSet;
use smallvec::SmallVec;
use std::cell::{Cell, RefCell};
use std::hash::Hash;
use std::rc::Rc;

pub const FAILED: Reason = "an internal error";

pub struct Level {
    pub root: Root,
    pub relations: Rc<Relations>,
    pub policy: Policy,
    /// What PostgreSQL expects of each of the graph's relations.
    pub stock_rows: Vec<f64>,
    pipeline: Option<RefCell<Pipeline>>,
    /// Set by an error, after which the pipeline may be halfway through anything.
    has_failed: Cell<bool>,
    /// The answers of `values_in` and `fetched_rows`, which the search asks again for every path.
    key_values: Answers<(Key, RelationSet), f64>,
    fetches: Answers<(RelationSet, usize), Estimate>,
}

type Answers<Q, A> = RefCell<Map<Q, Option<A>>>;
type Key = SmallVec<[Attribute; 2]>;

impl Level {
    pub fn new(context: Context) -> Self {
        let (root, policy) = (context.root, context.policy.clone());
        let relations = Rc::new(Relations::new(context));
        let mut level = Self {
            root,
            stock_rows: relations.numbering.rels.iter().map(|rel| rel.rows).collect(),
            relations,
            policy,
            pipeline: None,
            has_failed: Cell::new(false),
            key_values: Answers::default(),
            fetches: Answers::default(),
        };
        level.pipeline = level.pipeline().map(RefCell::new);
        level
    }

    pub fn numbering(&self) -> &Numbering {
        &self.relations.numbering
    }

    fn pipeline(&self) -> Option<Pipeline> {
        let fragments = &self.relations.fragments;
        fragments.first()?;
        let variant = |(choice, chosen): (Vec<usize>, Vec<&Fragment>)| {
            let variant = GraphBuilder::new(self.root, self.numbering(), chosen.clone(), self.policy.effort)
                .finish()?;
            let models = models::of(&chosen, &variant.graph, &self.policy);
            Some(Variant { choice, models, ..variant })
        };
        let variants: Vec<Variant> = self.choices().map(variant).collect::<Option<_>>()?;
        let inputs = |own: &Vec<Fragment>| own.iter().map(|fragment| Input::clone(fragment)).collect();
        let rels = &self.numbering().rels;
        let can_stop_early = self.root.order().is_none() || Walk::find(self.root, rels).is_some();
        let limit = if can_stop_early { self.root.limit() } else { None };
        let indexes = LiveIndexes::new(
            self.root,
            self.relations.clone(),
            variants[0].graph.clone(),
            self.policy.effort,
        );
        let inputs = fragments.iter().map(inputs).collect();
        Some(Pipeline::new(self.policy.clone(), inputs, variants, limit, Box::new(indexes)))
    }

    /// Each way to choose one fragment of every relation: their places, and the fragments.
    pub fn choices(&self) -> impl Iterator<Item = (Vec<usize>, Vec<&Fragment>)> {
        let fragments = &self.relations.fragments;
        (0..fragments.iter().map(Vec::len).product()).map(move |mut number: usize| {
            let mut choose = |own: &[Fragment]| {
                let place = number % own.len();
                number /= own.len();
                place
            };
            fragments.iter().map(|own| (choose(own), own)).map(|(place, own)| (place, &own[place])).unzip()
        })
    }

    /// The graph of the first fragments.
    pub fn graph(&self) -> Option<Rc<JoinGraph>> {
        Some(self.pipeline.as_ref()?.borrow().graph().clone())
    }

    /// The graph's relations, if they are all of the query's.
    pub fn whole_set(&self) -> Option<RelationSet> {
        (self.has_all_relations() && self.pipeline.is_some())
            .then(|| RelationSet::first(self.numbering().rels.len()))
    }

    /// A new graph of the whole join, if every relation of the query has exactly one fragment.
    pub fn whole_join(&self, effort: Effort) -> Option<GraphBuilder<'_>> {
        let fragments: Vec<&Fragment> = self.relations.fragments.iter().flatten().collect();
        let is_simple = fragments.len() == self.root.base_rels().count()
            && fragments.len() == self.relations.fragments.len()
            && self.pipeline.is_some();
        is_simple.then(|| GraphBuilder::new(self.root, self.numbering(), fragments, effort))
    }

    /// The fragments of a base relation that is one table of this database.
    pub fn table_fragments(&self, rel: Rel) -> Option<&[Fragment]> {
        self.root
            .is_plain_table(rel)
            .then_some(&self.relations.fragments[self.numbering().index_of(rel.index())?])
    }

    /// The rows of a scan or a join.
    pub fn estimate(&self, rel: Rel) -> Verdict {
        if rel.is_child() && rel.index() > 0 {
            let known = self.relations.child_scans.get(&rel.index());
            return known.copied().unwrap_or(Err("the sum of its children"));
        }
        if rel.is_child() {
            return self.join_of_partitions(rel);
        }
        let set = self.numbering().try_set_of(rel.relations())?;
        if self.relations.has_hidden_rows && Some(set) != self.whole_set() {
            return Err(PART_OF_VIEW);
        }
        self.estimate_of(set)
    }

    pub fn estimate_of(&self, set: RelationSet) -> Verdict {
        let mut pipeline = self.pipeline.as_ref().ok_or(NO_ANSWER)?.borrow_mut();
        if let Some(known) = pipeline.known(set) {
            return Ok(known.0);
        }
        if self.has_failed.get() {
            return Err(FAILED);
        }
        let verdict = guarded(|| {
            pgrx::check_for_interrupts!();
            if set.len() == 2 {
                coverage::note_uncovered(&self.relations.fragments, pipeline.graph(), set);
            }
            in_planner_memory(self.root, || pipeline.estimate(set))
        });
        self.has_failed.set(verdict.is_none());
        verdict.unwrap_or(Err(FAILED))
    }

    /// Asks the pipeline under the guard, unless it has failed before.
    fn ask<T>(&self, question: impl FnOnce(&mut Pipeline) -> Option<T>) -> Option<T> {
        let pipeline = self.pipeline.as_ref()?;
        if self.has_failed.get() {
            return None;
        }
        let answer = guarded(|| in_planner_memory(self.root, || question(&mut pipeline.borrow_mut())));
        self.has_failed.set(answer.is_none());
        answer?
    }

    fn ask_once<Q: Hash + Eq, A: Copy>(
        &self,
        answers: &Answers<Q, A>,
        subject: Q,
        question: impl FnOnce(&mut Pipeline, &Q) -> Option<A>,
    ) -> Option<A> {
        let ask = |subject: &Q| self.ask(|pipeline| question(pipeline, subject));
        *answers.borrow_mut().entry(subject).or_insert_with_key(ask)
    }

    fn has_all_relations(&self) -> bool {
        self.numbering().rels.len() == self.root.base_rels().count()
    }

    pub fn grouping_effort(&self) -> Option<Effort> {
        self.ask(|pipeline| Some(pipeline.grouping_effort()))
    }

    pub fn groups(&self, whole_join: &Variant, attributes: &[Attribute], expected: f64) -> Option<Estimate> {
        self.ask(|pipeline| pipeline.groups(whole_join, attributes, expected))
    }

    /// See `Pipeline::delay`.
    pub fn delay(&self, rel: Rel, order: Option<ScanOrder>, range: &Relation, limit: f64) -> Option<f64> {
        let relation = self.numbering().index_of(rel.index())?;
        self.has_all_relations()
            .then(|| self.ask(|pipeline| pipeline.delay(relation, order, range, limit)))?
    }

    /// What the user is told of `estimate`, which is the relation's.
    pub fn report(&self, rel: Rel, estimate: Estimate) -> (Estimate, Spent) {
        let reported = |set| self.ask(|pipeline| pipeline.reported(set));
        let known =
            if rel.is_child() { None } else { self.numbering().set_of(rel.relations()).and_then(reported) };
        known.unwrap_or((estimate, Spent { tier: if self.policy.is_tiered() { 2 } else { 3 }, steps: 0 }))
    }

    /// The cost of `Pipeline::good_plan`. `None` unless every relation has an estimate.
    pub fn query_micros(&self) -> Option<f64> {
        self.has_all_relations().then(|| self.ask(|pipeline| Some(pipeline.good_plan().micros)))?
    }

    pub fn guesses(&self, set: RelationSet) -> Guesses {
        self.pipeline.as_ref().map(|pipeline| pipeline.borrow().guesses(set)).unwrap_or_default()
    }

    /// What the user is told of the guesses in a relation's estimate, in the database's encoding.
    pub fn describe_guesses(&self, rel: Rel) -> Vec<u8> {
        let set = match rel.is_child() {
            true => self.numbering().set_of(rel.top_parents()),
            false => self.numbering().set_of(rel.relations()),
        };
        let Guesses { clauses, unseen } = set.map(|set| self.guesses(set)).unwrap_or_default();
        let phrase = |(words, relations): (&str, RelationSet)| {
            let aliases: Vec<_> =
                relations.iter().map(|own| self.root.alias(self.numbering().rels[own])).collect();
            if aliases.is_empty() {
                Vec::new()
            } else {
                [words.as_bytes(), &aliases.join(&b" and "[..])].concat()
            }
        };
        [
            (", with stock selectivity for a clause on ", clauses),
            (", guessed for want of a sampled row of ", unseen),
        ]
        .map(phrase)
        .concat()
    }

    fn attribute(&self, expr: Expr) -> Option<Attribute> {
        let var = expr.as_var()?;
        let relation = self.numbering().index_of(var.relation)?;
        Some(Attribute {
            relation,
            column: self.relations.fragments[relation][0].columns.get(var.column)?.id,
        })
    }

    /// See `Pipeline::values_in`.
    pub fn values_in(&self, key: &[Expr], rel: Rel) -> Option<f64> {
        let key: Key = key.iter().map(|&own| self.attribute(own)).collect::<Option<_>>()?;
        let relations = self.numbering().set_of(rel.relations())?;
        self.ask_once(&self.key_values, (key, relations), |pipeline, (key, _)| {
            pipeline.values_in(key, relations)
        })
    }

    /// See `Pipeline::key_selectivity`. `clause` is an equality between the two sides.
    pub fn key_selectivity(&self, clause: Clause, sides: [Rel; 2]) -> Option<f64> {
        let Shape::Operator(operator) = clause.expr().shape() else { return None };
        let key = [self.attribute(operator.left)?, self.attribute(operator.right)?];
        let [outer, inner] = sides.map(|side| self.numbering().set_of(side.relations()));
        self.ask(|pipeline| pipeline.key_selectivity(key, [outer?, inner?]))
    }

    /// See `Pipeline::fetched_rows`.
    pub fn fetched_rows(&self, outer: Rel, probed: Rel) -> Option<Estimate> {
        let numbering = self.numbering();
        let (outer, probed) = (numbering.set_of(outer.relations())?, numbering.index_of(probed.index())?);
        self.ask_once(&self.fetches, (outer, probed), |pipeline, _| pipeline.fetched_rows(outer, probed))
    }

    /// A join of partitions gets the share of their parents' join that they have of the parents' rows.
    fn join_of_partitions(&self, rel: Rel) -> Verdict {
        let parents = self.numbering().try_set_of(rel.top_parents())?;
        let joined = self.pipeline.as_ref().and_then(|pipeline| pipeline.borrow().known(parents));
        let share =
            |child: Rel| Some(child.rows / self.root.rel(child.top_parents().next()?)?.rows.max(child.rows));
        let shares: Vec<f64> = rel.relations().filter_map(|index| share(self.root.rel(index)?)).collect();
        let mean_share = shares.iter().product::<f64>().powf(1.0 / shares.len().max(1) as f64);
        Ok(joined.ok_or(NO_ANSWER)?.0.scaled(mean_share))
    }

    pub fn upper_bound(&self, rel_indexes: impl Iterator<Item = usize>) -> Option<f64> {
        guarded(|| self.pipeline.as_ref()?.borrow().upper_bound(self.numbering().set_of(rel_indexes)?))?
    }
}
