use crate::fixtures::*;
use cardest_join_sample::{Array, Consumer, Heap, JoinSampler, KeyedRows, Outcome, Strategy};
use std::collections::BTreeMap;

/// Counts the rows that it is given.
struct Tally<F>(F, BTreeMap<Vec<u32>, f64>);

impl<F: Fn(&[u32]) -> bool> Consumer for Tally<F> {
    fn accepts(&mut self, rows: &[u32]) -> bool {
        self.0(rows)
    }

    fn emit(&mut self, rows: &[u32]) {
        *self.1.entry(rows.to_vec()).or_default() += 1.0;
    }
}

fn keyed(query: &Query) -> Vec<KeyedRows> {
    let relation = |relation: usize| {
        let rows = query.tables[relation].rows();
        let keys = query.classes.iter().enumerate().filter_map(|(class, members)| {
            let &member = members.iter().find(|member| member.relation == relation)?;
            Some((class, Array::from_fn(&Heap, rows, |row| query.value(member, Some(row)) as u32)))
        });
        KeyedRows { rows, keys: keys.collect() }
    };
    query.all().iter().map(relation).collect()
}

/// Pearson's test against every row of the join, at about four standard deviations.
#[track_caller]
fn assert_uniform(query: &Query, strategy: Strategy, accepts: impl Fn(&[u32]) -> bool) {
    let joined = query.inner_join(query.all()).into_iter();
    let mut rows: Vec<Vec<u32>> =
        joined.map(|row| row.iter().flatten().map(|&row| row as u32).collect()).collect();
    rows.retain(|row| accepts(row));
    assert!(rows.len() > 20, "only {} rows", rows.len());
    let (inputs, mut tally, expected) = (keyed(query), Tally(accepts, BTreeMap::new()), 30.0);
    let mut sampler = JoinSampler::new(&Heap, &inputs).unwrap();
    sampler.strategy = strategy;
    // Requests this small are met by drawing, where a large one would be met by listing the join.
    for seed in 0..rows.len() as u64 * expected as u64 {
        assert_eq!(sampler.sample(1, seed, &mut tally), Outcome::Complete);
    }
    assert!(tally.1.keys().eq(&rows), "the rows drawn are not those of the join");
    let statistic: f64 = tally.1.values().map(|seen| (seen - expected).powi(2) / expected).sum();
    let freedom = rows.len() as f64 - 1.0;
    assert!((statistic - freedom).abs() < 4.0 * (2.0 * freedom).sqrt(), "{statistic} at {freedom} degrees");
}

#[test]
fn acyclic_joins_and_cross_products_are_sampled_uniformly() {
    for pattern in [&[(0, 1), (1, 2), (1, 3)][..], &[(0, 1), (0, 1), (2, 3)]] {
        assert_uniform(&Query::pattern(&random_edges(1, 14, 5), pattern), Strategy::SpanningTree, |_| true);
    }
}

#[test]
fn both_strategies_sample_cycles_uniformly() {
    let lollipop = &[(0, 1), (1, 2), (2, 0), (2, 3)][..];
    let diamond = &[(0, 1), (1, 2), (2, 0), (1, 3), (3, 2)][..];
    for (pattern, edges) in [(TRIANGLE, 20), (lollipop, 12), (diamond, 9)] {
        for strategy in [Strategy::Degrees, Strategy::SpanningTree] {
            assert_uniform(&Query::pattern(&random_edges(2, edges, 4), pattern), strategy, |_| true);
        }
    }
}

#[test]
fn refusing_rows_keeps_the_others_uniform() {
    let query = Query::pattern(&random_edges(3, 25, 5), &[(0, 1), (1, 2)]);
    assert_uniform(&query, Strategy::SpanningTree, |rows| rows[0] < rows[1]);
}

/// Edges to and from one hub: very many paths, and only the triangles that `more` edges make.
fn hub(spokes: i64, more: &[(i64, i64)]) -> Vec<KeyedRows> {
    let edges = (1..=spokes).flat_map(|spoke| [(0, spoke), (spoke, 0)]).chain(more.iter().copied());
    let (from, to) = edges.unzip();
    keyed(&Query::pattern(&table(vec![from, to]), TRIANGLE))
}

#[test]
fn an_empty_cycle_ends_without_walking_its_paths() {
    let (inputs, mut tally) = (hub(20_000, &[]), Tally(|_: &[u32]| true, BTreeMap::new()));
    let mut sampler = JoinSampler::new(&Heap, &inputs).unwrap();
    assert_eq!(sampler.strategy, Strategy::Degrees);
    assert_eq!(sampler.sample(10, 0, &mut tally), Outcome::Empty);
    assert!(tally.1.is_empty());
}

#[test]
fn the_few_rows_of_a_sparse_cycle_are_listed_and_drawn_evenly() {
    let (inputs, mut tally) = (hub(5000, &[(1, 2)]), Tally(|_: &[u32]| true, BTreeMap::new()));
    assert_eq!(JoinSampler::new(&Heap, &inputs).unwrap().sample(3000, 0, &mut tally), Outcome::Complete);
    assert_eq!((tally.1.len(), tally.1.values().sum()), (3, 3000.0));
    assert!(tally.1.values().all(|seen| (900.0..1100.0).contains(seen)));
}

#[test]
fn a_heavy_key_that_joins_nothing_does_not_hide_a_light_one() {
    // Key 0 has 1000^7 rows in the star, and the last table lacks it.
    let mut tables = vec![table(vec![[0; 1000].into_iter().chain([1]).collect()]); 7];
    tables.push(table(vec![vec![1]]));
    let mut classes = vec![(0..7).map(|relation| at(relation, 0)).collect::<Vec<_>>()];
    classes[0].push(at(7, 0));
    let inputs = keyed(&Query { tables, classes, ..Query::default() });
    let mut tally = Tally(|_: &[u32]| true, BTreeMap::new());
    assert_eq!(JoinSampler::new(&Heap, &inputs).unwrap().sample(5, 0, &mut tally), Outcome::Complete);
    assert_eq!(Vec::from_iter(tally.1), [([[1000; 7].as_slice(), &[0]].concat(), 5.0)]);
}
