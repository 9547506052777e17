//! The counts of one query level's scans and joins, by the planner's own relations.

use super::coverage;
use super::statement::{Planning, Tier};
use super::translate::Joined;
use super::translate::numbering::Numbering;
use crate::pg::nodes::expr::{Expr, Shape};
use crate::pg::planner::{Clause, Rel, Root, Source};
use cardest_core::auto::{Guesses, Pipeline, Spent};
use cardest_core::estimate::{Estimate, NO_ANSWER, Verdict};
use cardest_core::graph::Attribute;
use cardest_core::heuristics::sizes::MAX_OPENED_PARTITIONS;
use cardest_core::operators::{JoinCounts, WeightedRows, cheap};
use cardest_core::tree::{Column, Node, Tree};
use cardest_core::util::relation_set::RelationSet;
use std::rc::Rc;

/// A level that is not cheap.
pub struct Level {
    pub root: Root,
    pub planning: Rc<Planning>,
    pub joined: Rc<Joined>,
    pub counts: Rc<JoinCounts>,
}

impl Level {
    /// If an earlier hook has made it.
    pub fn of(root: Root) -> Option<Self> {
        let planning = Planning::of(root);
        let Ok(Tier::Counted(joined, counts)) = planning.known_tier(root)? else { return None };
        Some(Self { root, planning, joined, counts })
    }

    pub fn numbering(&self) -> &Numbering {
        &self.joined.numbering
    }

    /// All inputs, if each has an estimate.
    pub fn whole_set(&self) -> Option<RelationSet> {
        Some(self.joined.join().all()).filter(|&all| self.counts.check(all).is_ok())
    }

    /// The rows of a base relation that is one table of this database.
    pub fn parts_of(&self, rel: Rel) -> Option<&[WeightedRows]> {
        let input = self
            .numbering()
            .input_of(rel.index())
            .filter(|&input| self.counts.check(RelationSet::single(input)).is_ok())?;
        self.root.is_plain_table(rel).then_some(&self.counts.inputs[input])
    }

    /// The rows of a scan or a join.
    pub fn estimate(&self, rel: Rel) -> Verdict {
        if rel.is_child() && rel.index() > 0 {
            let branch = self.planning.translator.branch(rel);
            return branch
                .and_then(|branch| self.planning.estimation.branch(&branch))
                .unwrap_or(Err("the sum of its children"));
        }
        if rel.is_child() {
            return self.join_of_partitions(rel);
        }
        let set = self.numbering().set_of(rel.relations()).ok_or(NO_ANSWER)?;
        match &self.joined.barrier {
            Some(barrier) if self.counts.check(set).is_err() => {
                let all = self.joined.join().all();
                let whole = self.planning.ask(self.root, || {
                    self.planning.estimation.join(barrier).pipeline.borrow_mut().estimate(all)
                })?;
                // A part's own count would tell of hidden rows. But it has no fewer than a whole that only adds lookups to it.
                let is_floor = || whole.rows > rel.rows && cheap::lacks_only_lookups(self.joined.join(), set);
                if set == all || is_floor() {
                    Ok(whole)
                } else {
                    Err("a part of a view that the role may read only whole")
                }
            }
            _ => self.estimate_of(set),
        }
    }

    pub fn estimate_of(&self, set: RelationSet) -> Verdict {
        self.counts.check(set)?;
        if let Some(known) = self.known(set) {
            return Ok(known);
        }
        let synopsis_of = |input: usize| {
            let Source::Table { oid, .. } = self.root.source(self.numbering().rels[input]) else {
                return None;
            };
            let (opened, table) =
                (self.planning.catalog.opened.borrow(), &self.counts.inputs[input][0].relation.table);
            opened.iter().find(|synopsis| synopsis.oid == oid && synopsis.table.id == table.id).cloned()
        };
        self.planning.ask(self.root, || {
            pgrx::check_for_interrupts!();
            let mut pipeline = self.counts.pipeline.borrow_mut();
            if set.len() == 2 {
                coverage::note_uncovered(synopsis_of, pipeline.graph(), set);
            }
            pipeline.estimate(set)
        })
    }

    fn known(&self, set: RelationSet) -> Option<Estimate> {
        Some(self.counts.pipeline.borrow().known(set)?.0)
    }

    pub fn ask<T>(&self, question: impl FnOnce(&mut Pipeline) -> Option<T>) -> Option<T> {
        self.planning
            .ask(self.root, || question(&mut self.counts.pipeline.borrow_mut()).ok_or(NO_ANSWER))
            .ok()
    }

    /// What the user is told of `estimate`, which is the relation's.
    pub fn report(&self, rel: Rel, estimate: Estimate) -> (Estimate, Spent) {
        let set = self.numbering().set_of(rel.relations()).filter(|_| !rel.is_child());
        let tier = if self.planning.estimation.policy.is_tiered() { 2 } else { 3 };
        set.and_then(|set| self.ask(|pipeline| pipeline.reported(set)))
            .unwrap_or((estimate, Spent { tier, steps: 0 }))
    }

    pub fn guesses(&self, set: RelationSet) -> Guesses {
        self.counts.pipeline.borrow().guesses(set)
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
                relations.iter().map(|input| self.root.alias(self.numbering().rels[input])).collect();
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
        let relation = self.numbering().input_of(var.relation)?;
        Some(Attribute { relation, column: Column::find(&self.counts.inputs[relation][0].columns, var)?.id })
    }

    /// See `Pipeline::values_in`.
    pub fn values_in(&self, key: &[Expr], rel: Rel) -> Option<f64> {
        let mut known = self.joined.key_holders.borrow_mut();
        let holders =
            known.entry(key.iter().map(|expr| expr.as_var()).collect::<Option<_>>()?).or_insert_with(|| {
                let key = key.iter().map(|&expr| self.attribute(expr)).collect::<Option<Vec<_>>>();
                key.and_then(|key| self.ask(|pipeline| Some(pipeline.holders_of(&key)))).unwrap_or_default()
            });
        self.counts.pipeline.borrow().values_in(holders, self.numbering().set_of(rel.relations())?)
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
        let (outer, probed) =
            (self.numbering().set_of(outer.relations())?, self.numbering().input_of(probed.index())?);
        // Only the role's own scan has all rows of its table.
        self.counts.inputs[probed][0]
            .is_of_scan()
            .then(|| self.ask(|pipeline| pipeline.fetched_rows(outer, probed)))?
    }

    /// A join of partitions is counted as the level's own, with each in the place of its parent.
    fn join_of_partitions(&self, rel: Rel) -> Verdict {
        let children: Vec<Rel> = rel.relations().filter_map(|index| self.root.rel(index)).collect();
        let key: Vec<usize> = children.iter().map(|child| child.index()).collect();
        let mut known = self.joined.partition_joins.borrow_mut();
        if !known.contains_key(&key) && known.len() < MAX_OPENED_PARTITIONS {
            let count = || {
                let (mut join, mut set) = (self.joined.join().clone(), RelationSet::EMPTY);
                for &child in &children {
                    let input = child
                        .top_parents()
                        .find_map(|parent| self.numbering().input_of(parent))
                        .ok_or(NO_ANSWER)?;
                    join.inputs[input].node =
                        self.planning.translator.branch(child).ok_or("the sum of its children")?;
                    set = set.with(input);
                }
                self.planning
                    .estimation
                    .join(&Tree::new(Node::Join(join)))
                    .pipeline
                    .borrow_mut()
                    .estimate(set)
            };
            known.insert(key.clone(), self.planning.ask(self.root, count));
        }
        *known.get(&key).unwrap_or(&Err("too many partitions"))
    }
}
