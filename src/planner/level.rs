//! The estimates of one query level's scans and joins.

use super::graph::{GraphBuilder, Translation};
use super::part::{self, Part, rescaled};
use super::planning::Planning;
use super::slot::SlotBuilder;
use super::{Reason, Verdict, coverage, live, models};
use crate::pg::planner::{Rel, Root, Source};
use cardest_core::estimate::{Estimate, Estimator, Method};
use cardest_core::graph::{JoinGraph, JoinKind};
use cardest_core::methods::bound::Bound;
use cardest_core::policy::Policy;
use cardest_core::util::hash::Map;
use cardest_core::util::relation_set::RelationSet;
use std::cell::RefCell;

pub const NO_ANSWER: Reason = "the method has no estimate for it";
/// Each combination of parts is a join graph of its own.
const MAX_VARIANTS: usize = 32;

/// How the planner's relations map to the join graph's.
pub struct Numbering {
    /// The base relations that have parts.
    pub rels: Vec<Rel>,
    /// By range table index: the graph's relations that the index stands for, or why there are none.
    sets: Vec<Result<RelationSet, Reason>>,
}

impl Numbering {
    pub fn index_of(&self, range_index: usize) -> Option<usize> {
        self.sets.get(range_index)?.ok()?.only()
    }

    pub fn set_of(&self, range_indexes: impl Iterator<Item = usize>) -> Option<RelationSet> {
        self.try_set_of(range_indexes).ok()
    }

    fn try_set_of(&self, mut range_indexes: impl Iterator<Item = usize>) -> Result<RelationSet, Reason> {
        range_indexes.try_fold(RelationSet::EMPTY, |set, index| {
            Ok(set | self.sets.get(index).copied().unwrap_or(Err(NO_ANSWER))?)
        })
    }
}

/// The join of one part of each relation.
struct Variant {
    choice: Vec<usize>,
    translation: Translation,
    estimator: RefCell<Box<dyn Estimator>>,
}

pub struct Level {
    pub root: Root,
    pub numbering: Numbering,
    /// The parts of each of the graph's relations.
    pub slots: Vec<Vec<Part>>,
    policy: Policy,
    variants: Vec<Variant>,
    child_scans: Map<usize, Verdict>,
    joins: RefCell<Map<RelationSet, Verdict>>,
}

impl Level {
    pub fn new(planning: &Planning, root: Root) -> Self {
        let mut builder = SlotBuilder {
            planning,
            root,
            separates_appended: false,
            met_appended_majority: false,
            child_scans: Map::default(),
        };
        let find_parts = |builder: &mut SlotBuilder| -> Vec<_> {
            let is_empty = |rel: Rel| rel.rows == 0.0;
            root.base_rels()
                .map(|rel| (rel, if is_empty(rel) { Err("proven empty") } else { builder.parts(rel, None) }))
                .collect()
        };
        let mut found = find_parts(&mut builder);
        if builder.met_appended_majority && found.len() > 1 {
            builder.separates_appended = true;
            builder.child_scans.clear();
            found = find_parts(&mut builder);
        }

        let mut numbering =
            Numbering { rels: Vec::new(), sets: vec![Err(NO_ANSWER); root.simple_rel_array_size as usize] };
        let (mut slots, mut variants) = (Vec::new(), 1);
        for (rel, parts) in found {
            numbering.sets[rel.index()] = match parts {
                Err(reason) => Err(reason),
                Ok(_) if slots.len() == RelationSet::CAPACITY => Err("more than 64 relations"),
                Ok(parts) if variants * parts.len() > MAX_VARIANTS => Err("too many unions"),
                Ok(parts) => {
                    variants *= parts.len();
                    numbering.rels.push(rel);
                    slots.push(parts);
                    Ok(RelationSet::single(slots.len() - 1))
                }
            };
        }
        for join in root.special_joins() {
            if let Some(index) = join.index() {
                numbering.sets[index] = numbering.try_set_of(join.left().chain(join.right()));
            }
        }

        let (policy, child_scans) = (planning.policy.clone(), builder.child_scans);
        let mut level = Self {
            root,
            numbering,
            slots,
            policy,
            variants: Vec::new(),
            child_scans,
            joins: RefCell::default(),
        };
        if !level.slots.is_empty() {
            level.variants =
                (0..variants).map(|number| level.variant(number)).collect::<Option<_>>().unwrap_or_default();
        }
        level
    }

    fn variant(&self, mut number: usize) -> Option<Variant> {
        let digit = |parts: &Vec<Part>| {
            let digit = number % parts.len();
            number /= parts.len();
            digit
        };
        let choice: Vec<usize> = self.slots.iter().map(digit).collect();
        let parts: Vec<&Part> =
            self.slots.iter().zip(&choice).map(|(parts, &chosen)| &parts[chosen]).collect();
        let translation = self.builder(parts.clone()).finish()?;
        let model = self
            .policy
            .allows(Method::Learned)
            .then(|| models::estimator(&parts, &translation.graph, &self.policy))
            .flatten();
        let estimator = self.policy.estimator(&translation.graph, model).into();
        Some(Variant { choice, translation, estimator })
    }

    pub fn effort(&self) -> cardest_core::estimate::Effort {
        self.policy.effort
    }

    pub fn builder<'a>(&'a self, parts: Vec<&'a Part>) -> GraphBuilder<'a> {
        GraphBuilder::new(self.root, &self.numbering, parts, self.policy.effort)
    }

    /// The only part of each relation, if every relation of the query has exactly one.
    pub fn single_parts(&self) -> Option<Vec<&Part>> {
        let is_simple = self.variants.len() == 1 && self.slots.len() == self.root.base_rels().count();
        is_simple.then(|| self.slots.iter().flatten().collect())
    }

    /// The parts of a base relation that is one table of this database.
    pub fn table_parts(&self, rel: Rel) -> Option<&[Part]> {
        let is_table = rel.fdwroutine.is_null()
            && matches!(self.root.source(rel), Source::Table { has_children: false, .. });
        is_table.then_some(&self.slots[self.numbering.index_of(rel.index())?])
    }

    pub fn scan(&self, rel: Rel) -> Verdict {
        if rel.is_child() {
            return self.child_scans.get(&rel.index()).copied().unwrap_or(Err("the sum of its children"));
        }
        let set = self.numbering.try_set_of(rel.relations())?;
        let index = set.only().ok_or(NO_ANSWER)?;
        let (parts, variant) = (&self.slots[index], self.variants.first().ok_or(NO_ANSWER)?);
        let graph = &variant.translation.graph;
        // A relation with computed columns, or on an inner side, stands in the graph only in part.
        let is_in_graph = parts.len() == 1
            && std::rc::Rc::ptr_eq(&graph.relations[index].filter, &parts[0].relation.filter);
        if !is_in_graph {
            return part::total(parts, &self.policy).ok_or(NO_ANSWER);
        }
        let estimate = variant.estimator.borrow_mut().estimate(set).ok_or(NO_ANSWER)?;
        Ok(self.probed(set, rescaled(estimate, parts[0].unevaluated, parts[0].growth)))
    }

    pub fn join(&self, rel: Rel) -> Verdict {
        if rel.is_child() {
            return self.join_of_partitions(rel);
        }
        let set = self.numbering.try_set_of(rel.relations())?;
        if let Some(known) = self.joins.borrow().get(&set) {
            return *known;
        }
        if let ([variant], 2) = (&self.variants[..], set.len()) {
            coverage::note_uncovered(&self.slots, &variant.translation.graph, set);
        }
        let verdict = self.count(set).map(|estimate| self.probed(set, estimate));
        self.joins.borrow_mut().insert(set, verdict);
        verdict
    }

    /// The share of two relations' pairs of rows that join, if one equality is all that joins them.
    pub fn pair_selectivity(&self, left: usize, right: usize) -> Option<f64> {
        let (left, right) = (self.numbering.index_of(left)?, self.numbering.index_of(right)?);
        let (pair, graph) =
            (RelationSet::single(left).with(right), &self.variants.first()?.translation.graph);
        let joined = self.joins.borrow().get(&pair)?.ok()?;
        let is_plain = graph.is_equi_join(pair) && graph.shared_key(left, right).0.len() == 1;
        is_plain.then(|| joined.rows / (self.numbering.rels[left].rows * self.numbering.rels[right].rows))
    }

    /// A join of partitions gets the share of their parents' join that they have of the parents' rows.
    fn join_of_partitions(&self, rel: Rel) -> Verdict {
        let parents = self.numbering.try_set_of(rel.top_parents())?;
        let joined = self.joins.borrow().get(&parents).copied().unwrap_or(Err(NO_ANSWER))?;
        let share =
            |child: Rel| Some(child.rows / self.root.rel(child.top_parents().next()?)?.rows.max(child.rows));
        let shares: Vec<f64> = rel.relations().filter_map(|index| share(self.root.rel(index)?)).collect();
        Ok(joined.scaled(shares.iter().product::<f64>().powf(1.0 / shares.len().max(1) as f64)))
    }

    fn probed(&self, set: RelationSet, estimate: Estimate) -> Estimate {
        let graph = &self.variants[0].translation.graph;
        let request = live::Request {
            root: self.root,
            rels: &self.numbering.rels,
            slots: &self.slots,
            graph,
            policy: &self.policy,
        };
        live::refine(&request, set, estimate).unwrap_or(estimate)
    }

    /// The variants whose joins of `set` add up to the query's.
    fn variants_of(&self, set: RelationSet) -> Result<impl Iterator<Item = &Variant>, Reason> {
        let graph = &self.variants.first().ok_or(NO_ANSWER)?.translation.graph;
        if inner_sides(graph, set).iter().any(|relation| self.slots[relation].len() > 1) {
            return Err("a union on the inner side of an outer, semi or anti join");
        }
        let is_counted = move |variant: &&Variant| {
            variant.choice.iter().enumerate().all(|(relation, &chosen)| chosen == 0 || set.contains(relation))
        };
        Ok(self.variants.iter().filter(is_counted))
    }

    fn count(&self, set: RelationSet) -> Verdict {
        self.variants_of(set)?.try_fold(Estimate::exact(0.0, Method::Sample), |sum, variant| {
            variant.translation.check(set)?;
            let estimate = variant.estimator.borrow_mut().estimate(set).ok_or(NO_ANSWER)?;
            let part = |relation: usize| &self.slots[relation][variant.choice[relation]];
            let graph = &variant.translation.graph;
            let counted = set - inner_sides(graph, set);
            let unevaluated = counted.iter().map(|relation| part(relation).unevaluated).product();
            Ok(sum.plus(rescaled(
                estimate,
                unevaluated,
                growth(graph, counted, |relation| part(relation).growth),
            )))
        })
    }

    /// No join of these relations, as they were analyzed, has more rows.
    pub fn upper_bound(&self, rel_indexes: impl Iterator<Item = usize>) -> Option<f64> {
        let set = self.numbering.set_of(rel_indexes)?;
        let bound = |variant: &Variant| {
            let is_provable =
                set.iter().all(|relation| self.slots[relation][variant.choice[relation]].is_provable);
            let mut bound =
                is_provable.then(|| Bound::new(variant.translation.graph.clone(), self.policy.effort))?;
            variant.translation.check(set).ok()?;
            Some(bound.estimate(set)?.rows)
        };
        self.variants_of(set).ok()?.map(bound).sum()
    }
}

/// The relations of `set` whose rows do not multiply its count.
fn inner_sides(graph: &JoinGraph, set: RelationSet) -> RelationSet {
    let joins = graph.special_joins.iter().filter(|join| join.is_within(set));
    joins.fold(RelationSet::EMPTY, |sides, join| {
        sides | join.right | if join.kind == JoinKind::Full { join.left } else { RelationSet::EMPTY }
    })
}

/// A join grows as its largest-growing relation does, since new rows bring new keys. A relation that
/// is only looked up by a unique key adds no rows, however it grows.
fn growth(graph: &JoinGraph, set: RelationSet, growth_of: impl Fn(usize) -> f64) -> f64 {
    if set.iter().all(|relation| growth_of(relation) == 1.0) {
        return 1.0;
    }
    let is_looked_up = |relation: usize| {
        set.without(relation).iter().any(|other| {
            let joined = graph.shared_key(relation, other).0;
            graph
                .table(relation)
                .manifest
                .keys
                .iter()
                .any(|key| key.max_degree <= 1 && key.columns.iter().all(|id| joined.contains(id)))
        })
    };
    let driving = set.iter().filter(|&relation| !is_looked_up(relation)).map(&growth_of).reduce(f64::max);
    driving.unwrap_or_else(|| set.iter().map(growth_of).fold(f64::INFINITY, f64::min))
}
