//! The `sample` method against exact counts.

#[allow(dead_code, reason = "shared with the tests of large joins")]
#[path = "large_joins/fixtures.rs"]
mod fixtures;

use cardest_core::auto::{Counter, Policy};
use cardest_core::estimate::{Effort, Estimate, Estimator};
use cardest_core::filter::ValueSet;
use cardest_core::methods::sample::Sample;
use cardest_core::util::relation_set::RelationSet;
use fixtures::{Query, WHOLE, at, skewed, table};
use memory_tables::MemoryTable;
use rand::SeedableRng;
use rand::rngs::SmallRng;

#[test]
fn small_joins_of_whole_tables_are_counted_exactly_in_every_shape() {
    let mut answered = 0;
    for seed in 0..5000 {
        let query = if seed % 2 == 0 { Query::random_shape(seed) } else { Query::random_inner(seed, 4, 12) };
        if let Some(estimate) = Sample::new(query.graph(WHOLE), Effort(1000.0)).estimate(query.all()) {
            let truth = query.count(query.all());
            assert!((estimate.rows - truth).abs() <= 1e-6 * truth, "seed {seed}: {estimate:?} for {truth}");
            answered += 1;
        }
    }
    assert!(answered > 4670, "{answered} answered");
}

/// A chain of two skewed many-to-many joins with a filter at each end, and its count.
fn chain(seed: u64) -> (Query, f64) {
    const KEYS: usize = 1500;
    let random = &mut SmallRng::seed_from_u64(seed);
    let columns: [[Vec<i64>; 2]; 3] =
        std::array::from_fn(|_| [skewed(random, 6000, KEYS), skewed(random, 6000, KEYS)]);
    let degrees = |[keys, others]: &[Vec<i64>; 2]| {
        let mut degrees = [0.0; KEYS];
        keys.iter().zip(others).filter(|row| *row.1 <= 200).for_each(|row| degrees[*row.0 as usize] += 1.0);
        degrees
    };
    let (first, last) = (degrees(&columns[0]), degrees(&columns[2]));
    let truth =
        columns[1][0].iter().zip(&columns[1][1]).map(|(&a, &b)| first[a as usize] * last[b as usize]).sum();
    let query = Query {
        tables: columns.map(|columns| table(columns.into())).into(),
        classes: vec![vec![at(0, 0), at(1, 0)], vec![at(1, 1), at(2, 0)]],
        filters: [0, 2].map(|relation| (at(relation, 1), ValueSet::at_most(200.0))).into(),
        ..Query::default()
    };
    (query, truth)
}

#[test]
fn estimates_are_nearly_unbiased() {
    const RUNS: u64 = 24;
    for sample_rows in [WHOLE, 1500] {
        let run = |seed| {
            let (query, truth) = chain(seed);
            Counter::new(&Policy::AUTO, &query.graph(sample_rows), None)
                .estimate(query.all())
                .unwrap()
                .scaled(1.0 / truth)
        };
        let ratios: Vec<Estimate> = (0..RUNS).map(run).collect();
        let mean = ratios.iter().map(|ratio| ratio.rows).sum::<f64>() / RUNS as f64;
        assert!((mean - 1.0).abs() < 0.08, "at {sample_rows} rows: mean {mean}");
    }
}

#[test]
fn an_estimate_does_not_depend_on_what_was_asked_before() {
    let query = chain(1).0;
    let sets = [0b011, 0b110, 0b111].map(RelationSet);
    let ask = |order: [usize; 3]| {
        let mut estimator = Counter::new(&Policy::AUTO, &query.graph(1500), None);
        let mut answers = order.map(|position| (position, estimator.estimate(sets[position])));
        answers.sort_by_key(|answer| answer.0);
        answers
    };
    assert_eq!(ask([0, 1, 2]), ask([2, 1, 0]));
}

#[test]
fn groups_are_extrapolated_from_a_sample() {
    let rows = 40_000;
    let columns = vec![(0..rows).map(|row| row / 4).collect(), (0..rows).map(|row| row % 30).collect()];
    let query = Query { tables: vec![table(columns)], ..Query::default() };
    let mut sample = Sample::new(query.graph(4000), Effort::DEFAULT);
    for (columns, truth) in [(&[0][..], 10_000.0), (&[1], 30.0), (&[0, 1], 40_000.0)] {
        let attributes: Vec<_> = columns.iter().map(|&column| at(0, column)).collect();
        let groups = sample.groups(query.all(), &attributes).unwrap().rows;
        assert!((groups / truth - 1.0).abs() < 0.15, "{groups} for {truth}");
    }
}

#[test]
fn a_few_certain_matches_do_not_pass_for_a_precise_count() {
    // Both sides are too large to be taken whole. They share only ten keys, of which 0 is always drawn
    // because it is heavy, though in rows that fail.
    let left = (0..5000).map(|row| if row < 10 { row } else { -row }).collect();
    let right = (0..5000).chain(std::iter::repeat_n(0, 5000)).collect();
    let query = Query {
        tables: vec![table(vec![left]), table(vec![right, (0..10_000).collect()])],
        classes: vec![vec![at(0, 0), at(1, 0)]],
        filters: vec![(at(1, 1), ValueSet::at_most(4999.0))],
        ..Query::default()
    };
    let estimate = Sample::new(query.graph(WHOLE), Effort::DEFAULT).estimate(query.all()).unwrap();
    assert!(estimate.low <= 10.0 && 10.0 <= estimate.high, "{estimate:?}");
}

#[test]
fn a_sub_plan_finds_the_few_parents_that_have_all_the_children() {
    for sample_rows in [WHOLE, 400] {
        let parents = table(vec![(0..3000).collect()]);
        let children = table(vec![(0..9000).map(|row| 1000 + row % 3).collect()]);
        let query = Query {
            tables: vec![parents.clone(), children, parents],
            classes: vec![vec![at(0, 0), at(1, 0), at(2, 0)]],
            ..Query::default()
        };
        let graph = query.graph(sample_rows);
        assert_eq!(graph.table(0).order().importance()[..32].iter().filter(|&&level| level > 4).count(), 3);
        let rows = Sample::new(graph, Effort::DEFAULT).estimate(RelationSet(0b011)).unwrap().rows;
        assert!((rows / 9000.0 - 1.0).abs() < 0.05, "{rows} at {sample_rows} rows");
    }
}

#[test]
fn a_heavy_key_of_an_unknown_join_is_not_missed() {
    let without_keys = |values: Vec<i64>| MemoryTable { keys: Vec::new(), ..table(vec![values]) };
    let parents = without_keys((0..3000).collect());
    let children = without_keys((0..3000).chain(std::iter::repeat_n(1234, 30_000)).collect());
    let query = Query {
        tables: vec![parents, children],
        classes: vec![vec![at(0, 0), at(1, 0)]],
        ..Query::default()
    };
    let rows = Sample::new(query.graph(WHOLE), Effort::DEFAULT).estimate(query.all()).unwrap().rows;
    assert!((rows / 33_000.0 - 1.0).abs() < 0.05, "{rows}");
}
