//! Chooses roots, and orders the other relations so that batches shrink early and grow late.

mod access;

use super::check::Check;
use super::plan::{Access, Action, Join, Plan, Step, trace_liveness};
use crate::graph::{Attribute, Condition, JoinGraph, JoinKind, Test};
use crate::heuristics::counting::{ROOT_GROUPED_FACTOR, ROOT_GUESSED_FACTOR, ROOT_SIZE_POWER};
use crate::util::relation_set::RelationSet;
use smallvec::SmallVec;

#[derive(Clone, Copy, PartialEq)]
pub enum Goal {
    Count,
    /// The combinations of rows of these relations that occur, however often.
    Rows(RelationSet),
    /// The same, each weighted by how often it occurs.
    Tuples(RelationSet),
}

/// A special join as it is run: a full join is either a left join or a reversed anti join.
#[derive(Clone, Copy)]
struct Special<'a> {
    kind: JoinKind,
    left: RelationSet,
    right: RelationSet,
    on: &'a [Condition],
}

/// What is left to do within one side of the joins, and what can be used to do it.
struct Scope<'a> {
    relations: RelationSet,
    /// Relations already visited, those outside the scope included.
    bound: RelationSet,
    /// The visited relations whose rows later steps may read.
    sources: RelationSet,
    /// For each class, the attribute that first gave it a value.
    binders: SmallVec<[Option<Attribute>; 16]>,
    conditions: Vec<&'a Condition>,
}

pub struct Planner<'a> {
    graph: &'a JoinGraph,
    relations: RelationSet,
    goal: Goal,
    specials: Vec<Special<'a>>,
    class_relations: SmallVec<[RelationSet; 16]>,
}

impl<'a> Planner<'a> {
    /// `reversed` lists the full joins of which the right side's unmatched rows are to be counted.
    pub fn new(graph: &'a JoinGraph, relations: RelationSet, goal: Goal, reversed: &[usize]) -> Option<Self> {
        let mut specials = Vec::new();
        for (index, join) in
            graph.special_joins.iter().enumerate().filter(|(_, join)| join.is_within(relations))
        {
            let (kind, left, right) = match join.kind {
                JoinKind::Full if reversed.contains(&index) => (JoinKind::Anti, join.right, join.left),
                JoinKind::Full => (JoinKind::Left, join.left, join.right),
                kind => (kind, join.left & relations, join.right),
            };
            specials.push((join.kind, Special { kind, left, right, on: &join.on }));
        }
        // The two halves of a full join add up only if no other join asks whether it has any row.
        let is_nested =
            |full: &Special| specials.iter().any(|(_, outer)| outer.right.includes(full.left | full.right));
        if specials.iter().any(|(kind, special)| *kind == JoinKind::Full && is_nested(special)) {
            return None;
        }
        let specials = specials.into_iter().map(|special| special.1).collect();
        let class_relations = graph.class_relations().map(|class| class & relations).collect();
        Some(Self { graph, relations, goal, specials, class_relations })
    }

    /// One plan for each possible root, the most promising first.
    pub fn plans(&self) -> impl Iterator<Item = Plan> {
        let roots = self.relations - self.inner_sides(self.relations);
        let mut roots: SmallVec<[(f64, usize); 8]> =
            roots.iter().map(|root| (self.root_cost(root), root)).collect();
        roots.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        roots.into_iter().filter_map(|(_, root)| self.plan(root))
    }

    /// Only the root's filter costs no tuples, so the best root is a selective one.
    fn root_cost(&self, root: usize) -> f64 {
        let relation = &self.graph.relations[root];
        let passing = relation.filter.passing_rows() as f64 + 0.5;
        let mut cost = passing / (relation.table.sampled_rows() as f64 + 0.5) * passing.powf(ROOT_SIZE_POWER);
        if relation.filter.evaluated_rows() < relation.table.sampled_rows() {
            cost *= ROOT_GUESSED_FACTOR;
        }
        if matches!(self.goal, Goal::Rows(grouped) if grouped.contains(root)) {
            cost *= ROOT_GROUPED_FACTOR;
        }
        cost
    }

    /// The special joins whose right side lies within `scope` and within no other one's there.
    fn outermost(&self, scope: RelationSet) -> impl Iterator<Item = &Special<'a>> {
        let is_in = move |special: &Special, scope: RelationSet| {
            scope.includes(special.right) && scope != special.right
        };
        let is_nested = move |inner: &Special| {
            self.specials.iter().any(|outer| is_in(outer, scope) && is_in(inner, outer.right))
        };
        self.specials.iter().filter(move |special| is_in(special, scope) && !is_nested(special))
    }

    fn inner_sides(&self, scope: RelationSet) -> RelationSet {
        self.outermost(scope).fold(RelationSet::EMPTY, |sides, special| sides | special.right)
    }

    fn output(&self) -> RelationSet {
        match self.goal {
            Goal::Count => RelationSet::EMPTY,
            Goal::Rows(kept) | Goal::Tuples(kept) => kept,
        }
    }

    fn plan(&self, root: usize) -> Option<Plan> {
        let conditions =
            self.graph.conditions.iter().filter(|c| self.relations.includes(c.relations)).collect();
        let binders = smallvec::smallvec![None; self.graph.classes.len()];
        let empty = RelationSet::EMPTY;
        let mut scope =
            Scope { relations: self.relations, bound: empty, sources: empty, binders, conditions };
        self.visit(&mut scope, root, true);
        let mut steps = self.order(&mut scope)?;
        trace_liveness(&mut steps, self.output(), &mut RelationSet::default());
        Some(Plan { root, steps, is_grouping: matches!(self.goal, Goal::Rows(_)) })
    }

    fn visit(&self, scope: &mut Scope, relation: usize, is_source: bool) {
        scope.bound = scope.bound.with(relation);
        if is_source {
            scope.sources = scope.sources.with(relation);
            for (binder, class) in scope.binders.iter_mut().zip(&self.graph.classes) {
                *binder = binder.or_else(|| class.iter().copied().find(|member| member.relation == relation));
            }
        }
    }

    /// Whether nothing after `relation` will need its rows.
    fn is_leaf(&self, scope: &Scope, relation: usize) -> bool {
        let visited = scope.bound.with(relation);
        let binds = |(class, binder): (&RelationSet, &Option<Attribute>)| {
            class.contains(relation) && binder.is_none() && !visited.includes(*class)
        };
        let reads_later = |condition: &Condition| {
            condition.relations.contains(relation) && !visited.includes(condition.relations)
        };
        let is_read = |condition: &Condition| condition.relations.contains(relation);
        !self.output().contains(relation)
            && !self.class_relations.iter().zip(&scope.binders).any(binds)
            && !self
                .graph
                .conditions
                .iter()
                .any(|condition| is_read(condition) && self.relations.includes(condition.relations))
            && !self.specials.iter().flat_map(|special| special.on).any(reads_later)
    }

    fn order(&self, scope: &mut Scope<'a>) -> Option<Vec<Step>> {
        let inner = scope.relations - self.inner_sides(scope.relations);
        let mut steps = Vec::with_capacity(scope.relations.len());
        loop {
            self.add_ready_checks(scope, &mut steps)?;
            if scope.bound.includes(scope.relations) {
                return Some(steps);
            }
            let ready = |is_wanted: &dyn Fn(JoinKind) -> bool| {
                self.outermost(scope.relations)
                    .find(|special| is_wanted(special.kind) && self.is_ready(scope, special))
            };
            let (filtering, outer) =
                (ready(&|kind| kind != JoinKind::Left), ready(&|kind| kind == JoinKind::Left));
            let mut best: Option<((u8, f64), usize)> = None;
            for relation in (inner - scope.bound).iter() {
                let rank = self.rank(scope, relation);
                if best.is_none_or(|best| rank < best.0) {
                    best = Some((rank, relation));
                }
            }
            match (best, filtering, outer) {
                (Some(((0, _), relation)), ..)
                | (Some(((1 | 2, _), relation)), None, _)
                | (Some((_, relation)), None, None) => {
                    self.add_join(scope, relation, &mut steps)?;
                }
                (_, Some(special), _) | (_, None, Some(special)) => {
                    self.add_special(scope, special, &mut steps)?
                }
                (None, None, None) => return None,
            }
        }
    }

    /// Lower is sooner: joins that cannot grow the batch, other key joins, range joins, cross products.
    fn rank(&self, scope: &Scope, relation: usize) -> (u8, f64) {
        let selectivity = self.sampled_selectivity(relation);
        match self.key_fanout(scope, relation) {
            Some(fanout) if fanout <= 1.0 || self.is_leaf(scope, relation) => (0, selectivity),
            Some(fanout) => (1, fanout * selectivity),
            None if scope
                .conditions
                .iter()
                .any(|c| c.relations - scope.bound == RelationSet::single(relation)) =>
            {
                (2, selectivity)
            }
            None => (3, self.graph.table(relation).rows() * selectivity),
        }
    }

    fn sampled_selectivity(&self, relation: usize) -> f64 {
        let relation = &self.graph.relations[relation];
        relation.filter.passing_rows() as f64 / relation.table.sampled_rows().max(1) as f64
    }

    fn add_ready_checks(&self, scope: &mut Scope, steps: &mut Vec<Step>) -> Option<()> {
        /// What the database assumes of a condition that it knows nothing about.
        const DEFAULT_SELECTIVITY: f64 = 1.0 / 3.0;
        let bound = scope.bound;
        for condition in scope.conditions.extract_if(.., |condition| bound.includes(condition.relations)) {
            let expected_factor =
                if let Test::Guess(guess) = condition.test { guess } else { DEFAULT_SELECTIVITY };
            let action = Action::Check(Check::bind(self.graph, condition.relations, &condition.test)?);
            steps.push(Step { action, live: RelationSet::EMPTY, expected_factor });
        }
        Some(())
    }

    fn add_join(&self, scope: &mut Scope, relation: usize, steps: &mut Vec<Step>) -> Option<()> {
        let is_leaf = self.is_leaf(scope, relation);
        let (access, fanout, checks) = self.access(scope, relation)?;
        let expected_factor = fanout * self.sampled_selectivity(relation);
        let is_keyed = matches!(access, Access::Key(..));
        let step = |action, expected_factor| Step { action, live: RelationSet::EMPTY, expected_factor };
        let mut added =
            vec![step(Action::Join(Join { relation, access, imputes_rows: true }), expected_factor)];
        added.extend(checks.into_iter().map(|check| step(Action::Check(check), 0.1)));
        self.visit(scope, relation, !is_leaf);
        if matches!(self.goal, Goal::Rows(_)) && is_leaf && is_keyed && scope.relations == self.relations {
            self.add_ready_checks(scope, &mut added)?;
            let semi =
                Action::Special { kind: JoinKind::Semi, right: RelationSet::single(relation), steps: added };
            added = vec![step(semi, expected_factor.min(1.0))];
        }
        steps.append(&mut added);
        Some(())
    }

    /// Whether a condition of the scope is a part of `special`, as opposed to one applied after it.
    fn is_inside(special: &Special, condition: &Condition) -> bool {
        special.right.includes(condition.relations)
            || special.kind == JoinKind::Semi && special.right.overlaps(condition.relations)
    }

    fn is_ready(&self, scope: &Scope, special: &Special) -> bool {
        let available = scope.bound | special.right;
        let inside = scope.conditions.iter().copied().filter(|condition| Self::is_inside(special, condition));
        let lacks_value = |(class, binder): (&RelationSet, &Option<Attribute>)| {
            let outside = *class - self.inner_sides(scope.relations);
            special.kind == JoinKind::Semi
                && class.overlaps(special.right)
                && !outside.is_empty()
                && binder.is_none()
        };
        !scope.bound.overlaps(special.right)
            && scope.bound.includes(special.left)
            && special
                .on
                .iter()
                .chain(inside)
                .all(|condition| available.includes(condition.relations & self.relations))
            && !self.class_relations.iter().zip(&scope.binders).any(lacks_value)
    }

    fn add_special(&self, scope: &mut Scope<'a>, special: &Special<'a>, steps: &mut Vec<Step>) -> Option<()> {
        let mut conditions: Vec<&Condition> =
            special.on.iter().filter(|c| self.relations.includes(c.relations)).collect();
        conditions.extend(scope.conditions.extract_if(.., |condition| Self::is_inside(special, condition)));
        let is_semi = special.kind == JoinKind::Semi;
        let binders = scope.binders.iter().map(|binder| binder.filter(|_| is_semi)).collect();
        let mut inside = Scope {
            relations: special.right,
            bound: scope.bound,
            sources: scope.sources,
            binders,
            conditions,
        };
        let nested = self.order(&mut inside)?;
        let matches: f64 = nested.iter().map(|step| step.expected_factor).product();
        let expected_factor = match special.kind {
            JoinKind::Semi => matches.min(1.0),
            JoinKind::Anti => (-matches).exp().max(0.01),
            JoinKind::Left | JoinKind::Full => matches.max(1.0),
        };
        let action = Action::Special { kind: special.kind, right: special.right, steps: nested };
        steps.push(Step { action, live: RelationSet::EMPTY, expected_factor });
        scope.bound |= special.right;
        if !is_semi {
            for (outer, inner) in scope.binders.iter_mut().zip(inside.binders) {
                if let (Some(outer), Some(inner)) = (*outer, inner) {
                    let action =
                        Action::Check(Check::bind(self.graph, scope.bound, &Test::Equal(outer, inner))?);
                    steps.push(Step { action, live: RelationSet::EMPTY, expected_factor: 0.1 });
                }
                *outer = outer.or(inner);
            }
        }
        Some(())
    }
}
