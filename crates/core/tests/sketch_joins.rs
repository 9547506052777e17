//! Joins by bucket sketches and by translation grids, against true counts.

use cardest_core::estimate::{Effort, Estimate, Estimator, Method};
use cardest_core::filter::ValueSet;
use cardest_core::graph::{Attribute, Condition, JoinGraph, Relation, Test};
use cardest_core::methods::sketches::Sketches;
use cardest_core::util::relation_set::RelationSet;
use cardest_core::value::ColumnId;
use memory_tables::{MemoryColumn, MemoryTable, analyze, filtered};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::rc::Rc;

const USERS: i64 = 12_000;
const POSTS: i64 = 30_000;
const WHOLE: usize = 100_000;

fn table(columns: Vec<Vec<i64>>, keys: &[(usize, &[usize])]) -> MemoryTable {
    let keys = keys.iter().map(|&(domain, columns)| (domain, columns.to_vec())).collect();
    MemoryTable { columns: columns.into_iter().map(MemoryColumn::integers).collect(), keys }
}

fn graph(relations: Vec<Relation>, classes: &[&[(usize, ColumnId)]]) -> Rc<JoinGraph> {
    let class =
        |class: &&[_]| class.iter().map(|&(relation, column)| Attribute { relation, column }).collect();
    Rc::new(JoinGraph { relations, classes: classes.iter().map(class).collect(), ..JoinGraph::default() })
}

fn estimates(graph: &Rc<JoinGraph>, relations: RelationSet) -> [Option<Estimate>; 2] {
    let by_buckets = Sketches::new(graph.clone(), Effort::DEFAULT, Method::BucketSketch).estimate(relations);
    [by_buckets, Sketches::new(graph.clone(), Effort::DEFAULT, Method::TranslationGrid).estimate(relations)]
}

#[track_caller]
fn assert_near(graph: &Rc<JoinGraph>, relations: RelationSet, truth: f64, max_q_error: f64) {
    for estimate in estimates(graph, relations).map(Option::unwrap) {
        assert!((estimate.rows / truth).ln().abs() < max_q_error.ln(), "{estimate:?} for {truth}");
        assert!(estimate.low <= truth + 1e-3 && truth - 1e-3 <= estimate.high, "{estimate:?} for {truth}");
    }
}

/// users(id, rank), badges(user), posts(id, user, score) and votes(post). Users of a low rank have the
/// most badges and posts, and posts of a low score the most votes.
struct Forum {
    badges: Vec<i64>,
    owners: Vec<i64>,
    votes: Vec<i64>,
}

impl Forum {
    fn new() -> Self {
        let mut rng = SmallRng::seed_from_u64(1);
        let mut skewed = |rows, keys: i64| {
            Vec::from_iter((0..rows).map(|_| (rng.random::<f64>().powi(3) * keys as f64) as i64))
        };
        Self { badges: skewed(20_000, USERS), owners: skewed(POSTS, USERS), votes: skewed(60_000, POSTS) }
    }

    fn graph(&self, sample_rows: usize, ranks: &ValueSet, scores: &ValueSet) -> Rc<JoinGraph> {
        let tables = [
            table(vec![(0..USERS).collect(), (0..USERS).map(|id| id / 10).collect()], &[(0, &[0])]),
            table(vec![self.badges.clone()], &[(0, &[0])]),
            table(
                vec![(0..POSTS).collect(), self.owners.clone(), (0..POSTS).map(|id| id / 100).collect()],
                &[(1, &[0]), (0, &[1])],
            ),
            table(vec![self.votes.clone()], &[(1, &[0])]),
        ];
        let filters = [vec![(1, ranks.clone())], vec![], vec![(2, scores.clone())], vec![]];
        let tables = analyze(&tables, sample_rows);
        let relations = tables.iter().zip(filters).map(|(table, filter)| filtered(table, &filter));
        graph(relations.collect(), &[&[(0, 0), (1, 0), (2, 1)], &[(2, 0), (3, 0)]])
    }

    /// The join of posts with any of the other tables.
    fn count(&self, relations: RelationSet, ranks: &ValueSet, scores: &ValueSet) -> f64 {
        let degrees = |keys: &[i64]| {
            let mut degrees = vec![0.0; POSTS as usize];
            keys.iter().for_each(|&key| degrees[key as usize] += 1.0);
            degrees
        };
        let (badges, votes) = (degrees(&self.badges), degrees(&self.votes));
        let rows = |(post, &owner): (usize, &i64)| {
            let passes = |values: &ValueSet, value: usize| f64::from(u8::from(values.contains(value as f64)));
            let owner = owner as usize;
            let factors = [passes(ranks, owner / 10), badges[owner], passes(scores, post / 100), votes[post]];
            relations.iter().map(|relation| factors[relation]).product::<f64>()
        };
        self.owners.iter().enumerate().map(rows).sum()
    }
}

#[test]
fn stars_and_chains_over_skewed_keys_follow_their_filters() {
    let forum = Forum::new();
    let light = (ValueSet::at_least(100.0), ValueSet::between(20.0, 200.0).other_values());
    for (ranks, scores) in [light, (ValueSet::at_most(30.0), ValueSet::at_least(50.0))] {
        for (sample_rows, max_q_error) in [(WHOLE, 1.5), (4000, 2.0)] {
            let graph = forum.graph(sample_rows, &ranks, &scores);
            for relations in (0b0100..=0b1111).map(RelationSet).filter(|relations| relations.contains(2)) {
                assert_near(&graph, relations, forum.count(relations, &ranks, &scores), max_q_error);
            }
        }
    }
}

#[test]
fn an_answer_does_not_depend_on_earlier_ones() {
    let graph = Forum::new().graph(2000, &ValueSet::at_least(100.0), &ValueSet::at_most(100.0));
    let mut by_buckets = Sketches::new(graph.clone(), Effort::DEFAULT, Method::BucketSketch);
    let mut by_grids = Sketches::new(graph.clone(), Effort::DEFAULT, Method::TranslationGrid);
    for relations in (1..16).rev().map(RelationSet) {
        assert_eq!(
            [by_buckets.estimate(relations), by_grids.estimate(relations)],
            estimates(&graph, relations)
        );
    }
}

#[test]
fn filters_that_choose_the_same_keys_or_opposite_ones_are_noticed() {
    let rows = table(vec![(0..40_000).map(|row| row / 2).collect(), (0..40_000).collect()], &[(0, &[0])]);
    for sample_rows in [WHOLE, 500] {
        let synopsis = analyze(std::slice::from_ref(&rows), sample_rows).remove(0);
        let join = |low: f64| {
            let ranges = [ValueSet::at_most(3999.0), ValueSet::between(low, low + 3999.0)];
            let graph =
                graph(ranges.map(|range| filtered(&synopsis, &[(1, range)])).into(), &[&[(0, 0), (1, 0)]]);
            Sketches::new(graph.clone(), Effort::DEFAULT, Method::BucketSketch)
                .estimate(graph.all())
                .unwrap()
                .rows
        };
        // Independent filters would leave 800 rows either way.
        assert!((4000.0..12_000.0).contains(&join(0.0)), "{} for 8000", join(0.0));
        assert!(join(20_000.0) <= 1000.0, "{} for 0", join(20_000.0));
    }
}

#[test]
fn an_empty_join_is_small_but_never_zero() {
    let tables = [0..5000, 5000..10_000].map(|keys| table(vec![keys.collect()], &[(0, &[0])]));
    for sample_rows in [WHOLE, 100] {
        let relations = analyze(&tables, sample_rows).into_iter().map(Relation::unfiltered);
        let graph = graph(relations.collect(), &[&[(0, 0), (1, 0)]]);
        for estimate in estimates(&graph, graph.all()).map(Option::unwrap) {
            assert!(0.0 < estimate.rows && estimate.rows < 10.0 && estimate.low == 0.0, "{estimate:?}");
        }
    }
}

#[test]
fn composite_keys_join_in_any_order_and_beside_one_of_their_columns() {
    let columns = |rows: i64| {
        vec![(0..rows).map(|row| row % 50).collect(), (0..rows).map(|row| row % 5000 / 10).collect()]
    };
    let tables = [
        table(columns(20_000), &[(0, &[0, 1]), (1, &[0])]),
        table(columns(5000), &[(0, &[0, 1]), (1, &[0])]),
        table(vec![(0..25).collect()], &[(1, &[0])]),
    ];
    for sample_rows in [WHOLE, 1000] {
        let relations = analyze(&tables, sample_rows).into_iter().map(Relation::unfiltered);
        let graph = graph(relations.collect(), &[&[(0, 1), (1, 1)], &[(0, 0), (1, 0), (2, 0)]]);
        assert_near(&graph, RelationSet(0b011), 20_000.0, 1.01);
        assert_near(&graph, graph.all(), 10_000.0, 1.3);
    }
}

#[test]
fn cycles_cross_products_and_other_conditions_get_no_answer() {
    let edges = table(vec![(0..100).collect(), (0..100).rev().collect()], &[(0, &[0]), (0, &[1])]);
    let relation = Relation::unfiltered(analyze(&[edges], WHOLE).remove(0));
    let triangle = graph(vec![relation; 4], &[&[(0, 1), (1, 0)], &[(1, 1), (2, 0)], &[(2, 1), (0, 0)]]);
    assert_near(&triangle, RelationSet(0b0011), 100.0, 1.01);
    assert_eq!(estimates(&triangle, RelationSet(0b0111)), [None; 2]);
    assert_eq!(estimates(&triangle, RelationSet(0b1001)), [None; 2]);
    let conditions = vec![Condition { relations: RelationSet(0b0011), test: Test::Guess(0.5) }];
    let conditioned = Rc::new(JoinGraph { conditions, ..JoinGraph::clone(&triangle) });
    assert_eq!(estimates(&conditioned, RelationSet(0b0011)), [None; 2]);
}

#[test]
fn a_sample_that_favours_small_hashes_does_not_inflate_a_chain() {
    let tables = [
        table(vec![(0..500).collect()], &[(0, &[0])]),
        table(
            vec![(0..60_000).collect(), (0..60_000).map(|row| row % 500).collect()],
            &[(1, &[0]), (0, &[1])],
        ),
        table(vec![(0..120_000).map(|row| row / 2).collect()], &[(1, &[0])]),
    ];
    let relations = analyze(&tables, 2000).into_iter().map(Relation::unfiltered);
    let graph = graph(relations.collect(), &[&[(0, 0), (1, 1)], &[(1, 0), (2, 0)]]);
    assert_near(&graph, graph.all(), 120_000.0, 1.1);
}

#[test]
fn a_product_of_degrees_is_exact_on_whole_tables_and_near_on_samples() {
    let keys = |range: std::ops::Range<i64>, each| range.flat_map(move |key| vec![key; each]).collect();
    let tables = [keys(0..30_000, 3), keys(20_000..60_000, 2)].map(|keys| table(vec![keys], &[(0, &[0])]));
    for (sample_rows, max_q_error) in [(WHOLE, 1.001), (5000, 1.1)] {
        let relations = analyze(&tables, sample_rows).into_iter().map(Relation::unfiltered);
        let graph = graph(relations.collect(), &[&[(0, 0), (1, 0)]]);
        assert_near(&graph, graph.all(), 60_000.0, max_q_error);
    }
}

#[test]
fn a_grid_sees_that_a_tables_two_joins_go_together() {
    // The first tenth of the middle table's rows have ten partners on each side, and the others one.
    let partners = || (0..10_000).flat_map(|key| vec![key; if key < 1000 { 10 } else { 1 }]).collect();
    let tables = [
        table(vec![partners()], &[(0, &[0])]),
        table(vec![(0..10_000).collect(); 2], &[(0, &[0]), (1, &[1])]),
        table(vec![partners()], &[(1, &[0])]),
    ];
    let relations = analyze(&tables, WHOLE).into_iter().map(Relation::unfiltered);
    let graph = graph(relations.collect(), &[&[(0, 0), (1, 0)], &[(1, 1), (2, 0)]]);
    let [independent, translated] = estimates(&graph, graph.all()).map(|estimate| estimate.unwrap().rows);
    assert!((independent / 36_100.0 - 1.0).abs() < 0.01, "{independent}");
    assert!((translated / 109_000.0 - 1.0).abs() < 0.15, "{translated}");
}
