//! The `ceg` method: a large join's estimate, composed from those of small joins.
//!
//! A set has the rows of a smaller set, times the rate at which the missing part extends a context of a
//! few of its relations. Each order and choice of contexts is a path through the graph of Chen et al.,
//! "Accurate Summary-based Cardinality Estimation Through the Lens of Cardinality Estimation Graphs".
//! One greedy path is followed to each set.

mod rates;
mod steps;

use super::factor::Factor;
use crate::estimate::{Estimate, Estimator, Method};
use crate::graph::JoinGraph;
use crate::util::hash::Map;
use crate::util::relation_set::RelationSet;
use rates::Rates;
use std::rc::Rc;
use steps::{JoinEdges, Steps};

const DIRECT_TABLES: usize = 3;
/// The largest cycle, or nest of special joins, that is estimated directly for the sake of its rate.
const MAX_CLOSING_TABLES: usize = 8;
/// One assumption of independence is taken to be right within a factor of 3.
const ASSUMPTION: Factor = Factor { value: 1.0, variance: 0.31 };

pub struct Ceg {
    steps: Steps,
    rates: Rates,
    direct_tables: usize,
    /// Whether a direct estimate is passed on under the name of its own method.
    credits_direct: bool,
    known: Map<RelationSet, Option<Factor>>,
}

impl Ceg {
    /// The method alone, over joins of up to three tables.
    pub fn new(graph: Rc<JoinGraph>, direct: Box<dyn Estimator>) -> Self {
        Self { credits_direct: false, ..Self::with_direct_size(graph, direct, DIRECT_TABLES) }
    }

    /// Composes from the joins of up to `max_tables`.
    pub fn with_direct_size(graph: Rc<JoinGraph>, direct: Box<dyn Estimator>, max_tables: usize) -> Self {
        Self {
            steps: Steps::new(graph),
            rates: Rates::new(direct),
            direct_tables: max_tables.max(2),
            credits_direct: true,
            known: Map::default(),
        }
    }

    fn size(&mut self, relations: RelationSet) -> Option<Factor> {
        if let Some(&size) = self.known.get(&relations) {
            return size;
        }
        let direct = |ceg: &mut Self, max_tables: usize| {
            (relations.len() <= max_tables).then(|| ceg.rates.size(relations))?
        };
        let size = direct(self, self.direct_tables)
            .or_else(|| self.compose(relations))
            .or_else(|| direct(self, MAX_CLOSING_TABLES));
        self.known.insert(relations, size);
        size
    }

    /// Cycles are closed as early as can be: only a set without loose ends ends in a closing step.
    fn compose(&mut self, relations: RelationSet) -> Option<Factor> {
        let edges = self.steps.edges(relations)?;
        let extended = self.steps.parts(&edges).find_map(|part| self.extend(&edges, part));
        extended.or_else(|| self.steps.parts(&edges).find_map(|part| self.close(&edges, part)))
    }

    /// Attaches `part` to a single relation, in the largest context allowed. Independence mostly underestimates, so
    /// the context grows by the relation that gives the greatest rate.
    fn extend(&mut self, edges: &JoinEdges, part: RelationSet) -> Option<Factor> {
        let mut contexts = self.steps.simple_contexts(edges, part, self.steps.needs(edges, part)?);
        let mut best = None;
        loop {
            let rates =
                contexts.iter().filter_map(|&context| Some((context, self.rates.extension(part, context)?)));
            // A zero is certain, so it overrules the others.
            let rank = |rate: Factor| if rate.value == 0.0 { f64::INFINITY } else { rate.value };
            let Some((context, rate)) = rates.max_by(|a, b| rank(a.1).total_cmp(&rank(b.1))) else { break };
            if rate.value == 0.0 {
                return Some(Factor::exact(0.0));
            }
            best = Some(rate);
            if (context | part).len() >= self.direct_tables {
                break;
            }
            let extensions = self.steps.extensions(edges, part, context);
            contexts = extensions.iter().map(|relation| context.with(relation)).collect();
        }
        self.grow(edges.relations - part, best?)
    }

    fn grow(&mut self, relations: RelationSet, rate: Factor) -> Option<Factor> {
        Some(self.size(relations)?.times(rate).times(ASSUMPTION))
    }

    /// Closes a cycle with `part`, at the rate of the shortest such cycle.
    fn close(&mut self, edges: &JoinEdges, part: RelationSet) -> Option<Factor> {
        let needs = self.steps.needs(edges, part)?;
        let context = self.steps.closing_context(edges, part, needs)?;
        let is_small = (context | part).len() <= MAX_CLOSING_TABLES.max(self.direct_tables);
        let rate = match is_small.then(|| self.rates.extension(part, context)).flatten() {
            Some(_) if context | part == edges.relations => {
                return self.rates.size(edges.relations);
            }
            Some(rate) => rate,
            None => {
                self.rates.independent_extension(part, self.steps.separate_partners(edges, part, needs)?)?
            }
        };
        self.grow(edges.relations - part, rate)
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
        let Factor { value, variance } = self.size(relations)?;
        Some(Estimate::with_log_variance(value, variance, Method::Ceg))
    }
}
