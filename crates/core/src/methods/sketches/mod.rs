//! The `bucket_sketch` and `translation_grid` methods, after Müller's *Selected Problems in Cardinality Estimation*.
//!
//! Each junction of a join tree starts from its unfiltered size. A filter then leaves the fraction of the joined rows
//! that CSE gives it of the table, times its *degree ratio*: how many partners its rows have, against any rows. Both
//! come from `JoinSketch`es, so a count takes no pass over a sample. `bucket_sketch` takes a relation's junctions to be
//! independent, and `translation_grid` reads from the grids how they go together.

mod overlap;
mod partners;

use super::cse::{Cse, MIN_ROWS};
use super::factor::Factor;
use super::remember::Remembered;
use crate::estimate::{Effort, Estimate, Estimator, Method};
use crate::graph::JoinGraph;
use crate::sketch::{JoinTree, Junction, Member};
use crate::synopsis::JoinSketch;
use crate::util::hash::Map;
use crate::util::relation_set::RelationSet;
use partners::Partners;
use std::rc::Rc;

/// The variance of the logarithm that a filter adds for each factor of e by which it thins its relation. It is the
/// least at which 95% of the intervals hold on skewed data.
const FILTER_VARIANCE: f64 = 0.4;
/// The same for taking a relation's two junctions as independent.
const BRIDGE_VARIANCE: f64 = 0.36;

pub struct Sketches {
    graph: Rc<JoinGraph>,
    method: Method,
    scans: Remembered<Cse>,
    /// By the member and its partner.
    sketches: Map<[Member; 2], Option<Rc<JoinSketch>>>,
    junctions: Map<Junction, Option<Factor>>,
    /// By the relation and its partners.
    relations: Map<(usize, RelationSet), Option<Factor>>,
    counts_overlap: bool,
}

impl Sketches {
    /// `method` is `BucketSketch` or `TranslationGrid`.
    pub fn new(graph: Rc<JoinGraph>, effort: Effort, method: Method) -> Self {
        let (sketches, junctions, relations) = Default::default();
        Self {
            scans: Remembered::new(graph.clone(), effort, Cse::new),
            graph,
            method,
            sketches,
            junctions,
            relations,
            counts_overlap: true,
        }
    }

    /// Translation grids without the overlap of filters, which takes longer than all the rest, and which a check of the
    /// chosen plan shows anyway.
    pub fn for_search(graph: Rc<JoinGraph>, effort: Effort) -> Self {
        Self { counts_overlap: false, ..Self::new(graph, effort, Method::TranslationGrid) }
    }

    /// The other members of the junction, as the one in `position` sees them.
    fn partners(&mut self, junction: &Junction, position: usize) -> Option<Vec<Rc<JoinSketch>>> {
        let (graph, member) = (&self.graph, &junction.members[position]);
        let index = |member: &Member| graph.table(member.relation).key_index(&member.key);
        let sketch = |other: &Member| {
            let open = || graph.table(member.relation).join_sketch(&*index(member)?, &*index(other)?);
            self.sketches.entry([member.clone(), other.clone()]).or_insert_with(open).clone()
        };
        junction.members.iter().filter(|&other| other != member).map(sketch).collect()
    }

    /// The unfiltered rows of a junction, with the overlap of its filters' keys.
    fn junction(&mut self, junction: &Junction) -> Option<Factor> {
        if let Some(&known) = self.junctions.get(junction) {
            return known;
        }
        let graph = self.graph.clone();
        let as_seen_by = |(position, member): (usize, &Member)| {
            Some(
                Partners::new(&graph.relations[member.relation], self.partners(junction, position)?)
                    .joined_rows(),
            )
        };
        let sizes: Option<Vec<Factor>> = junction.members.iter().enumerate().map(as_seen_by).collect();
        // A grid that has missed a heavy key is too low and yet looks sure, so the greatest lower end decides.
        let size =
            sizes.and_then(|sizes| sizes.into_iter().max_by(|a, b| a.lower_end().total_cmp(&b.lower_end())));
        let overlap = if self.counts_overlap { overlap::ratio(&graph, junction) } else { 1.0 };
        let size = size.map(|size| size.times(Factor::exact(overlap)));
        *self.junctions.entry(junction.clone()).or_insert(size)
    }

    /// What a relation's filter leaves of the unfiltered join, over the table's rows for each junction but one.
    fn relation(&mut self, tree: &JoinTree, number: usize) -> Option<Factor> {
        let members = tree.junctions_of(number).flat_map(|(junction, _)| &tree.junctions[junction].members);
        let key = (number, members.map(|member| member.relation).collect());
        let factor = self.relations.get(&key).copied().unwrap_or_else(|| self.new_relation(tree, number));
        *self.relations.entry(key).or_insert(factor)
    }

    fn new_relation(&mut self, tree: &JoinTree, number: usize) -> Option<Factor> {
        let (graph, scan) = (self.graph.clone(), self.scans.estimate(RelationSet::single(number))?);
        let relation = &graph.relations[number];
        let of_junction = |(junction, position)| self.partners(&tree.junctions[junction], position);
        let by_junction: Vec<_> = tree.junctions_of(number).map(of_junction).collect::<Option<_>>()?;
        let (rows, bridges) = (relation.table.rows().max(1.0), by_junction.len() as f64 - 1.0);
        let selectivity = scan.rows / rows;
        let variance = scan.log_variance() - FILTER_VARIANCE * selectivity.clamp(1e-6, 1.0).ln();
        let (mut fraction, mut bridge) =
            (Factor { value: selectivity, variance }, Factor::exact(rows.powf(-bridges)));
        if self.method == Method::TranslationGrid && bridges > 0.0 {
            let all = Partners::new(relation, by_junction.concat());
            fraction = fraction.times(all.degree_ratio(scan.rows));
            bridge = bridge.times(all.correlation(by_junction));
        } else {
            for sketches in by_junction {
                fraction = fraction.times(Partners::new(relation, sketches).degree_ratio(scan.rows));
            }
            bridge.variance = bridges * BRIDGE_VARIANCE;
        }
        Some(Factor { value: fraction.value.min(1.0), ..fraction }.times(bridge))
    }
}

impl Estimator for Sketches {
    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        if relations.len() == 1 {
            return Some(Estimate { method: self.method, ..self.scans.estimate(relations)? });
        }
        let tree = JoinTree::new(&self.graph, relations)?;
        let mut factors: Vec<_> = tree.junctions.iter().map(|junction| self.junction(junction)).collect();
        factors.extend(relations.iter().map(|relation| self.relation(&tree, relation)));
        // Logarithms, since a long product can overflow before it is divided.
        let (log_rows, variance) = factors.into_iter().try_fold((0.0, 0.0), |sums, factor| {
            Some((sums.0 + factor?.value.ln(), sums.1 + factor?.variance))
        })?;
        let rows = f64::exp(log_rows).max(MIN_ROWS);
        // A join of a few rows could as well have a few more.
        let estimate = Estimate::with_log_variance(rows, variance + 1.0 / rows.max(1.0), self.method);
        let (low, high) = ((estimate.low - 1.0).max(0.0).floor(), estimate.high.ceil());
        high.is_finite().then_some(Estimate { low, high, ..estimate })
    }
}
