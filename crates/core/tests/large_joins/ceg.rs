use crate::fixtures::*;
use cardest_core::estimate::{Estimate, Estimator, Method};
use cardest_core::filter::ValueSet;
use cardest_core::graph::{JoinKind, SpecialJoin};
use cardest_core::methods::ceg::Ceg;
use cardest_core::util::relation_set::RelationSet;
use rand::SeedableRng;
use rand::rngs::SmallRng;

/// The method alone, and `auto`'s composer over pairs and over triples.
fn composers(query: &Query, direct: impl Estimator + Clone + 'static) -> [Ceg; 3] {
    let (graph, direct) = (query.graph(WHOLE), Box::new(direct));
    [
        Ceg::new(graph.clone(), direct.clone()),
        Ceg::with_direct_size(graph.clone(), direct.clone(), 2),
        Ceg::with_direct_size(graph, direct, 3),
    ]
}

#[track_caller]
fn assert_close(estimate: f64, expected: f64) {
    assert!((estimate / expected - 1.0).abs() < 1e-9, "{estimate} is not {expected}");
}

/// Every table has each of 10 keys twice, in one class.
fn star(tables: usize) -> Query {
    Query {
        tables: vec![table(vec![(0..20).map(|row| row / 2).collect()]); tables],
        classes: vec![(0..tables).map(|relation| at(relation, 0)).collect()],
        ..Query::default()
    }
}

#[test]
fn seventeen_tables_on_one_key_need_only_small_joins() {
    let query = star(17);
    let oracle = Oracle::new(&query);
    for mut ceg in composers(&query, *oracle.clone()) {
        assert_close(rows(&mut ceg, query.all()), 10.0 * 2f64.powi(17));
        let mut asked = oracle.asked.take();
        assert!(asked.iter().all(|set| set.len() <= 3));
        asked.sort_unstable();
        assert!(asked.is_sorted_by(|a, b| a < b), "a join was estimated twice");
    }
}

#[test]
fn estimates_do_not_depend_on_the_order_of_asking_and_are_zero_only_if_empty() {
    for seed in 0..25 {
        let query = Query::random_inner(seed, 5, 10);
        let both = || composers(&query, *Oracle::new(&query));
        for (mut upward, mut downward) in both().into_iter().zip(both()) {
            let expected: Vec<f64> = subsets(query.all()).map(|set| rows(&mut upward, set)).collect();
            for (set, &expected) in subsets(query.all()).rev().zip(expected.iter().rev()) {
                assert_eq!(rows(&mut downward, set), expected);
                assert!(expected > 0.0 || query.count(set) == 0.0);
            }
        }
    }
}

#[test]
fn an_unfiltered_parent_changes_nothing_and_a_filtered_one_only_removes_rows() {
    let random = &mut SmallRng::seed_from_u64(1);
    let mut query = star(6);
    query.tables = (0..5).map(|_| table(vec![skewed(random, 40, 15)])).collect();
    query.tables.push(table(vec![(0..15).collect()]));
    let children = RelationSet::first(5);
    for mut ceg in composers(&query, *Oracle::new(&query)) {
        assert_close(rows(&mut ceg, query.all()), rows(&mut ceg, children));
    }
    query.filters.push((at(5, 0), ValueSet::at_least(3.0)));
    for mut ceg in composers(&query, *Oracle::new(&query)) {
        assert!(rows(&mut ceg, query.all()) < rows(&mut ceg, children));
    }
}

#[test]
fn a_cycle_is_closed_at_its_own_rate() {
    // Each vertex has an edge to the next two, so a path of four edges returns only by the rare way round.
    let edges = table(vec![
        (0..16).map(|row| row / 2).collect(),
        (0..16).map(|row| (row / 2 + 1 + row % 2) % 8).collect(),
    ]);
    let query = Query::pattern(&edges, &[(0, 1), (1, 2), (2, 3), (3, 0), (0, 4), (4, 5)]);
    assert_eq!(query.count(query.all()), 32.0);
    for mut ceg in composers(&query, *Oracle::new(&query)) {
        assert_close(rows(&mut ceg, query.all()), 32.0);
    }
    // Without the cycle's count, one path in 8 is taken to return.
    for mut ceg in composers(&query, Oracle { max_tables: 3, ..*Oracle::new(&query) }) {
        assert_close(rows(&mut ceg, query.all()), 64.0);
    }
}

#[test]
fn special_joins_extend_the_relations_that_they_name() {
    let mut query = star(4);
    for (kind, keys) in
        [(JoinKind::Left, vec![0, 0, 0, 1]), (JoinKind::Semi, (0..10).collect()), (JoinKind::Anti, vec![77])]
    {
        let right = query.tables.len();
        query.tables.push(table(vec![keys]));
        let on = vec![equal(at(right - 4, 0), at(right, 0))];
        let (left, right) = (RelationSet::single(right - 4), RelationSet::single(right));
        query.special_joins.push(SpecialJoin { kind, left, right, on });
    }
    for mut ceg in composers(&query, Oracle { max_tables: 3, ..*Oracle::new(&query) }) {
        assert_close(rows(&mut ceg, query.all()), query.count(query.all()));
    }
}

#[test]
fn only_joins_that_mean_something_are_asked_for() {
    for seed in 0..100 {
        let query = Query::random_shape(seed);
        let oracle = Oracle::new(&query);
        for mut ceg in composers(&query, *oracle.clone()) {
            assert!(rows(&mut ceg, query.all()) > 0.0 || query.count(query.all()) == 0.0);
        }
        for (set, join) in oracle
            .asked
            .take()
            .into_iter()
            .flat_map(|set| query.special_joins.iter().map(move |join| (set, join)))
        {
            assert!(
                !set.overlaps(join.right) || set.includes(join.left | join.right),
                "seed {seed}: {set:?}"
            );
        }
    }
}

#[test]
fn a_sample_that_met_no_row_does_not_empty_the_join() {
    #[derive(Clone)]
    struct Unlucky;
    impl Estimator for Unlucky {
        fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
            let rows = if relations.len() == 1 { 20.0 } else { 0.0 };
            Some(Estimate { rows, low: rows, high: 20.0, method: Method::Sample })
        }
    }
    for mut ceg in composers(&star(5), Unlucky) {
        assert!(rows(&mut ceg, RelationSet::first(5)) > 0.0);
        // If every pair has 20 rows, so has every larger join.
        assert!(ceg.estimate(RelationSet::first(4)).unwrap().high > 3.0);
    }
}

#[test]
fn the_largest_path_comes_close_on_skewed_keys() {
    let random = &mut SmallRng::seed_from_u64(2);
    let query = Query { tables: (0..5).map(|_| table(vec![skewed(random, 30, 12)])).collect(), ..star(5) };
    let mut ceg = Ceg::new(query.graph(WHOLE), Oracle::new(&query));
    assert!(q_error(rows(&mut ceg, query.all()), query.count(query.all())) < 1.5);
}
