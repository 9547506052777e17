//! Times a model's inference, from predicates to rows, on a made-up table of twenty related columns.
//!
//!     cargo run --release -p cardest-learned --example inference

use cardest_core::estimate::{Effort, Estimate, Estimator};
use cardest_core::filter::ValueSet;
use cardest_core::graph::{JoinGraph, Relation};
use cardest_core::methods::sample::Sample;
use cardest_core::util::hash::mix;
use cardest_learned::{Schedule, Stage, TrainingHost, train, trainable_columns};
use memory_tables::{MemoryColumn, MemoryTable, analyze, filtered};
use std::hint::black_box;
use std::rc::Rc;
use std::time::Instant;

const ROWS: u64 = 30_000;
const COLUMNS: u64 = 20;
const QUERIES: u64 = 1000;
const ROUNDS: usize = 9;

struct Host(MemoryTable);

impl TrainingHost for Host {
    fn scan(&mut self, visit: &mut dyn FnMut(&[f64])) {
        for row in 0..self.0.rows() {
            visit(&self.0.columns.iter().filter_map(|column| column.position(row)).collect::<Vec<_>>());
        }
    }

    fn rival(&mut self, graph: Rc<JoinGraph>) -> Option<Estimate> {
        sample(graph)
    }

    fn progress(&mut self, _: Stage, _: f64) {}
}

fn sample(graph: Rc<JoinGraph>) -> Option<Estimate> {
    Sample::new(graph.clone(), Effort::DEFAULT).estimate(graph.all())
}

fn main() {
    let value =
        |row: u64, column: u64| (mix(row * 3 + column % 3) % 800 + mix(mix(row) ^ column) % 200) as i64;
    let columns = (0..COLUMNS).map(|column| MemoryColumn::integers((0..ROWS).map(|row| value(row, column))));
    let mut host = Host(MemoryTable { columns: columns.collect(), keys: Vec::new() });
    let table = analyze(std::slice::from_ref(&host.0), 1000).remove(0);
    let graph = JoinGraph { relations: vec![Relation::unfiltered(table.clone())], ..JoinGraph::default() };
    // Inference time depends on the trees, and not on how many queries they were fitted to.
    let schedule = Schedule { training_queries: 4000, held_out_queries: 100, ..Schedule::for_join(&graph) };
    let model = train(&graph, trainable_columns(&graph), schedule, &mut host).expect("a table with rows");

    for predicates in [1, 4, 8] {
        let query = |seed: u64| {
            let range = |number: u64| {
                let (column, low) = ((seed + number) % COLUMNS, (mix(seed ^ number << 32) % 500) as f64);
                (column as i16, ValueSet::between(low, low + 500.0))
            };
            let relation = filtered(&table, &(0..predicates).map(range).collect::<Vec<_>>());
            let graph = Rc::new(JoinGraph { relations: vec![relation], ..JoinGraph::default() });
            (sample(graph.clone()), graph)
        };
        let queries: Vec<_> = (0..QUERIES).map(query).collect();
        let round = |_| {
            let start = Instant::now();
            for (sample, graph) in &queries {
                black_box(model.estimate(graph, graph.all(), || *sample))
                    .expect("a query that the model covers");
            }
            start.elapsed().as_secs_f64() * 1e6 / QUERIES as f64
        };
        let best = (0..ROUNDS).map(round).fold(f64::INFINITY, f64::min);
        println!("{predicates} predicates: {best:.1} microseconds");
    }
}
