//! The `ceg` method: a large join's estimate, composed from those of small joins.
//!
//! A set has the rows of a smaller set, times the rate at which the missing part extends a context of a
//! few of its relations. Each order and choice of contexts is a path through the graph of Chen et al.,
//! "Accurate Summary-based Cardinality Estimation Through the Lens of Cardinality Estimation Graphs".

mod heuristic;
mod rates;
mod steps;

use crate::estimate::{Effort, Estimate, Estimator, Method};
use crate::graph::JoinGraph;
use crate::graph::hypergraph::affordable_size;
use crate::util::hash::Map;
use crate::util::relation_set::RelationSet;
use heuristic::Paths;
use rates::{Factor, Rates};
use smallvec::SmallVec;
use std::rc::Rc;
use steps::{Sets, Steps, Ties};

const DIRECT_TABLES: usize = 3;
/// The largest cycle, or nest of special joins, that is estimated directly for the sake of its rate.
const MAX_CLOSING_TABLES: usize = 8;
/// How many of a query's sub-plans have all their paths compared. Larger ones follow a single path.
const SEARCHED_SETS: usize = 1 << 15;

pub struct Ceg {
    steps: Steps,
    rates: Rates,
    direct_tables: usize,
    searched_tables: usize,
    /// Whether a direct estimate is passed on under the name of its own method.
    credits_direct: bool,
    known: Map<RelationSet, Option<Paths>>,
}

impl Ceg {
    /// Compares the paths over joins of up to three tables, by max-hop and the max aggregator.
    pub fn new(graph: Rc<JoinGraph>, effort: Effort, direct: Box<dyn Estimator>) -> Self {
        let searched_tables = affordable_size(graph.relations.len(), effort.scale(SEARCHED_SETS));
        Self {
            searched_tables,
            credits_direct: false,
            ..Self::with_direct_size(graph, direct, DIRECT_TABLES)
        }
    }

    /// Follows one greedy path to each set, over joins of up to `max_tables`.
    pub fn with_direct_size(graph: Rc<JoinGraph>, direct: Box<dyn Estimator>, max_tables: usize) -> Self {
        Self {
            steps: Steps::new(graph),
            rates: Rates::new(direct),
            direct_tables: max_tables.max(2),
            searched_tables: 0,
            credits_direct: true,
            known: Map::default(),
        }
    }

    fn paths(&mut self, relations: RelationSet) -> Option<Paths> {
        if let Some(&paths) = self.known.get(&relations) {
            return paths;
        }
        let direct = |ceg: &mut Self, max_tables: usize| {
            (relations.len() <= max_tables).then(|| ceg.rates.size(relations))?.map(Paths::direct)
        };
        let paths = direct(self, self.direct_tables)
            .or_else(|| self.compose(relations))
            .or_else(|| direct(self, MAX_CLOSING_TABLES));
        self.known.insert(relations, paths);
        paths
    }

    /// Cycles are closed as early as can be: only a set without loose ends ends in a closing step.
    fn compose(&mut self, relations: RelationSet) -> Option<Paths> {
        let ties = self.steps.edges(relations)?;
        self.through_parts(&ties, Self::extend).or_else(|| self.through_parts(&ties, Self::close))
    }

    fn through_parts(
        &mut self,
        ties: &Ties,
        step: impl Fn(&mut Self, &Ties, RelationSet) -> Option<Paths>,
    ) -> Option<Paths> {
        let mut parts = self.steps.parts(ties);
        if ties.relations.len() > self.searched_tables {
            return parts.find_map(|part| step(self, ties, part));
        }
        let parts: Sets = parts.collect();
        parts.into_iter().filter_map(|part| step(self, ties, part)).reduce(Paths::better)
    }

    /// The paths that end by attaching `part` to a single relation, in the largest contexts allowed.
    fn extend(&mut self, ties: &Ties, part: RelationSet) -> Option<Paths> {
        let mut contexts = self.steps.simple_contexts(ties, part, self.steps.needs(ties, part)?);
        let mut rates: SmallVec<[(RelationSet, Factor); 16]> = SmallVec::new();
        while !contexts.is_empty() {
            let rate = |&context: &RelationSet| Some((context, self.rates.extension(part, context)?));
            let larger: SmallVec<_> = contexts.iter().filter_map(rate).collect();
            if larger.is_empty() {
                break;
            }
            rates = larger;
            if rates.iter().any(|rate| rate.1.value == 0.0) {
                return Some(Paths::direct(Factor::ZERO));
            }
            if ties.relations.len() > self.searched_tables {
                let best = rates.iter().copied().max_by(|a, b| a.1.value.total_cmp(&b.1.value));
                rates = best.into_iter().collect();
            }
            contexts.clear();
            for &(context, _) in rates.iter().filter(|rate| (rate.0 | part).len() < self.direct_tables) {
                let extensions = self.steps.extensions(ties, part, context);
                contexts.extend(extensions.iter().map(|relation| context.with(relation)));
            }
            if rates.len() > 1 {
                contexts.sort_unstable();
                contexts.dedup();
            }
        }
        rates.first()?;
        let before = self.paths(ties.relations - part)?;
        rates.iter().map(|rate| before.extended(rate.1)).reduce(Paths::better)
    }

    /// The paths that end by closing a cycle with `part`, at the rate of the shortest such cycle.
    fn close(&mut self, ties: &Ties, part: RelationSet) -> Option<Paths> {
        let needs = self.steps.needs(ties, part)?;
        let context = self.steps.closing_context(ties, part, needs)?;
        let is_small = (context | part).len() <= MAX_CLOSING_TABLES.max(self.direct_tables);
        let rate = match is_small.then(|| self.rates.extension(part, context)).flatten() {
            Some(_) if context | part == ties.relations => {
                return self.rates.size(ties.relations).map(Paths::direct);
            }
            Some(rate) => rate,
            None => {
                self.rates.independent_extension(part, self.steps.separate_partners(ties, part, needs)?)?
            }
        };
        Some(self.paths(ties.relations - part)?.extended(rate))
    }
}

impl Estimator for Ceg {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        if relations.len() <= self.direct_tables
            && let Some(direct) = self.rates.estimate(relations)
        {
            return Some(if self.credits_direct {
                direct
            } else {
                Estimate { method: Method::Ceg, ..direct }
            });
        }
        let Factor { value, variance } = self.paths(relations)?.rows;
        Some(Estimate::with_log_variance(value, variance, Method::Ceg))
    }
}
