//! The `bucket_sketch` method, from Müller's *Selected Problems in Cardinality Estimation*.
//!
//! The thesis joins two tables. Here each junction of a join tree starts from its unfiltered size, and
//! bucket sketches tell what the filters leave of it. Junctions are taken to be independent.

mod junction;
mod multiplicity;

use super::cse::{Cse, MIN_ROWS};
use crate::estimate::{Effort, Estimate, Estimator, Method};
use crate::filter::Predicate;
use crate::graph::{JoinGraph, Relation};
use crate::sketch::{BucketSketch, ColumnSketch, JoinTree, Junction};
use crate::util::hash::Map;
use crate::util::relation_set::RelationSet;
use crate::value::ColumnId;
use junction::JunctionEstimate;
use std::rc::Rc;

/// The light keys on which an unfiltered junction is counted at the default effort. Arbitrary.
const SKETCH_KEYS: usize = 16_384;
/// The error of taking a relation's two joins as independent, as the standard deviation of the logarithm.
const BRIDGE_SPREAD: f64 = 0.6;

pub struct BucketSketches {
    graph: Rc<JoinGraph>,
    sketch_keys: usize,
    scans: Cse,
    junctions: Map<Junction, Option<JunctionEstimate>>,
}

impl BucketSketches {
    pub fn new(graph: Rc<JoinGraph>, effort: Effort) -> Self {
        let sketch_keys = effort.scale(SKETCH_KEYS).max(SKETCH_KEYS / 8);
        Self { scans: Cse::new(graph.clone(), effort), graph, sketch_keys, junctions: Map::default() }
    }

    fn junction(&mut self, junction: &Junction) -> Option<JunctionEstimate> {
        let estimate = || JunctionEstimate::new(&self.graph, junction, self.sketch_keys, &mut self.scans);
        *self.junctions.entry(junction.clone()).or_insert_with(estimate)
    }
}

impl Estimator for BucketSketches {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        if let Some(relation) = relations.only() {
            return Some(Estimate { method: Method::BucketSketch, ..self.scans.scan(relation) });
        }
        let tree = JoinTree::new(&self.graph, relations)?;
        // Logarithms, since a long product can overflow before it is divided.
        let (mut log_rows, mut variance) = (0.0, 0.0);
        for junction in &tree.junctions {
            let estimate = self.junction(junction)?;
            log_rows += estimate.rows.ln();
            variance += estimate.variance;
        }
        for relation in relations.iter() {
            let (scan, bridges) =
                (self.scans.scan(relation), tree.junctions_of(relation).count() as f64 - 1.0);
            log_rows -= bridges * scan.rows.max(MIN_ROWS).ln();
            variance += scan.log_variance() + bridges * BRIDGE_SPREAD.powi(2);
        }
        let estimate =
            Estimate::with_log_variance(log_rows.exp().max(MIN_ROWS), variance, Method::BucketSketch);
        let (low, high) = (estimate.low.floor(), estimate.high.ceil());
        high.is_finite().then_some(Estimate { low, high, ..estimate })
    }
}

/// A predicate whose column has a bucket sketch of a given key.
struct SketchedPredicate {
    sketch: Rc<ColumnSketch>,
    keys: Rc<BucketSketch>,
    fractions: Vec<f64>,
}

impl SketchedPredicate {
    fn new(relation: &Relation, predicate: &Predicate, key: &[ColumnId]) -> Option<Self> {
        let (column, values) = predicate.column.zip(predicate.values.as_ref())?;
        let sketch = ColumnSketch::of(&relation.table, column)?;
        let keys = sketch.by_key(&relation.table, column, key)?;
        Some(Self { fractions: sketch.histogram.fractions(values), sketch, keys })
    }

    /// The one that passes the fewest rows.
    fn narrowest(relation: &Relation, key: &[ColumnId]) -> Option<Self> {
        let all =
            relation.filter.predicates().iter().filter_map(|predicate| Self::new(relation, predicate, key));
        all.min_by(|a, b| a.rows().total_cmp(&b.rows()))
    }

    fn rows(&self) -> f64 {
        self.sketch.histogram.count(&self.fractions).likely
    }
}
