use crate::coverage::Coverage;
use crate::fixtures::*;
use cardest_core::estimate::{Effort, Estimator};
use cardest_core::graph::JoinKind;
use cardest_join_sample::Drs;
use memory_tables::MemoryTable;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use std::collections::BTreeSet;

/// For each vertex, the triangles that start there.
fn triangles(edges: &MemoryTable, vertices: usize) -> Vec<f64> {
    let mut targets = vec![Vec::new(); vertices];
    let end = |column: usize, row| edges.columns[column].position(row).unwrap() as usize;
    (0..edges.rows()).for_each(|row| targets[end(0, row)].push(end(1, row)));
    let count = |start: usize| {
        let ends =
            targets[start].iter().flat_map(|&second| &targets[second]).flat_map(|&third| &targets[third]);
        ends.filter(|&&end| end == start).count() as f64
    };
    (0..vertices).map(count).collect()
}

#[test]
fn small_joins_of_any_shape_are_counted_closely_in_any_order() {
    let mut misses = 0;
    for seed in 0..60 {
        let query = Query::random_inner(seed, 4, 20);
        let graph = query.graph(WHOLE);
        let mut reused = Drs::new(graph.clone(), Effort::DEFAULT);
        for set in subsets(query.all()) {
            let (estimate, actual) = (reused.estimate(set).unwrap(), query.count(set));
            assert_eq!(Some(estimate), Drs::new(graph.clone(), Effort::DEFAULT).estimate(set));
            assert!(q_error(estimate.rows, actual) < 1.25, "seed {seed}: {estimate:?} for {actual}");
            misses += usize::from(actual < estimate.low - 1e-6 || actual > estimate.high + 1e-6);
        }
    }
    assert!(misses < 10, "{misses}");
}

#[test]
fn the_stated_error_holds_at_the_stated_confidence() {
    let mut coverage = Coverage::default();
    for seed in 0..320 {
        let random = &mut SmallRng::seed_from_u64(seed);
        let pairs: BTreeSet<_> =
            skewed(random, 2500, 100).into_iter().zip(skewed(random, 2500, 100)).collect();
        let edges = table(<[_; 2]>::from(pairs.into_iter().unzip::<_, _, Vec<_>, Vec<_>>()).into());
        let query = Query::pattern(&edges, TRIANGLE);
        let estimate = Drs::new(query.graph(WHOLE), Effort::DEFAULT).estimate(query.all()).unwrap();
        assert!(estimate.high < 1.11 * estimate.rows, "{estimate:?}");
        coverage.add(estimate, triangles(&edges, 100).iter().sum());
    }
    coverage.assert_holds("triangles", 1.11 * 1.11);
}

#[test]
fn bags_estimate_cycles_that_one_trial_rarely_closes_together() {
    // Every vertex has 12 edges to random others, so few paths of two edges can be closed.
    let target = |row: u64| (cardest_core::util::hash::mix(row) % 1000) as i64;
    let edges = table(vec![(0..12_000).map(|row| row / 12).collect(), (0..12_000).map(target).collect()]);
    let petals: Vec<_> =
        (0..5).flat_map(|at| [(0, 2 * at + 1), (2 * at + 1, 2 * at + 2), (2 * at + 2, 0)]).collect();
    let query = Query::pattern(&edges, &petals);
    let actual: f64 = triangles(&edges, 1000).iter().map(|count| count.powi(5)).sum();
    let estimate = Drs::new(query.graph(WHOLE), Effort::DEFAULT).estimate(query.all()).unwrap();
    assert!(
        (estimate.low..=estimate.high).contains(&actual) && estimate.spread() < 3.0,
        "{estimate:?} for {actual}"
    );
}

#[test]
fn an_empty_cycle_is_found_to_be_empty() {
    let edges = table(vec![(0..200).collect(), (1..=200).collect()]);
    let query = Query::pattern(&edges, TRIANGLE);
    assert_eq!(Drs::new(query.graph(WHOLE), Effort::DEFAULT).estimate(query.all()).unwrap().high, 0.0);
}

#[test]
fn sampled_tables_widen_the_interval() {
    let mut coverage = Coverage::default();
    for seed in 0..300 {
        let query = Query::pattern(&random_edges(seed, 1500, 300), &[(0, 1), (1, 2)]);
        let estimate = Drs::new(query.graph(500), Effort::DEFAULT).estimate(query.all()).unwrap();
        let actual = rows(&mut Drs::new(query.graph(WHOLE), Effort::DEFAULT), query.all());
        assert!(estimate.spread() < 2.0, "{estimate:?}");
        coverage.add(estimate, actual);
    }
    coverage.assert_holds("paths", 2.0);
}

#[test]
fn special_joins_are_left_to_other_methods() {
    let query =
        (0..).map(Query::random_shape).find(|query| query.special_joins[0].kind == JoinKind::Left).unwrap();
    assert_eq!(Drs::new(query.graph(WHOLE), Effort::DEFAULT).estimate(query.all()), None);
}
