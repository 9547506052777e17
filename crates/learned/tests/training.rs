//! Training on tables in memory, and what a model will and will not estimate.

use cardest_core::codec::{checksummed, verify};
use cardest_core::estimate::{Effort, Estimate, Estimator};
use cardest_core::filter::{Predicate, ValueSet};
use cardest_core::graph::{Attribute, JoinGraph, Relation};
use cardest_core::methods::sample::Sample;
use cardest_core::util::bitmap::Bitmap;
use cardest_core::util::hash::mix;
use cardest_core::util::relation_set::RelationSet;
use cardest_learned::{Model, Schedule, Stage, TrainingHost, train, trainable_columns};
use memory_tables::{MemoryColumn, MemoryTable, analyze, filtered};
use std::rc::Rc;

const SCHEDULE: Schedule = Schedule { training_queries: 1500, held_out_queries: 300, trees: 20 };

/// The rows of the join, with the columns in the model's order.
struct Host(Vec<Vec<f64>>);

impl TrainingHost for Host {
    fn scan(&mut self, visit: &mut dyn FnMut(&[f64])) {
        self.0.iter().for_each(|row| visit(row));
    }

    fn rival(&mut self, graph: Rc<JoinGraph>) -> Option<Estimate> {
        Sample::new(graph.clone(), Effort::DEFAULT).estimate(graph.all())
    }

    fn progress(&mut self, _: Stage, _: f64) {}
}

/// Orders with a customer, a day, that day's week, and a price that depends on the customer.
fn orders() -> MemoryTable {
    let (customer, day) = (|row| (mix(row) % 500) as i64, |row: u64| (mix(!row) % 700) as i64);
    let column = |value: &dyn Fn(u64) -> i64| MemoryColumn::integers((0..12_000).map(value));
    let price = column(&|row| customer(row) / 50 * 10 + (row % 10) as i64);
    let columns = vec![column(&customer), column(&day), column(&|row| day(row) / 7), price];
    MemoryTable { columns, keys: vec![(0, vec![0])] }
}

fn customers() -> MemoryTable {
    let regions =
        MemoryColumn::Text((0..500).map(|id| (id >= 50).then(|| format!("region {}", id / 50))).collect());
    MemoryTable { columns: vec![MemoryColumn::integers(0..500), regions], keys: vec![(0, vec![0])] }
}

/// A model of the orders, or of their join with the customers.
fn trained(tables: &[MemoryTable], sample_rows: usize) -> (JoinGraph, Model) {
    let relations = analyze(tables, sample_rows).into_iter().map(Relation::unfiltered).collect();
    let class = (0..tables.len()).map(|relation| Attribute { relation, column: 0 }).collect();
    let graph = JoinGraph { relations, classes: vec![class], ..JoinGraph::default() };
    let columns = trainable_columns(&graph);
    let row = |order: usize| {
        let rows = [order, tables[0].columns[0].position(order).unwrap() as usize];
        let position = |&(table, id): &(usize, i16)| tables[table].columns[id as usize].position(rows[table]);
        columns.iter().map(|column| position(column).unwrap_or(f64::NAN)).collect()
    };
    let mut host = Host((0..tables[0].rows()).map(row).collect());
    let model = train(&graph, columns, SCHEDULE, &mut host).unwrap();
    (graph, model)
}

fn restricted(graph: &JoinGraph, relation: usize, predicates: &[(i16, ValueSet)]) -> JoinGraph {
    let mut graph = graph.clone();
    graph.relations[relation] = filtered(graph.table(relation), predicates);
    graph
}

fn estimate(model: &Model, graph: &JoinGraph, relations: RelationSet) -> Option<f64> {
    let sample = || Sample::new(graph.clone().into(), Effort::DEFAULT).estimate(relations);
    Some(model.estimate(graph, relations, sample)?.rows)
}

#[test]
fn a_model_beats_a_small_sample_and_survives_storage() {
    let table = orders();
    let (graph, model) = trained(std::slice::from_ref(&table), 100);
    assert!(model.evaluation.model_won() && model.evaluation.model.p50 < 1.15, "{:?}", model.evaluation);

    let query =
        restricted(&graph, 0, &[(1, ValueSet::between(70.0, 90.0)), (2, ValueSet::between(11.0, 40.0))]);
    let rows =
        (0..table.rows()).filter(|&row| (77.0..=90.0).contains(&table.columns[1].position(row).unwrap()));
    let ratio = estimate(&model, &query, query.all()).unwrap() / rows.count() as f64;
    assert!((0.7..1.4).contains(&ratio), "{ratio}");

    let stored = Model::decode(&model.encode()).unwrap();
    assert_eq!(estimate(&stored, &query, query.all()), estimate(&model, &query, query.all()));
    assert_eq!(stored.evaluation, model.evaluation);
}

#[test]
fn a_model_cannot_beat_a_whole_table() {
    let (_, model) = trained(&[customers()], 500);
    assert_eq!(model.evaluation.rival.p99, 1.0);
    assert!(!model.evaluation.model_won());
}

#[test]
fn a_model_of_a_join_covers_that_join_alone() {
    let (graph, model) = trained(&[orders(), customers()], 100);
    let query =
        restricted(&restricted(&graph, 0, &[(3, ValueSet::at_most(4.0))]), 1, &[(1, ValueSet::null())]);
    let rows = estimate(&model, &query, query.all()).unwrap();
    assert!((450.0..800.0).contains(&rows), "{rows} for about 600");

    let mut swapped = query.clone();
    swapped.relations.reverse();
    assert!(estimate(&model, &swapped, swapped.all()).is_some_and(|other| (other / rows).ln().abs() < 0.2));
    assert_eq!(estimate(&model, &query, RelationSet::single(0)), None);

    let mut other_key = query.clone();
    other_key.classes[0][0].column = 1;
    assert_eq!(estimate(&model, &other_key, query.all()), None);

    let mut opaque = query.clone();
    let unencodable = Predicate::exact(Bitmap::full(graph.table(0).sampled_rows()), 1.0);
    opaque.relations[0].filter = query.relations[0].filter.and(unencodable).into();
    assert_eq!(estimate(&model, &opaque, query.all()), None);

    let mut analyzed_again = query.clone();
    analyzed_again.relations[0] = Relation::unfiltered(analyze(&[orders()], 200).remove(0));
    assert_eq!(estimate(&model, &analyzed_again, query.all()), None);
}

#[test]
fn nothing_is_learned_from_no_rows() {
    let relations = analyze(&[customers()], 100).into_iter().map(Relation::unfiltered).collect();
    let graph = JoinGraph { relations, ..JoinGraph::default() };
    assert!(train(&graph, trainable_columns(&graph), SCHEDULE, &mut Host(Vec::new())).is_none());
    assert!(train(&graph, Vec::new(), SCHEDULE, &mut Host(vec![Vec::new()])).is_none());
}

#[test]
fn a_forged_model_is_refused_or_harmless() {
    let (graph, model) = trained(&[orders()], 100);
    let predicates =
        [(0, ValueSet::at_least(70.5)), (1, ValueSet::point(9.0).other_values()), (3, ValueSet::null())];
    let query = restricted(&graph, 0, &predicates);
    let body = verify(&model.encode()).unwrap();
    let mut refused = 0;
    for seed in 0..600 {
        // Most of the structure is near the start.
        let at = if seed < 300 { seed } else { mix(seed as u64) as usize % body.len() };
        let mut forged = body.clone();
        forged[at] ^= mix(!(seed as u64)) as u8 | 1;
        match Model::decode(&checksummed(&forged)) {
            Ok(model) => assert!(estimate(&model, &query, query.all()).is_none_or(|rows| rows >= 1.0)),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 50, "{refused}");
}
