//! The size of one junction: the join of its filtered members.

use super::SketchedPredicate;
use super::multiplicity::partner_ratio;
use crate::graph::JoinGraph;
use crate::methods::cse::Cse;
use crate::sketch::{Junction, KeySample, binomial_mean_lookup};

/// The variance of the logarithm that a filter adds for each factor of e by which it thins its relation.
const FILTER_VARIANCE: f64 = 0.4;
/// A filter that favours heavy keys or light ones changes what the other filters meet. This is the
/// error, relative to the logarithm of its partner ratio.
const RATIO_ERROR: f64 = 0.4;

#[derive(Clone, Copy)]
pub struct JunctionEstimate {
    pub rows: f64,
    /// Of the logarithm.
    pub variance: f64,
}

impl JunctionEstimate {
    pub fn new(graph: &JoinGraph, junction: &Junction, sketch_keys: usize, scans: &mut Cse) -> Option<Self> {
        let sample = KeySample::new(graph, junction, sketch_keys, false)?;
        let unfiltered = sample.unfiltered_join()?;
        let rows = unfiltered.cardinality();
        let mut variance = if rows > 0.0 { unfiltered.variance() / rows / rows } else { 1.0 };
        let (mut fraction, mut least_fraction) = (1.0, 1.0);
        let mut sketched = Vec::new();
        for (position, member) in junction.members.iter().enumerate() {
            let relation = &graph.relations[member.relation];
            if relation.filter.predicates().is_empty() {
                continue;
            }
            let selectivity = scans.scan(member.relation).rows / relation.table.rows().max(1.0);
            let narrowest = SketchedPredicate::narrowest(relation, &member.key);
            let (ratio, ratio_variance) = partner_ratio(relation, &sample, position, narrowest.as_ref())?;
            let joined = (selectivity * ratio).min(1.0);
            fraction *= joined;
            least_fraction = joined.min(least_fraction);
            variance += ratio_variance + (RATIO_ERROR * ratio.max(1e-3).ln()).powi(2);
            variance -= FILTER_VARIANCE * selectivity.clamp(1e-6, 1.0).ln();
            sketched.extend(narrowest.map(|predicate| (selectivity, predicate)));
        }
        sketched.sort_by(|a, b| a.0.total_cmp(&b.0));
        if let [(_, narrowest), others @ ..] = &sketched[..] {
            fraction *= others.iter().map(|(_, other)| overlap_ratio(narrowest, other)).product::<f64>();
        }
        let rows = rows * fraction.min(least_fraction);
        // A join of a few rows could as well have a few more.
        Some(Self { rows, variance: variance + 1.0 / rows.max(1.0) })
    }
}

/// How many more keys two filtered relations share than they would if their filters chose keys
/// independently. It leaves 1 only as far as the error of the HyperLogLog sketches demands.
fn overlap_ratio(a: &SketchedPredicate, b: &SketchedPredicate) -> f64 {
    let (a_passing, b_passing) = (a.keys.select(&a.fractions), b.keys.select(&b.fractions));
    let (a_all, b_all) = (a.keys.select_all(), b.keys.select_all());
    let [both, first, second, neither] =
        [(&a_passing, &b_passing), (&a_passing, &b_all), (&a_all, &b_passing), (&a_all, &b_all)]
            .map(|(a, b)| a.shared_keys(b, binomial_mean_lookup));
    let independent = first.likely * second.likely / neither.likely;
    if independent >= 1.0 && independent.is_finite() {
        independent.clamp(both.low, both.high) / independent
    } else {
        1.0
    }
}
