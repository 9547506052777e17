//! A query level as the pipeline takes it: one join graph, or the sum of several.

use super::{Counter, Input, Policy, rescale};
use crate::estimate::{Counted, Effort, Estimate, Estimator, Method, NO_ANSWER, Reason};
use crate::graph::{JoinGraph, JoinKind};
use crate::methods::bound::{Bound, QuickBound};
use crate::util::relation_set::RelationSet;
use smallvec::SmallVec;
use std::rc::Rc;

/// The join of one input of each relation. A query whose relations are unions is the sum of several.
pub struct JoinTerm {
    /// For each relation, the position of the chosen input among its own.
    pub choice: Vec<usize>,
    pub inputs: Vec<Input>,
    pub graph: Rc<JoinGraph>,
    /// The sets of relations that the graph fails to join as the query does.
    pub obstacles: Vec<(RelationSet, Reason)>,
    /// The trained models of its tables, if it has any.
    pub models: Option<Box<dyn Estimator>>,
}

impl JoinTerm {
    pub fn check(&self, relations: RelationSet) -> Result<(), Reason> {
        let obstacle = self.obstacles.iter().find(|obstacle| relations.includes(obstacle.0));
        obstacle.map_or(Ok(()), |obstacle| Err(obstacle.1))
    }

    fn quick_bound(&self) -> QuickBound {
        QuickBound::after_changes(self.graph.clone(), |relation| self.inputs[relation].assumed.changed_rows)
    }

    fn is_provable(&self, relations: RelationSet) -> bool {
        self.check(relations).is_ok()
            && relations.iter().all(|relation| self.inputs[relation].assumed.is_provable)
    }
}

/// All terms of a query level, each with what counts and bounds it.
pub(super) struct JoinTerms {
    terms: Vec<JoinTerm>,
    counters: Vec<(Counter, QuickBound)>,
    /// The relations with several inputs, and those with several that are not just new rows of one.
    split: RelationSet,
    unions: RelationSet,
}

impl JoinTerms {
    pub fn new(mut terms: Vec<JoinTerm>, policy: &Policy) -> Self {
        let counter =
            |term: &mut JoinTerm| (Counter::new(policy, &term.graph, term.models.take()), term.quick_bound());
        let those = |test: &dyn Fn(&JoinTerm, usize) -> bool| {
            let is_one = |&relation: &usize| {
                terms.iter().any(|term| term.choice[relation] > 0 && test(term, relation))
            };
            terms[0].graph.all().iter().filter(is_one).collect()
        };
        let (split, unions) = (those(&|_, _| true), those(&|term, own| !term.inputs[own].assumed.is_new));
        Self { counters: terms.iter_mut().map(counter).collect(), split, unions, terms }
    }

    pub fn graph(&self) -> &Rc<JoinGraph> {
        &self.terms[0].graph
    }

    pub fn check(&self, relations: RelationSet) -> Result<(), Reason> {
        self.terms[0].check(relations)
    }

    pub fn only(&self) -> Option<&JoinTerm> {
        if let [only] = &self.terms[..] { Some(only) } else { None }
    }

    pub fn len(&self) -> usize {
        self.terms.len()
    }

    /// The present rows of the join, from what `count` says of each term.
    pub fn count(
        &mut self,
        relations: RelationSet,
        count: impl Fn(&mut Counter, RelationSet) -> Option<Counted>,
    ) -> Result<Counted, Reason> {
        let graph = self.graph().clone();
        let inner = graph.inner_sides(relations) & self.split;
        let mut joins = graph
            .special_joins
            .iter()
            .filter(|join| join.is_within(relations) && join.inner_side().overlaps(inner));
        let is_anti = joins.clone().any(|join| join.kind == JoinKind::Anti);
        let over_union = match (joins.next(), joins.next()) {
            _ if !inner.overlaps(self.unions) => None,
            (Some(only), None) if only.kind != JoinKind::Full => Some(only),
            _ => return Err("unions on the inner sides of several joins, or in a full join"),
        };
        // JoinTerms that differ only on an inner side count the same outer rows.
        let (mut by_outer_rows, mut steps) = (SmallVec::<[(usize, Estimate); 2]>::new(), 0);
        for number in self.numbers_of(relations) {
            let term = &self.terms[number];
            term.check(relations)?;
            let counted = count(&mut self.counters[number].0, relations).ok_or(NO_ANSWER)?;
            let estimate = rescale::join(counted.estimate, &term.graph, &term.inputs, relations);
            steps += counted.steps;
            let has_same_outer_rows = |other: usize| {
                (relations - inner)
                    .iter()
                    .all(|relation| self.terms[other].choice[relation] == term.choice[relation])
            };
            match (by_outer_rows.iter_mut().find(|known| has_same_outer_rows(known.0)), over_union) {
                (Some(known), None) => known.1 = against_both(known.1, estimate, is_anti),
                (Some(known), Some(join)) => {
                    let outer = relations - join.right;
                    let counted = count(&mut self.counters[number].0, outer).ok_or(NO_ANSWER)?.estimate;
                    let outer_rows = rescale::join(counted, &term.graph, &term.inputs, outer).rows;
                    known.1 = against_branches(known.1, estimate, join.kind, outer_rows);
                }
                (None, _) => by_outer_rows.push((number, estimate)),
            }
        }
        let none = Estimate::exact(0.0, Method::Sample);
        Ok(Counted { estimate: by_outer_rows.iter().fold(none, |sum, known| sum.plus(known.1)), steps })
    }

    /// A bound from the greatest degrees alone.
    pub fn quick_bound(&mut self, relations: RelationSet) -> Option<f64> {
        let numbers = self.provable_numbers(relations)?;
        numbers.into_iter().map(|number| Some(self.counters[number].1.estimate(relations)?.rows)).sum()
    }

    pub fn bound(&self, relations: RelationSet, effort: Effort) -> Option<f64> {
        let bound = |number: usize| {
            let term = &self.terms[number];
            let bound =
                match relations.iter().any(|relation| term.inputs[relation].assumed.changed_rows > 0.0) {
                    true => term.quick_bound().estimate(relations),
                    false => Bound::new(term.graph.clone(), effort).estimate(relations),
                };
            Some(bound?.rows)
        };
        self.provable_numbers(relations)?.into_iter().map(bound).sum()
    }

    /// The terms that differ within `relations`.
    fn numbers_of(&self, relations: RelationSet) -> SmallVec<[usize; 2]> {
        let others = self.split - relations;
        let is_counted = |&number: &usize| others.iter().all(|other| self.terms[number].choice[other] == 0);
        (0..self.terms.len()).filter(is_counted).collect()
    }

    fn provable_numbers(&self, relations: RelationSet) -> Option<SmallVec<[usize; 2]>> {
        let numbers = self.numbers_of(relations);
        let is_sum = !self.graph().inner_sides(relations).overlaps(self.split);
        (is_sum && numbers.iter().all(|&number| self.terms[number].is_provable(relations))).then_some(numbers)
    }
}

/// The same outer rows against the old and the new rows of an inner side. Old rows mostly match old ones, and
/// new rows new ones, so the side with more matches stands for both. The interval has the other case too.
fn against_both(one: Estimate, other: Estimate, is_anti: bool) -> Estimate {
    match is_anti {
        true => Estimate { rows: one.rows.min(other.rows), low: 0.0, high: one.high.min(other.high), ..one },
        false => Estimate { rows: one.rows.max(other.rows), low: one.low.max(other.low), ..one.plus(other) },
    }
}

/// The same against two branches of a union, which are taken to match `outer_rows` independently.
fn against_branches(one: Estimate, other: Estimate, kind: JoinKind, outer_rows: f64) -> Estimate {
    let (sum, in_both) =
        (one.plus(other), one.rows * other.rows / outer_rows.max(one.rows).max(other.rows).max(1.0));
    let (low, most) = (one.low.max(other.low), one.rows.max(other.rows));
    match kind {
        JoinKind::Semi => Estimate { rows: sum.rows - in_both, low, ..sum },
        JoinKind::Anti => Estimate { rows: in_both, low: 0.0, high: one.high.min(other.high), ..one },
        // Each count has every outer row, and nothing tells how many of them had a match.
        JoinKind::Left | JoinKind::Full => {
            Estimate { rows: ((sum.rows - outer_rows).max(most) * sum.rows).sqrt(), low, ..sum }
        }
    }
}
