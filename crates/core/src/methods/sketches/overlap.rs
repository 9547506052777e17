//! Whether the filters of a junction choose the same keys, by the HyperLogLog sketches of their buckets.

use crate::filter::Predicate;
use crate::graph::JoinGraph;
use crate::sketch::{ColumnSketch, Junction, KeySelection, Member, binomial_mean_lookup};

/// Two filters that each pass more than this cannot overlap by more than the error of the sketches.
const MAX_SELECTIVITY: f64 = 0.25;

/// How many more keys the filtered members share than they would if their filters chose keys independently.
pub fn ratio(graph: &JoinGraph, junction: &Junction) -> f64 {
    let is_selective = |member: &&Member| graph.relations[member.relation].selectivity() <= MAX_SELECTIVITY;
    let selective: Vec<&Member> = junction.members.iter().filter(is_selective).collect();
    let mut keys: Vec<_> = selective
        .iter()
        .filter(|_| selective.len() > 1)
        .filter_map(|member| keys_of(graph, member))
        .collect();
    keys.sort_by(|a, b| a[0].rows.likely.total_cmp(&b[0].rows.likely));
    keys.split_first()
        .map_or(1.0, |(narrowest, others)| others.iter().map(|other| of_pair(narrowest, other)).product())
}

/// The keys that the member's narrowest predicate passes, and all its keys.
fn keys_of(graph: &JoinGraph, member: &Member) -> Option<[KeySelection; 2]> {
    let relation = &graph.relations[member.relation];
    let sketched = |predicate: &Predicate| {
        let (column, values) = predicate.column.zip(predicate.values.as_ref())?;
        let sketch = ColumnSketch::of(&relation.table, column)?;
        let keys = ColumnSketch::by_key(&relation.table, column, &member.key)?;
        Some((keys.select(&sketch.histogram.fractions(values)), keys))
    };
    let all = relation.filter.predicates().iter().filter_map(sketched);
    let (passing, keys) = all.min_by(|a, b| a.0.rows.likely.total_cmp(&b.0.rows.likely))?;
    Some([passing, keys.select_all()])
}

/// It leaves 1 only as far as the error of the sketches demands.
fn of_pair([a_passing, a_all]: &[KeySelection; 2], [b_passing, b_all]: &[KeySelection; 2]) -> f64 {
    let [both, first, second, neither] =
        [(a_passing, b_passing), (a_passing, b_all), (a_all, b_passing), (a_all, b_all)]
            .map(|(a, b)| a.shared_keys(b, binomial_mean_lookup));
    let independent = first.likely * second.likely / neither.likely;
    if independent >= 1.0 && independent.is_finite() {
        independent.clamp(both.low, both.high) / independent
    } else {
        1.0
    }
}
