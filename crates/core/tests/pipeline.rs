//! The steps of `auto` after counting, with tables in memory in place of a server's indexes.

#[allow(dead_code, reason = "shared with the tests of large joins")]
#[path = "large_joins/fixtures.rs"]
mod fixtures;

use cardest_core::auto::changes::{Changes, IndexCount, LiveCounts, check};
use cardest_core::auto::{Assumed, Demand, Findings, Indexes, Input, JoinTerm, Pipeline, Policy};
use cardest_core::auto::{JoinMethod, Paths, Plan, PlannedJoin};
use cardest_core::estimate::{Effort, Estimate, Estimator, Method};
use cardest_core::filter::ValueSet;
use cardest_core::graph::JoinGraph;
use cardest_core::methods::bound::QuickBound;
use cardest_core::methods::walk::{RowSource, SampledRows};
use cardest_core::util::hash::mix;
use cardest_core::util::relation_set::RelationSet;
use cardest_core::value::ColumnId;
use fixtures::{Query, WHOLE, at, q_error, random_edges, subsets, table};
use std::cell::Cell;
use std::rc::Rc;

/// Indexes on every column of the tables as they are now, or none, and the rows that a scan of each reads.
struct Present(Option<Rc<JoinGraph>>, f64);

impl Indexes for Present {
    fn is_point_lookup(&self, _: usize) -> bool {
        false
    }

    fn paths(&self, _: usize) -> Paths {
        let rows = self.1;
        Paths { pages: rows / 100.0, rows, indexed_rows: rows }
    }

    fn budget(&self) -> &Cell<usize> {
        Box::leak(Box::new(Cell::new(usize::MAX)))
    }

    fn rows(&mut self, relation: usize) -> Option<Rc<dyn RowSource>> {
        Some(Rc::new(SampledRows::new(self.0.as_ref()?, relation)?))
    }

    fn can_look_up(&mut self, _: usize, _: &[ColumnId]) -> bool {
        true
    }

    fn take_findings(&mut self) -> Findings {
        Findings { has_probed: true, has_missed_rows: false }
    }
}

fn pipeline(graph: &Rc<JoinGraph>, assumed: Assumed, present: Option<&Query>) -> Pipeline {
    pipeline_at(Effort(10.0), graph, assumed, Present(present.map(|query| query.graph(WHOLE)), 1e8))
}

fn pipeline_at(effort: Effort, graph: &Rc<JoinGraph>, assumed: Assumed, present: Present) -> Pipeline {
    pipeline_with(Policy { effort, ..Policy::AUTO }, graph, assumed, present)
}

fn pipeline_with(policy: Policy, graph: &Rc<JoinGraph>, assumed: Assumed, present: Present) -> Pipeline {
    let inputs: Vec<Input> =
        graph.relations.iter().map(|own| Input { relation: own.clone(), assumed }).collect();
    let by_relation = inputs.iter().map(|input| vec![input.clone()]).collect();
    let choice = vec![0; inputs.len()];
    let term = JoinTerm { choice, inputs, graph: graph.clone(), obstacles: Vec::new(), models: None };
    Pipeline::new(policy, by_relation, vec![term], None, Box::new(present))
}

fn whole_join(graph: &Rc<JoinGraph>, assumed: Assumed, present: Option<&Query>) -> Estimate {
    pipeline(graph, assumed, present).estimate(graph.all()).unwrap()
}

/// One parent of 20,000, and its children, of whom each parent has `degree`.
fn family(degree: i64) -> Query {
    let children = (0..20_000 * degree).map(|row| row % 20_000).collect();
    Query {
        tables: vec![table(vec![(0..20_000).collect()]), table(vec![children])],
        classes: vec![vec![at(0, 0), at(1, 0)]],
        filters: vec![(at(0, 0), ValueSet::from_intervals(vec![(777.0, 786.0)]))],
        ..Query::default()
    }
}

#[test]
fn a_probed_estimate_stays_within_the_bound_unless_the_tables_have_changed() {
    let (graph, grown) = (family(2).graph(1500), family(6));
    let bound = QuickBound::new(graph.clone()).estimate(graph.all()).unwrap().rows;
    let unchanged = whole_join(&graph, Assumed::NOTHING, Some(&family(2)));
    assert_eq!((unchanged.rows, unchanged.method), (20.0, Method::Walk));
    // Indexes that disagree with an unchanged table stand for walks that are off by chance.
    let misled = whole_join(&graph, Assumed::NOTHING, Some(&grown));
    assert!(bound < 60.0 && misled.high <= bound, "{misled:?} above {bound}");
    let changed = Assumed { changed_rows: 80_000.0, ..Assumed::NOTHING };
    assert_eq!(whole_join(&graph, changed, Some(&grown)).rows, 60.0);
}

#[test]
fn a_cycle_of_samples_is_wide_even_if_no_probe_follows() {
    let query = Query::pattern(&random_edges(1, 6000, 300), &[(0, 1), (1, 2), (2, 0)]);
    let (whole, sampled) = (query.graph(WHOLE), query.graph(3000));
    assert!(whole_join(&whole, Assumed::NOTHING, None).spread() < 2.0);
    let estimate = whole_join(&sampled, Assumed::NOTHING, None);
    assert!(estimate.low <= estimate.rows / 10.0, "{estimate:?}");
}

#[test]
fn no_shape_exceeds_the_reported_bound() {
    for seed in 0..200 {
        let query = Query::random_shape(seed);
        let pipeline = pipeline(&query.graph(if seed % 2 == 0 { WHOLE } else { 4 }), Assumed::NOTHING, None);
        let bound = pipeline.upper_bound(query.all()).unwrap();
        assert!(query.count(query.all()) <= bound, "seed {seed}");
    }
}

#[test]
fn a_blend_follows_the_surer_estimate_and_widens_where_they_disagree() {
    let (sure, loose) = (
        Estimate::within_factor(100.0, 1.1, Method::Walk),
        Estimate::within_factor(400.0, 3.0, Method::Sample),
    );
    let blend = loose.blended(sure);
    assert_eq!((blend, blend.method), (sure.blended(loose), Method::Walk));
    assert!((100.5..102.0).contains(&blend.rows) && blend.spread() > sure.spread(), "{blend:?}");
    assert!((sure.blended(sure).spread() - sure.spread()).abs() < 1e-9);
}

#[test]
fn only_a_costly_query_gets_larger_batches_and_probes() {
    let (query, graph) = (family(2), family(2).graph(1500));
    let spent = |scanned_rows| {
        let present = Present(Some(query.graph(WHOLE)), scanned_rows);
        let mut pipeline = pipeline_at(Effort::DEFAULT, &graph, Assumed::NOTHING, present);
        pipeline.estimate(graph.all()).unwrap();
        pipeline.known(graph.all()).unwrap()
    };
    let (cheap, costly) = (spent(1000.0), spent(1e7));
    assert_eq!((cheap.1.tier, cheap.0.method), (2, Method::Sample));
    assert_eq!((costly.1.tier, costly.0.method, costly.0.rows), (3, Method::Walk, 20.0));
}

#[test]
fn changed_rows_widen_what_is_reported_but_not_what_plans_are_chosen_by() {
    let graph = family(2).graph(WHOLE);
    let changed = Assumed { changed_rows: 50.0, lost_rows: 4.0, ..Assumed::NOTHING };
    let (mut pipeline, parents) = (pipeline(&graph, changed, None), graph.all().without(1));
    assert_eq!(pipeline.estimate(parents), Ok(Estimate::exact(10.0, Method::Sample)));
    let reported = pipeline.reported(parents).unwrap().0;
    assert_eq!((reported.low, reported.rows, reported.high), (6.0, 10.0, 60.0));
}

struct Index(Option<IndexCount>);

impl LiveCounts for Index {
    fn count_in_index(&self) -> Option<IndexCount> {
        self.0
    }

    fn sample_blocks(&self) -> Option<Input> {
        None
    }
}

#[test]
fn an_index_refutes_a_count_only_by_what_has_changed_and_beyond_chance() {
    let input = Input { relation: family(1).graph(WHOLE).relations[0].clone(), assumed: Assumed::NOTHING };
    let checked = |unseen_rows, entries, passing| {
        let count = IndexCount { entries, is_cut_short: false, fetched: 32.0, passing };
        let (believed, changes) =
            (Estimate::exact(10.0, Method::Sample), Changes { unseen_rows, is_analyze_newer: false });
        check(&input, believed, changes, &Index(Some(count))).map(|own| own.rough_rows().round())
    };
    assert_eq!(checked(5000.0, 640.0, 16.0), Some(320.0));
    assert_eq!(checked(5000.0, 640.0, 1.0), None);
    assert_eq!(checked(2.0, 640.0, 16.0), None);
}

#[test]
fn no_cost_buys_an_exhaustive_search_of_a_huge_join() {
    use cardest_core::util::relation_set::RelationSet;
    let is_repaid = |relations: usize| {
        let mut star = vec![RelationSet::single(0); relations];
        star[0] = RelationSet::first(relations).without(0);
        let joins = |limit| Some(cardest_core::graph::connected_sets(&star, limit));
        cardest_core::auto::search::repays_wider(1e15, relations, joins)
    };
    assert!(is_repaid(11) && !is_repaid(18));
}

/// The relations in this order, each of which is hashed. Those in `lookups` are joined by a unique key.
fn left_deep(order: &[usize], lookups: RelationSet) -> Plan {
    let scan = |relation| Plan { relations: RelationSet::single(relation), join: None };
    order[1..].iter().fold(scan(order[0]), |outer, &next| Plan {
        relations: outer.relations.with(next),
        join: Some(Box::new(PlannedJoin {
            method: JoinMethod::OnePass,
            adds_no_rows: lookups.contains(next),
            outer,
            inner: scan(next),
        })),
    })
}

const ALL_ROWS: Demand = Demand { fraction: 1.0, is_summed: false };

/// As a search leaves it that has asked for every join with the first relation.
fn searched(graph: &Rc<JoinGraph>, scanned_rows: f64) -> Pipeline {
    let mut pipeline = pipeline_at(Effort::DEFAULT, graph, Assumed::NOTHING, Present(None, scanned_rows));
    pipeline.expect_check();
    for relations in subsets(graph.all()).filter(|set| set.contains(0) || set.len() == 1) {
        pipeline.estimate(relations).unwrap();
    }
    pipeline
}

#[test]
fn in_a_checked_plan_no_join_to_a_unique_key_has_more_rows_than_its_outer_side() {
    for seed in 0..40 {
        // One key in 50 is heavy, which a few tuples often miss.
        let key = |row: i64| (mix((seed << 32 | row) as u64) % 2000) as i64;
        let heavy = (0..20_000).map(|row| if row < 2000 { row } else { row % 40 }).collect();
        let query = Query {
            tables: vec![
                table(vec![(0..3000).map(key).collect(), (0..3000).map(|row| row % 70).collect()]),
                table(vec![heavy]),
                table(vec![(0..70).collect()]),
            ],
            filters: vec![(at(2, 0), ValueSet::at_least(1.0))],
            classes: vec![vec![at(0, 0), at(1, 0)], vec![at(0, 1), at(2, 0)]],
            ..Query::default()
        };
        let mut pipeline = searched(&query.graph(WHOLE), 1.0);
        pipeline.check(&left_deep(&[0, 1, 2], RelationSet::single(2)), ALL_ROWS);
        let [part, all] = [2, 3].map(|relations| pipeline.estimate(RelationSet::first(relations)).unwrap());
        assert!(all.rows <= part.rows, "seed {seed}: {all:?} of {part:?}");
    }
}

#[test]
fn a_join_that_is_only_summed_up_gets_less_work_than_one_whose_rows_are_used() {
    // One key in a hundred has any partners, so no small batch is precise.
    let query = Query {
        tables: vec![
            table(vec![(0..30_000).collect(), (0..30_000).map(|row| row % 7).collect()]),
            table(vec![(0..60_000).map(|row| row % 30_000 + row % 100 * 30_000).collect()]),
        ],
        filters: vec![(at(0, 1), ValueSet::at_least(1.0))],
        classes: vec![vec![at(0, 0), at(1, 0)]],
        ..Query::default()
    };
    let graph = query.graph(WHOLE);
    let [used, summed] = [false, true].map(|is_summed| {
        let mut pipeline = searched(&graph, 2e4);
        pipeline.check(&left_deep(&[0, 1], RelationSet::EMPTY), Demand { is_summed, ..ALL_ROWS });
        pipeline.known(graph.all()).unwrap().1.steps
    });
    assert!(summed < used, "{summed} against {used}");
}

#[test]
fn only_a_slow_plan_has_the_joins_checked_that_it_avoids() {
    // Few of the first table's rows have a partner in the third, which the first counts can hardly tell.
    let query = Query {
        tables: vec![
            table(vec![
                (0..20_000).map(|row| row % 70).collect(),
                (0..20_000).map(|row| row % 9000).collect(),
            ]),
            table(vec![(0..700).map(|row| row % 70).collect()]),
            table(vec![(0..3000).map(|row| row % 30 * 601).collect(), (0..3000).collect()]),
        ],
        filters: vec![(at(0, 0), ValueSet::between(0.0, 9.0)), (at(2, 1), ValueSet::between(0.0, 99.0))],
        classes: vec![vec![at(0, 0), at(1, 0)], vec![at(0, 1), at(2, 0)]],
        ..Query::default()
    };
    let (graph, avoided) = (query.graph(1500), RelationSet(0b101));
    let tiers = [1e-4, 1.0].map(|fraction| {
        let mut pipeline = searched(&graph, 1e8);
        pipeline.check(&left_deep(&[0, 1, 2], RelationSet::EMPTY), Demand { fraction, ..ALL_ROWS });
        pipeline.known(avoided).unwrap().1.tier
    });
    assert_eq!(tiers, [2, 3]);
}

#[test]
fn a_join_along_a_foreign_key_has_the_count_of_its_filtered_child() {
    let query = Query { filters: vec![(at(1, 0), ValueSet::between(777.0, 786.0))], ..family(2) };
    let graph = query.graph(1500);
    let mut pipeline = pipeline(&graph, Assumed::NOTHING, None);
    assert_eq!(pipeline.estimate(graph.all()), pipeline.estimate(RelationSet::single(1)));
}

#[test]
fn a_check_counts_only_the_chosen_joins_and_the_next_search_agrees_with_them() {
    // The fourth key is the parity of the first three, which no composition of small joins sees.
    let key = |own: u32, bits: u64| if own == 3 { (bits % 8).count_ones().into() } else { bits >> own } % 2;
    let facts = (0..9).map(|own| (0..20_000).map(|row| key(own, mix(row)) as i64).collect()).collect();
    // The last one repeats its keys.
    let dimensions = (1..=9).map(|own| table(vec![(0..10 + own / 9 * 90).map(|row| row % 10).collect()]));
    let query = Query {
        tables: [table(facts)].into_iter().chain(dimensions).collect(),
        filters: (1..=4).map(|own| (at(own, 0), ValueSet::between(0.0, 0.0))).collect(),
        classes: (1..=9).map(|own| vec![at(0, own as i16 - 1), at(own, 0)]).collect(),
        ..Query::default()
    };
    let graph = query.graph(WHOLE);
    let (mut pipeline, filtered) = (searched(&graph, 3e5), RelationSet::first(5));
    let plan = left_deep(&Vec::from_iter(0..10), RelationSet::first(9));
    let first = pipeline.estimate(filtered).unwrap();
    pipeline.check(&plan, ALL_ROWS);
    let checked = pipeline.estimate(filtered).unwrap();
    assert!(
        q_error(first.rows, 2500.0) > 2.0 && q_error(checked.rows, 2500.0) < 1.4,
        "{first:?}, then {checked:?}"
    );
    assert_eq!(pipeline.known(RelationSet(0b10001)).unwrap().1.tier, 2);
    assert!(!pipeline.check(&plan, ALL_ROWS).is_refuted);
    pipeline.forget_unchecked();
    for relations in subsets(graph.all().without(9)).filter(|set| set.contains(0)) {
        assert!(pipeline.estimate(relations).unwrap().rows >= checked.rows, "{relations:?}");
    }
}

#[test]
fn a_join_has_only_the_keys_of_its_table_with_the_fewest() {
    let query = Query {
        tables: vec![table(vec![(0..2000).collect()]), table(vec![(0..2000).map(|row| row % 50).collect()])],
        classes: vec![vec![at(0, 0), at(1, 0)]],
        ..Query::default()
    };
    let mut pipeline = pipeline(&query.graph(WHOLE), Assumed::NOTHING, None);
    pipeline.estimate(query.all()).unwrap();
    for column in [at(0, 0), at(1, 0)] {
        assert_eq!(
            pipeline.values_in(&pipeline.holders_of(&[column]), query.all()).map(f64::round),
            Some(50.0)
        );
    }
}
