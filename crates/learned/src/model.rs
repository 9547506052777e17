//! A trained model: what it covers, how it did, and its stored form.

use super::encoder::{Encoder, Restrictions};
use super::forest::Forest;
use cardest_core::codec::{Damage, Reader, Writer, ensure, verify};
use cardest_core::estimate::{Estimate, Method};
use cardest_core::graph::JoinGraph;
use cardest_core::util::relation_set::RelationSet;
use cardest_core::value::ColumnId;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// A column of one of a model's tables, which are numbered as in `Subject::synopses`.
pub type ModelColumn = (usize, ColumnId);

/// The table or join that a model counts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subject {
    /// A model corrects the errors of these very samples, so it is void once a table is analyzed again.
    pub synopses: Vec<u64>,
    /// The join's sets of equal columns, sorted.
    pub classes: Vec<Vec<ModelColumn>>,
    pub columns: Vec<ModelColumn>,
}

impl Subject {
    /// The classes that join two or more of `relations`, with each relation numbered by its place there.
    pub(super) fn classes_of(graph: &JoinGraph, relations: &[usize]) -> Vec<Vec<ModelColumn>> {
        let position = |relation| relations.iter().position(|&other| other == relation);
        let mut classes: Vec<Vec<ModelColumn>> = (graph.classes.iter())
            .map(|class| class.iter().filter_map(|m| Some((position(m.relation)?, m.column))).collect())
            .collect();
        classes.retain(|class| class.iter().any(|member| member.0 != class[0].0));
        classes.iter_mut().for_each(|class| class.sort_unstable());
        classes.sort_unstable();
        classes
    }

    /// The predicates on `relations`, if they are this table or join and every predicate can be encoded.
    fn restrictions(&self, graph: &JoinGraph, relations: RelationSet) -> Option<Restrictions> {
        let find = |&id: &u64| relations.iter().find(|&relation| graph.table(relation).id == id);
        let members: SmallVec<[usize; 4]> = self.synopses.iter().map(find).collect::<Option<_>>()?;
        let is_subject = members.iter().copied().collect::<RelationSet>() == relations
            && graph.is_equi_join(relations)
            && Self::classes_of(graph, &members) == self.classes;
        if !is_subject {
            return None;
        }
        let mut restrictions = Restrictions::new();
        for (table, &relation) in members.iter().enumerate() {
            for predicate in graph.relations[relation].filter.predicates() {
                let (column, values) = ((table, predicate.column?), predicate.values.as_ref()?);
                let column = self.columns.iter().position(|&known| known == column)?;
                match restrictions.binary_search_by_key(&column, |restriction| restriction.0) {
                    Ok(at) => restrictions[at].1 = restrictions[at].1.intersection(values),
                    Err(at) => restrictions.insert(at, (column, values.clone())),
                }
            }
        }
        Some(restrictions)
    }
}

/// Percentiles and the geometric mean of some q-errors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Errors {
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p95: f64,
    pub p99: f64,
}

impl Errors {
    /// From at least one pair of an estimate and a true count.
    pub fn of(pairs: impl Iterator<Item = (f64, f64)>) -> Self {
        let log_error = |(estimate, rows): (f64, f64)| (estimate.max(1.0) / rows.max(1.0)).ln().abs();
        let mut errors: Vec<f64> = pairs.map(log_error).collect();
        errors.sort_unstable_by(f64::total_cmp);
        let [p50, p90, p95, p99] = [50, 90, 95, 99].map(|rank| errors[(errors.len() - 1) * rank / 100].exp());
        Self { mean: (errors.iter().sum::<f64>() / errors.len() as f64).exp(), p50, p90, p95, p99 }
    }
}

/// How the model and its rival did on the queries that were held out of training.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Evaluation {
    pub training_queries: usize,
    pub held_out_queries: usize,
    pub model: Errors,
    pub rival: Errors,
}

impl Evaluation {
    /// A win is a gain worth having on the whole, and no loss in the tail.
    pub fn model_won(&self) -> bool {
        const MIN_GAIN: f64 = 1.02;
        self.model.mean * MIN_GAIN < self.rival.mean && self.model.p99 <= self.rival.p99
    }
}

pub struct Model {
    pub subject: Subject,
    pub evaluation: Evaluation,
    pub(super) encoder: Encoder,
    pub(super) forest: Forest,
}

impl Model {
    /// The rows of the table or join when it was trained.
    pub fn rows(&self) -> f64 {
        self.encoder.rows
    }

    /// The rows in the join of `relations`, or `None` if the model does not cover it. `sample` gives the
    /// `sample` method's estimate, and is called only if needed.
    pub fn estimate(
        &self,
        graph: &JoinGraph,
        relations: RelationSet,
        sample: impl FnOnce() -> Option<Estimate>,
    ) -> Option<Estimate> {
        let restrictions = self.subject.restrictions(graph, relations)?;
        if restrictions.is_empty() {
            return Some(Estimate::exact(self.rows(), Method::Learned));
        }
        let sample = sample()?;
        let rows = self.predict(&restrictions, Some(sample));
        let mut estimate = Estimate::within_factor(rows, self.evaluation.model.p95, Method::Learned);
        // Where the sample has many matching rows, the model is no less sure than it is.
        estimate.low = estimate.low.max(sample.low.min(rows));
        estimate.high = estimate.high.min(sample.high.max(rows));
        Some(estimate.at_most(self.rows()))
    }

    pub(super) fn predict(&self, query: &Restrictions, sample: Option<Estimate>) -> f64 {
        let mut features = Vec::with_capacity(40 * self.subject.columns.len() + 16);
        let guess = self.encoder.encode(query, sample, &mut features);
        (guess + f64::from(self.forest.predict(&features))).exp().max(1.0).min(self.rows())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut writer = Writer::default();
        writer.value(&(&self.subject, self.evaluation));
        self.encoder.write(&mut writer);
        self.forest.write(&mut writer);
        writer.finish()
    }

    pub fn decode(blob: &[u8]) -> Result<Self, Damage> {
        let body = verify(blob)?;
        let mut reader = Reader::new(&body);
        let (subject, evaluation): (Subject, Evaluation) = reader.value()?;
        let encoder = Encoder::read(&mut reader)?;
        ensure(subject.columns.len() == encoder.histograms.len())?;
        ensure((1.0..f64::INFINITY).contains(&evaluation.model.p95))?;
        let forest = Forest::read(&mut reader, encoder.blank_features().len())?;
        Ok(Self { subject, evaluation, encoder, forest })
    }
}
