//! Joins of samples that were made while planning. They have no degrees, so two of them cannot be matched up, and
//! the number of keys on each side must do.

use crate::estimate::{Counted, Effort, Estimate, Estimator, Method, Work};
use crate::graph::{Attribute, JoinGraph, JoinKind, Relation, Test};
use crate::heuristics::derived::{DEFAULT_VALUES, DISTINCT_JOIN_ERROR};
use crate::heuristics::tiers::{GROUPING_TUPLES, MIN_GROUPING_TUPLES};
use crate::methods::remember::Remembered;
use crate::methods::sample::Sample;
use crate::util::hash::Map;
use crate::util::relation_set::RelationSet;
use crate::value::ColumnId;
use std::rc::Rc;

/// What PostgreSQL assumes of a condition that it knows nothing about.
const DEFAULT_SELECTIVITY: f64 = 1.0 / 3.0;
/// Keys that could all match seldom all do, and a wrong "one row" is the costliest error. Arbitrary.
const LEAST_UNMATCHED_FRACTION: f64 = 0.1;

/// Counts as `direct` does, and takes one relation off a join that it cannot count.
pub struct ByDistinctKeys {
    graph: Rc<JoinGraph>,
    direct: Box<dyn Estimator>,
    composed: Map<RelationSet, Option<Counted>>,
}

fn lacks_degrees(relation: &Relation) -> bool {
    relation.table.is_made_while_planning() && !relation.table.is_whole()
}

impl ByDistinctKeys {
    pub fn around(direct: Box<dyn Estimator>, graph: &Rc<JoinGraph>) -> Box<dyn Estimator> {
        match graph.relations.iter().any(lacks_degrees) {
            true => Box::new(Self { graph: graph.clone(), direct, composed: Map::default() }),
            false => direct,
        }
    }

    fn compose(&mut self, relations: RelationSet, work: Option<Work>) -> Option<Counted> {
        let graph = self.graph.clone();
        let is_removable = |&candidate: &usize| {
            let mut joins = graph.special_joins.iter().filter(|join| join.is_within(relations));
            graph.components(relations.without(candidate)).len() <= graph.components(relations).len()
                && joins.all(|join| {
                    join.kind != JoinKind::Full
                        && (!(join.left | join.right).contains(candidate)
                            || join.right.only() == Some(candidate))
                })
        };
        let last = relations
            .iter()
            .filter(is_removable)
            .max_by_key(|&candidate| lacks_degrees(&graph.relations[candidate]))?;
        let rest = self.count(relations.without(last), work)?;
        let rate = self.rate(last, relations)?;
        let estimate = Estimate { method: Method::Sample, ..rest.estimate.scaled(rate) };
        Some(Counted { estimate: estimate.widened(DISTINCT_JOIN_ERROR), ..rest })
    }

    /// The rows that one row of the other relations becomes, if the side with fewer keys has only the other's.
    fn rate(&mut self, last: usize, relations: RelationSet) -> Option<f64> {
        let (graph, single) = (&self.graph, RelationSet::single(last));
        let mut unjoined = graph.joined_columns(last, relations);
        let own_keys = keys_of(&graph.relations[last], &unjoined)?;
        let mut other_keys = 1.0;
        let mut partners: Vec<usize> = relations.without(last).iter().collect();
        partners.sort_by_key(|&partner| std::cmp::Reverse(graph.joined_columns(partner, single).len()));
        for partner in partners {
            let (joined, before) = (graph.joined_columns(last, RelationSet::single(partner)), unjoined.len());
            unjoined.retain(|id| !joined.contains(id));
            if unjoined.len() < before {
                other_keys *= keys_of(&graph.relations[partner], &graph.joined_columns(partner, single))?;
            }
        }
        let special =
            graph.special_joins.iter().find(|join| join.right == single && join.is_within(relations));
        let conditions = graph.conditions.iter().chain(special.into_iter().flat_map(|join| &join.on));
        let fraction: f64 = (conditions.filter(|condition| {
            condition.relations.contains(last) && relations.includes(condition.relations)
        }))
        .map(|condition| match condition.test {
            Test::Equal(..) => 1.0,
            Test::Guess(fraction) => fraction,
            _ => DEFAULT_SELECTIVITY,
        })
        .product();
        let matches = self.direct.estimate(single)?.rows * fraction / own_keys.max(other_keys);
        let matched_fraction = (own_keys / other_keys).min(matches).min(1.0);
        Some(match special.map(|join| join.kind) {
            None => matches,
            Some(JoinKind::Semi) => matched_fraction,
            Some(JoinKind::Anti) => (1.0 - matched_fraction).max(LEAST_UNMATCHED_FRACTION),
            Some(JoinKind::Left | JoinKind::Full) => matches + 1.0 - matched_fraction,
        })
    }
}

/// The combinations of `columns` in the rows that pass.
pub fn keys_of(relation: &Relation, columns: &[ColumnId]) -> Option<f64> {
    if columns.is_empty() || relation.filter.passing_rows() == 0 {
        return Some(1.0);
    }
    let attributes: Vec<_> = columns.iter().map(|&column| Attribute { relation: 0, column }).collect();
    let effort = Effort(MIN_GROUPING_TUPLES as f64 / GROUPING_TUPLES as f64);
    let mut counter = Remembered::new(JoinGraph::of_scan(relation.clone()), effort, Sample::new);
    Some(counter.groups(RelationSet::single(0), &attributes)?.rows.max(1.0))
}

/// The selectivity of equalities on columns of `relation` that its sample lacks, such as those of a window. At most
/// they complete a unique key, together with the columns that do join it.
pub fn selectivity_of_unread_key(graph: &JoinGraph, relation: usize) -> f64 {
    let sampled = &graph.relations[relation];
    let read_keys = keys_of(sampled, &graph.joined_columns(relation, graph.all())).unwrap_or(1.0);
    (read_keys / sampled.passing_weight()).clamp(1.0 / DEFAULT_VALUES, 1.0)
}

impl Estimator for ByDistinctKeys {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        Some(self.count(relations, None)?.estimate)
    }

    fn count(&mut self, relations: RelationSet, work: Option<Work>) -> Option<Counted> {
        if let Some(&known) = self.composed.get(&relations) {
            return known;
        }
        let counted = self.direct.count(relations, work);
        if counted.is_some()
            || relations.len() == 1
            || !relations.iter().any(|relation| lacks_degrees(&self.graph.relations[relation]))
        {
            return counted;
        }
        let composed = self.compose(relations, work);
        self.composed.insert(relations, composed);
        composed
    }

    fn groups(&mut self, relations: RelationSet, attributes: &[Attribute]) -> Option<Estimate> {
        self.direct.groups(relations, attributes)
    }
}
