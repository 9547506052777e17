//! The `bound` method: row counts that the tables, as they were analyzed, cannot exceed.
//!
//! MOLP and the bound sketch follow Chen et al., "Accurate Summary-based Cardinality Estimation Through
//! the Lens of Cardinality Estimation Graphs".

mod limits;
mod molp;
mod shapes;
mod sketch;

use crate::estimate::{Effort, Estimate, Estimator, Method};
use crate::graph::hypergraph::{Hypergraph, affordable_size};
use crate::graph::{Attribute, JoinGraph};
use crate::util::bitmap::Bitmap;
use crate::util::hash::Map;
use crate::util::relation_set::RelationSet;
use limits::Limits;
use molp::{Molp, TreePath};
use shapes::InnerBound;
use sketch::Sketch;
use std::rc::Rc;

/// The most partitions of one key, at the default effort and at any.
const PARTITIONS: usize = 1 << 16;
const MAX_PARTITIONS: usize = 1 << 20;
/// How many of a query's sub-plans get a sketch, which passes over their rows.
const SKETCHED_SETS: usize = 128;

/// MOLP over the stored degrees. It reads no row, so it is cheap enough to cap every estimate.
pub struct QuickBound {
    graph: Rc<JoinGraph>,
    /// Relations whose counts were extrapolated from a part of the table, and prove nothing.
    unproven: RelationSet,
    molp: Molp,
}

impl QuickBound {
    pub fn new(graph: Rc<JoinGraph>) -> Self {
        Self::after_changes(graph, |_| 0.0)
    }

    /// The bound after so many rows of each relation have been added or updated.
    pub fn after_changes(graph: Rc<JoinGraph>, changed_rows: impl Fn(usize) -> f64) -> Self {
        let limits = |relation| Limits::stored(&graph, relation).after_changes(changed_rows(relation));
        let limits = graph.all().iter().map(limits).collect();
        let unproven = graph.all().iter().filter(|&relation| graph.table(relation).manifest.extrapolated);
        Self { unproven: unproven.collect(), molp: Molp::new(Hypergraph::of(&graph), limits), graph }
    }
}

impl Estimator for QuickBound {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        if relations.overlaps(self.unproven) {
            return None;
        }
        to_estimate(shapes::bound(&self.graph, &mut self.molp, relations))
    }
}

/// The least of MOLP over the filtered degrees, and its bound sketch. Never above `QuickBound`.
pub struct Bound {
    quick: QuickBound,
    effort: Effort,
    /// Built at the first request, since it passes over every table.
    tight: Option<TightBound>,
}

impl Bound {
    pub fn new(graph: Rc<JoinGraph>, effort: Effort) -> Self {
        Self { quick: QuickBound::new(graph), effort, tight: None }
    }
}

impl Estimator for Bound {
    fn groups(&mut self, relations: RelationSet, attributes: &[Attribute]) -> Option<Estimate> {
        let rows = self.estimate(relations)?;
        let of_relation = |relation: usize| {
            let grouped = attributes.iter().filter(|attribute| attribute.relation == relation);
            let values = grouped
                .map(|attribute| limits::distinct_values(self.quick.graph.table(relation), attribute.column));
            // An outer join may add a row of NULLs.
            values.product::<f64>().min(self.quick.molp.limits[relation].rows + 1.0)
        };
        Some(rows.at_most(relations.iter().map(of_relation).product()))
    }

    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        let quick = self.quick.estimate(relations)?;
        let tight = self.tight.get_or_insert_with(|| TightBound::new(&self.quick, self.effort));
        let tight = to_estimate(shapes::bound(&self.quick.graph, tight, relations));
        Some(tight.map_or(quick, |tight| quick.at_most(tight.rows)))
    }
}

struct TightBound {
    graph: Rc<JoinGraph>,
    molp: Molp,
    candidates: Vec<Bitmap>,
    max_partitions: usize,
    max_sketched_tables: usize,
    known: Map<RelationSet, f64>,
}

impl TightBound {
    fn new(quick: &QuickBound, effort: Effort) -> Self {
        let (graph, hypergraph) = (quick.graph.clone(), quick.molp.hypergraph.clone());
        let candidates: Vec<Bitmap> = graph.relations.iter().map(limits::candidates).collect();
        let mut limits = quick.molp.limits.clone();
        for (relation, limits) in limits.iter_mut().enumerate() {
            limits.tighten(&graph, &hypergraph, relation, &candidates[relation]);
        }
        Self {
            molp: Molp::new(hypergraph, limits),
            candidates,
            max_partitions: effort.scale(PARTITIONS).min(MAX_PARTITIONS),
            max_sketched_tables: affordable_size(graph.relations.len(), effort.scale(SKETCHED_SETS)),
            known: Map::default(),
            graph,
        }
    }

    fn component_rows(&mut self, path: &TreePath) -> f64 {
        let relations = path.relations;
        if let Some(&rows) = self.known.get(&relations) {
            return rows;
        }
        let mut rows = self.molp.rows(relations);
        // The whole query's bound is the one that users see, so it is tightened whatever its size.
        let is_affordable = relations.len() <= self.max_sketched_tables || relations == self.graph.all();
        if is_affordable && relations.len() > 1 && rows > 0.0 {
            let Self { graph, molp, candidates, max_partitions, .. } = &*self;
            rows = rows.min(Sketch { graph, molp, candidates, max_partitions: *max_partitions }.rows(path));
        }
        self.known.insert(relations, rows);
        rows
    }
}

impl InnerBound for TightBound {
    fn rows(&mut self, relations: RelationSet) -> f64 {
        let components: Vec<TreePath> = self.molp.tree_paths(relations).collect();
        components.iter().map(|path| self.component_rows(path)).product()
    }

    fn matches(&mut self, relations: RelationSet, given: &[Attribute]) -> f64 {
        self.molp.matches(relations, given)
    }
}

/// A count is a whole number, so a bound rounds down, once it is past any rounding error of its own.
fn to_estimate(bound: f64) -> Option<Estimate> {
    const ROUNDING_ERROR: f64 = 1e-11;
    let rows = (bound * (1.0 + ROUNDING_ERROR)).floor();
    rows.is_finite().then_some(Estimate { rows, low: 0.0, high: rows, method: Method::Bound })
}
