use crate::fixtures::*;
use cardest_core::build::{DomainWeights, Limits, Sampler};
use cardest_core::estimate::{Effort, Estimator};
use cardest_core::filter::{Predicate, ValueSet};
use cardest_core::graph::{JoinGraph, JoinKind, Relation, SpecialJoin};
use cardest_core::methods::bound::{Bound, QuickBound};
use cardest_core::util::bitmap::Bitmap;
use cardest_core::util::hash::Map;
use cardest_core::util::relation_set::RelationSet;
use memory_tables::{MemoryColumn, MemorySynopsis, MemoryTable, summarize};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use std::collections::BTreeSet;
use std::rc::Rc;

/// The quick bound and the tight one, which must both hold.
#[track_caller]
fn bounds(graph: &Rc<JoinGraph>, relations: RelationSet, actual: f64, effort: f64) -> (f64, f64) {
    let quick = rows(&mut QuickBound::new(graph.clone()), relations);
    let tight = rows(&mut Bound::new(graph.clone(), Effort(effort)), relations);
    assert!(actual <= tight && tight <= quick, "{actual} rows in {relations:?}, bounds {tight} and {quick}");
    (quick, tight)
}

#[test]
fn no_inner_join_exceeds_its_bound() {
    for seed in 0..120 {
        let query = Query::random_inner(seed, 4, 20);
        let graphs = [query.graph(WHOLE), query.graph(6)];
        for relations in subsets(query.all()) {
            let actual = query.count(relations);
            for (graph, effort) in graphs.iter().flat_map(|graph| [(graph, 0.0), (graph, 0.05)]) {
                bounds(graph, relations, actual, effort);
            }
        }
    }
}

#[test]
fn no_special_join_exceeds_its_bound() {
    for seed in 0..250 {
        let query = Query::random_shape(seed);
        let actual = query.count(query.all());
        for sample_rows in [WHOLE, 4] {
            bounds(&query.graph(sample_rows), query.all(), actual, 1.0);
        }
    }
}

#[test]
fn the_quick_bound_is_the_shortest_path() {
    // From the 4 rows of the middle table, each joins at most 3 on the left and 1 on the right.
    let left = table(vec![vec![1, 1, 1, 2, 2, 3, 4, 5, 6, 7, 8, 9, 10]]);
    let middle = table(vec![vec![1, 1, 2, 3], vec![5, 5, 5, 6]]);
    let right = table(vec![(0..50).collect()]);
    let classes = vec![vec![at(0, 0), at(1, 0)], vec![at(1, 1), at(2, 0)]];
    let query = Query { tables: vec![left, middle, right], classes, ..Query::default() };
    assert_eq!(bounds(&query.graph(WHOLE), query.all(), 9.0, 1.0), (12.0, 9.0));
}

#[test]
fn the_sketch_confines_a_heavy_key_even_in_sampled_tables() {
    let with_heavy = |key: i64| table(vec![(0..2000).chain([key; 500]).collect()]);
    let query = Query {
        tables: vec![with_heavy(1), with_heavy(2)],
        classes: vec![vec![at(0, 0), at(1, 0)]],
        ..Query::default()
    };
    for sample_rows in [WHOLE, 1000] {
        let (quick, tight) = bounds(&query.graph(sample_rows), query.all(), 3000.0, 1.0);
        assert!(quick > 1e6 && tight < 30_000.0, "{quick} and {tight}");
    }
}

#[test]
fn a_left_join_to_a_unique_key_adds_no_rows() {
    let (left, right) = (RelationSet::single(0), RelationSet::single(1));
    let query = Query {
        tables: vec![table(vec![vec![1, 1, 2, 99]]), table(vec![(0..10).collect()])],
        special_joins: vec![SpecialJoin {
            kind: JoinKind::Left,
            left,
            right,
            on: vec![equal(at(0, 0), at(1, 0))],
        }],
        ..Query::default()
    };
    assert_eq!(bounds(&query.graph(WHOLE), query.all(), 4.0, 1.0), (4.0, 4.0));
}

#[test]
fn a_list_of_keys_limits_a_sampled_table() {
    let query = Query {
        tables: vec![table(vec![(0..3000).map(|row| row / 3).collect()])],
        filters: vec![(at(0, 0), ValueSet::between(10.0, 14.0))],
        ..Query::default()
    };
    assert_eq!(bounds(&query.graph(1000), query.all(), 15.0, 1.0), (15.0, 15.0));
}

#[test]
fn guesses_prefixes_and_wide_keys_prove_nothing() {
    let wide = MemoryColumn::Text(vec![Some("x".repeat(2000)); 30]);
    let keys = vec![(0, vec![0]), (1, vec![1])];
    let both = MemoryTable { columns: vec![wide, MemoryColumn::integers([7; 30])], keys };
    for column in 0..2 {
        let classes = vec![vec![at(0, column), at(1, column)]];
        let graph = Query { tables: vec![both.clone(); 2], classes, ..Query::default() }.graph(WHOLE);
        let Relation { table, filter } = graph.relations[0].clone();
        let guess = Predicate { is_exact: false, ..Predicate::exact(Bitmap::empty(30), 0.0) };
        let guessed = Relation { table: table.clone(), filter: filter.and(guess).into() };
        for relation in [guessed, Relation::unfiltered(table.view(1, 5, Vec::new()).into())] {
            let mut graph = JoinGraph::clone(&graph);
            graph.relations[0] = relation;
            bounds(&graph.into(), RelationSet::first(2), 900.0, 1.0);
        }
    }
}

#[test]
fn keys_whose_degrees_were_not_counted_are_allowed_for() {
    let limits = Limits { sample_rows: 100, memory_bytes: 16 << 10 };
    let keys = |seed| skewed(&mut SmallRng::seed_from_u64(seed), 60_000, 40_000);
    let relation = |seed| {
        let table = table(vec![keys(seed)]);
        let (layout, profile, domains) = (table.layout(), table.profile(limits), [DomainWeights::default()]);
        assert!(profile.degrees[0].slack > 0);
        let mut sampler = Sampler::new(&layout, &profile, &domains, limits);
        (0..table.rows()).for_each(|row| sampler.add(&mut table.row(row)));
        let mut parts = Map::default();
        let store = |part, blob| drop(parts.insert(part, blob));
        let manifest = sampler.finish().write(&layout, &profile.degrees, limits, |_, _| 0.0, store);
        Relation::unfiltered(Rc::new(MemorySynopsis { manifest, parts, damage: None.into() }).open().unwrap())
    };
    let mut degrees = vec![0.0; 40_000];
    keys(1).into_iter().for_each(|key| degrees[key as usize] += 1.0);
    let actual = keys(2).into_iter().map(|key| degrees[key as usize]).sum();
    let classes = vec![vec![at(0, 0), at(1, 0)]];
    let graph = JoinGraph { relations: vec![relation(1), relation(2)], classes, ..JoinGraph::default() };
    bounds(&graph.into(), RelationSet::first(2), actual, 1.0);
}

#[test]
fn an_extrapolated_table_has_no_bound() {
    let mut synopsis = summarize(&[table(vec![(0..100).collect()])], 10).remove(0);
    Rc::make_mut(&mut synopsis).manifest.extrapolated = true;
    let relations = vec![Relation::unfiltered(synopsis.open().unwrap())];
    let graph = Rc::new(JoinGraph { relations, ..JoinGraph::default() });
    assert_eq!(QuickBound::new(graph.clone()).estimate(graph.all()), None);
    assert_eq!(Bound::new(graph.clone(), Effort::DEFAULT).estimate(graph.all()), None);
}

#[test]
fn no_join_has_more_groups_than_its_bound() {
    let (attributes, mut tightened) = ([at(0, 2), at(2, 0), at(2, 1)], 0);
    for seed in 0..80 {
        let query = Query::random_inner(seed, 3, 20);
        let group =
            |row: &Vec<Option<usize>>| attributes.map(|key| query.value(key, row[key.relation]).to_bits());
        let actual = query.inner_join(query.all()).iter().map(group).collect::<BTreeSet<_>>().len() as f64;
        for sample_rows in [WHOLE, 6] {
            let mut bound = Bound::new(query.graph(sample_rows), Effort::DEFAULT);
            let groups = bound.groups(query.all(), &attributes).unwrap().rows;
            assert!(actual <= groups, "seed {seed}: {actual} groups, bound {groups}");
            tightened += usize::from(groups < rows(&mut bound, query.all()));
        }
    }
    assert!(tightened > 10, "{tightened}");
}

#[test]
fn a_sampled_row_that_fails_its_filter_takes_its_heavy_key_away() {
    let query = Query {
        tables: vec![table(vec![(0..3000).collect()]), table(vec![(0..3000).chain([0; 20_000]).collect()])],
        filters: vec![(at(0, 0), ValueSet::at_least(1.0))],
        classes: vec![vec![at(0, 0), at(1, 0)]],
        ..Query::default()
    };
    let (quick, tight) = bounds(&query.graph(1000), query.all(), 2999.0, 1.0);
    assert!(quick > 20_000.0 && tight < 4000.0, "{quick} and {tight}");
}
