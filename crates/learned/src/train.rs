//! Trains a model in two passes over the rows: one to profile them, one to count the training queries.

use super::boost::Booster;
use super::encoder::{Encoder, MAX_COLUMNS, Restrictions};
use super::forest::Forest;
use super::label::Labeller;
use super::model::{Errors, Evaluation, Model, ModelColumn, Subject};
use super::workload::Workload;
use cardest_core::estimate::{Effort, Estimate, Estimator};
use cardest_core::filter::{Filter, Predicate};
use cardest_core::graph::JoinGraph;
use cardest_core::methods::sample::Sample;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use std::rc::Rc;

/// The values that the profile holds, in all columns together.
const PROFILE_VALUES: usize = 2_500_000;
const MAX_PROFILE_ROWS: usize = 200_000;
const PILOT_QUERIES: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Profiling,
    Labelling,
    Encoding,
    Boosting,
    Evaluating,
}

/// What training needs from the database.
pub trait TrainingHost {
    /// Calls `visit` with the positions of the model's columns in each row of the join. NULL is NaN.
    fn scan(&mut self, visit: &mut dyn FnMut(&[f64]));
    /// The estimate that the model has to beat.
    fn rival(&mut self, graph: Rc<JoinGraph>) -> Option<Estimate>;
    /// Called often, with the fraction of the stage that is done. The host cancels by unwinding.
    fn progress(&mut self, stage: Stage, done: f64);
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Schedule {
    pub training_queries: usize,
    pub held_out_queries: usize,
    pub trees: usize,
}

impl Schedule {
    /// Each query is run on the samples, so large samples get fewer. They leave less to learn, too.
    pub fn for_join(graph: &JoinGraph) -> Self {
        const SAMPLED_ROW_VISITS: usize = 1_500_000_000;
        /// Counting a join costs this many times as much a sampled row as filtering does.
        const JOIN_COST: usize = 16;
        let rows: usize = graph.relations.iter().map(|relation| relation.table.sampled_rows()).sum();
        let cost = rows.max(1) * if graph.relations.len() > 1 { JOIN_COST } else { 1 };
        let training_queries = (SAMPLED_ROW_VISITS / cost).clamp(4000, 40_000);
        Self { training_queries, held_out_queries: (training_queries / 8).min(2000), trees: 250 }
    }
}

/// The columns that a model of `graph` can cover. The tables take turns, so that a wide one leaves room.
pub fn trainable_columns(graph: &JoinGraph) -> Vec<ModelColumn> {
    let mut columns = Vec::new();
    for (number, table) in graph.relations.iter().map(|relation| &relation.table).enumerate() {
        let is_kept =
            |id| table.column(id).is_some_and(|c| c.omitted_rows == 0) && table.codebook(id).is_some();
        let ids = table.manifest.columns.iter().map(|column| column.id).filter(|&id| is_kept(id));
        columns.extend(ids.take(MAX_COLUMNS).enumerate().map(|(turn, id)| (turn, (number, id))));
    }
    columns.sort_unstable();
    columns.into_iter().take(MAX_COLUMNS).map(|column| column.1).collect()
}

/// Trains a model of the equi-join of all of `graph`, which has no filters and no table twice. `columns`
/// are some of its `trainable_columns`. Without columns or rows there is nothing to learn.
pub fn train(
    graph: &JoinGraph,
    columns: Vec<ModelColumn>,
    schedule: Schedule,
    host: &mut dyn TrainingHost,
) -> Option<Model> {
    let relations: Vec<usize> = graph.all().iter().collect();
    let synopses = graph.relations.iter().map(|relation| relation.table.id).collect();
    let subject = Subject { synopses, classes: Subject::classes_of(graph, &relations), columns };
    let (encoder, queries) =
        profile(graph, &subject, schedule.training_queries + schedule.held_out_queries, host)?;

    host.progress(Stage::Labelling, 0.0);
    let mut labeller = Labeller::new(subject.columns.len(), &queries);
    host.scan(&mut |row| labeller.add(row));
    let labelled: Vec<(Restrictions, f64)> =
        queries.into_iter().zip(labeller.finish()).map(|(query, rows)| (query, rows.max(1) as f64)).collect();
    let (training, held_out) = labelled.split_at(schedule.training_queries);

    let mut model = Model { subject, evaluation: Evaluation::default(), encoder, forest: Forest::default() };
    let mut booster = encode(graph, &model, training, host)?;
    for tree in 0..schedule.trees {
        host.progress(Stage::Boosting, tree as f64 / schedule.trees as f64);
        model.forest.trees.push(booster.grow());
    }

    let (mut ours, mut rival) = (Vec::new(), Vec::new());
    for (query, rows) in held_out {
        host.progress(Stage::Evaluating, ours.len() as f64 / held_out.len() as f64);
        let filtered = filtered(graph, &model, query)?;
        ours.push((model.predict(query, sample(&filtered)), *rows));
        rival.push((host.rival(filtered)?.rows, *rows));
    }
    model.evaluation = Evaluation {
        training_queries: training.len(),
        held_out_queries: held_out.len(),
        model: Errors::of(ours.into_iter()),
        rival: Errors::of(rival.into_iter()),
    };
    Some(model)
}

/// Draws a uniform sample of the rows, and makes the encoder and `count` queries from it.
fn profile(
    graph: &JoinGraph,
    subject: &Subject,
    count: usize,
    host: &mut dyn TrainingHost,
) -> Option<(Encoder, Vec<Restrictions>)> {
    host.progress(Stage::Profiling, 0.0);
    let capacity = PROFILE_VALUES.checked_div(subject.columns.len())?.min(MAX_PROFILE_ROWS);
    let mut rng = SmallRng::seed_from_u64(0);
    let mut columns = vec![Vec::new(); subject.columns.len()];
    let mut rows = 0;
    host.scan(&mut |row| {
        rows += 1;
        if rows <= capacity {
            columns.iter_mut().zip(row).for_each(|(column, &position)| column.push(position));
        } else if let replaced = rng.random_range(0..rows)
            && replaced < capacity
        {
            columns.iter_mut().zip(row).for_each(|(column, &position)| column[replaced] = position);
        }
    });
    if rows == 0 {
        return None;
    }
    let sort = |column: &Vec<f64>| {
        let mut values: Vec<f64> = column.iter().copied().filter(|position| !position.is_nan()).collect();
        values.sort_unstable_by(f64::total_cmp);
        values
    };
    let sorted: Vec<Vec<f64>> = columns.iter().map(sort).collect();
    let encoder = Encoder::new(rows as f64, &columns, &sorted, &mut || host.progress(Stage::Profiling, 1.0));
    let is_ordered =
        |&(table, id): &ModelColumn| Some(graph.table(table).manifest.column(id)?.kind.is_ordered());
    let is_ordered: Vec<bool> = subject.columns.iter().map(is_ordered).collect::<Option<_>>()?;
    let mut workload =
        Workload { encoder: &encoder, columns: &columns, sorted: &sorted, is_ordered: &is_ordered, rng };
    let queries = (0..count).map(|_| workload.query()).collect();
    Some((encoder, queries))
}

/// The booster learns the logarithm of the factor by which each query's first guess is off.
fn encode(
    graph: &JoinGraph,
    model: &Model,
    training: &[(Restrictions, f64)],
    host: &mut dyn TrainingHost,
) -> Option<Booster> {
    let mut examples = training.iter().enumerate().map(|(done, (query, rows))| {
        host.progress(Stage::Encoding, done as f64 / training.len() as f64);
        let mut features = Vec::new();
        let guess = model.encoder.encode(query, sample(&filtered(graph, model, query)?), &mut features);
        Some((features, (rows.ln() - guess) as f32))
    });
    let (pilot, targets): (Vec<_>, Vec<_>) = examples.by_ref().take(PILOT_QUERIES).collect::<Option<_>>()?;
    let mut booster = Booster::new(&model.encoder.blank_features(), &pilot);
    for example in pilot.into_iter().zip(targets).map(Some).chain(examples) {
        let (features, target) = example?;
        booster.add(&features, target);
    }
    Some(booster)
}

fn sample(graph: &Rc<JoinGraph>) -> Option<Estimate> {
    Sample::new(graph.clone(), Effort::DEFAULT).estimate(graph.all())
}

/// The query as the planner would put it. The model's histograms stand in for the database's own.
fn filtered(graph: &JoinGraph, model: &Model, query: &Restrictions) -> Option<Rc<JoinGraph>> {
    let mut predicates = vec![Vec::new(); graph.relations.len()];
    for (column, values) in query {
        let (table, id) = model.subject.columns[*column];
        let selectivity = model.encoder.histograms[*column].selectivity(values);
        predicates[table].push(Predicate::of_values(graph.table(table), id, values.clone(), selectivity)?);
    }
    let mut graph = graph.clone();
    for (relation, predicates) in graph.relations.iter_mut().zip(predicates) {
        relation.filter = Filter::new(relation.table.sampled_rows(), predicates).into();
    }
    Some(graph.into())
}
