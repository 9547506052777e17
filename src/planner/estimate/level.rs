//! The estimates of one query level's scans and joins.

use super::{coverage, models};
use crate::pg::guard::guarded;
use crate::pg::hooks::in_planner_memory;
use crate::pg::planner::{Rel, Root, Source};
use crate::planner::probe::LiveIndexes;
use crate::planner::translate::Context;
use crate::planner::translate::fragment::Fragment;
use crate::planner::translate::graph::GraphBuilder;
use crate::planner::translate::numbering::Numbering;
use crate::planner::translate::relations::Relations;
use cardest_core::auto::{Input, NO_ANSWER, Pipeline, Policy, QuerySize, Reason, Variant, Verdict};
use cardest_core::util::relation_set::RelationSet;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

pub const FAILED: Reason = "an internal error";

pub struct Level {
    pub root: Root,
    pub relations: Rc<Relations>,
    pub policy: Policy,
    pipeline: Option<RefCell<Pipeline>>,
    /// Set by an error, after which the pipeline may be halfway through anything.
    has_failed: Cell<bool>,
}

impl Level {
    pub fn new(context: Context) -> Self {
        let (root, policy) = (context.root, context.policy.clone());
        let mut level = Self {
            root,
            relations: Relations::new(context).into(),
            policy,
            pipeline: None,
            has_failed: Cell::new(false),
        };
        level.pipeline = level.pipeline().map(RefCell::new);
        level
    }

    pub fn numbering(&self) -> &Numbering {
        &self.relations.numbering
    }

    fn pipeline(&self) -> Option<Pipeline> {
        let fragments = &self.relations.fragments;
        let count = fragments.iter().map(Vec::len).reduce(|product, own| product * own)?;
        let variants: Vec<Variant> = (0..count).map(|number| self.variant(number)).collect::<Option<_>>()?;
        let inputs = |own: &Vec<Fragment>| own.iter().map(|fragment| Input::clone(fragment)).collect();
        let size = QuerySize {
            relations: self.root.base_rels().count(),
            pages: self.root.base_rels().map(|rel| f64::from(rel.pages)).sum(),
            rows: self.root.base_rels().map(|rel| rel.tuples).sum(),
        };
        let indexes = LiveIndexes::new(
            self.root,
            self.relations.clone(),
            variants[0].graph.clone(),
            self.policy.effort,
        );
        let inputs = fragments.iter().map(inputs).collect();
        Some(Pipeline::new(self.policy.clone(), inputs, variants, size, Box::new(indexes)))
    }

    fn variant(&self, mut number: usize) -> Option<Variant> {
        let (mut choice, mut chosen) = (Vec::new(), Vec::new());
        for own in &self.relations.fragments {
            choice.push(number % own.len());
            chosen.push(&own[number % own.len()]);
            number /= own.len();
        }
        let models = models::of(&chosen, &self.policy);
        let variant = GraphBuilder::new(self.root, self.numbering(), chosen, self.policy.effort).finish()?;
        Some(Variant { choice, models, ..variant })
    }

    /// A new graph of the whole join, if every relation of the query has exactly one fragment.
    pub fn whole_join(&self) -> Option<GraphBuilder<'_>> {
        let fragments: Vec<&Fragment> = self.relations.fragments.iter().flatten().collect();
        let is_simple = fragments.len() == self.root.base_rels().count()
            && fragments.len() == self.relations.fragments.len()
            && self.pipeline.is_some();
        is_simple.then(|| GraphBuilder::new(self.root, self.numbering(), fragments, self.policy.effort))
    }

    /// The fragments of a base relation that is one table of this database.
    pub fn table_fragments(&self, rel: Rel) -> Option<&[Fragment]> {
        let is_table = rel.fdwroutine.is_null()
            && matches!(self.root.source(rel), Source::Table { has_children: false, .. });
        is_table.then_some(&self.relations.fragments[self.numbering().index_of(rel.index())?])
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
        let mut pipeline = self.pipeline.as_ref().ok_or(NO_ANSWER)?.borrow_mut();
        if let Some(known) = pipeline.known(set) {
            return Ok(known);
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

    pub fn is_partly_guessed(&self, rel: Rel) -> bool {
        let set = match rel.is_child() {
            true => self.numbering().set_of(rel.top_parents()),
            false => self.numbering().set_of(rel.relations()),
        };
        set.zip(self.pipeline.as_ref())
            .is_some_and(|(set, pipeline)| pipeline.borrow().is_partly_guessed(set))
    }

    /// The share of two relations' pairs of rows that join, if one equality is all that joins them.
    pub fn pair_selectivity(&self, left: usize, right: usize) -> Option<f64> {
        let (numbering, pipeline) = (self.numbering(), self.pipeline.as_ref()?.borrow());
        let (left, right) = (numbering.index_of(left)?, numbering.index_of(right)?);
        let (pair, graph) = (RelationSet::single(left).with(right), pipeline.graph());
        let joined = pipeline.known(pair)?;
        let is_plain = graph.is_equi_join(pair) && graph.shared_key(left, right).0.len() == 1;
        is_plain.then(|| joined.rows / (numbering.rels[left].rows * numbering.rels[right].rows))
    }

    /// A join of partitions gets the share of their parents' join that they have of the parents' rows.
    fn join_of_partitions(&self, rel: Rel) -> Verdict {
        let parents = self.numbering().try_set_of(rel.top_parents())?;
        let joined = self.pipeline.as_ref().and_then(|pipeline| pipeline.borrow().known(parents));
        let share =
            |child: Rel| Some(child.rows / self.root.rel(child.top_parents().next()?)?.rows.max(child.rows));
        let shares: Vec<f64> = rel.relations().filter_map(|index| share(self.root.rel(index)?)).collect();
        let mean_share = shares.iter().product::<f64>().powf(1.0 / shares.len().max(1) as f64);
        Ok(joined.ok_or(NO_ANSWER)?.scaled(mean_share))
    }

    pub fn upper_bound(&self, rel_indexes: impl Iterator<Item = usize>) -> Option<f64> {
        guarded(|| self.pipeline.as_ref()?.borrow().upper_bound(self.numbering().set_of(rel_indexes)?))?
    }
}
