//! Counts a join by carrying weighted rows through the samples, one relation at a time.
//!
//! A batch starts as the passing rows of a root relation. A relation that nothing later depends on
//! passes a message: each tuple's weight is multiplied by its key's count of passing rows. Any other
//! relation extends the tuples, and when that yields too many they are drawn in proportion to their
//! weight. The count is exact if the tables are whole and nothing had to be drawn.

mod batch;
mod check;
mod draw;
mod exists;
mod first_rows;
mod groups;
mod join;
mod messages;
mod narrowed;
mod plan;
mod planner;
mod run;
mod stand_ins;
mod tally;
mod unfiltered;

pub use groups::first_row_of_each_group;
pub use tally::scan;

use crate::estimate::{Effort, Estimate, Estimator, Method};
use crate::graph::{Attribute, JoinGraph, JoinKind, component};
use crate::util::bitmap::Bitmap;
use crate::util::hash::Map;
use crate::util::relation_set::RelationSet;
use messages::Messages;
use plan::Plan;
use planner::{Goal, Planner};
use run::Run;
use std::rc::Rc;
use tally::Tally;

/// The tuples of each attempt, and the relative standard error at which it is the last.
type Schedule = [(usize, f64)];

/// The whole join feeds everything above it, so it is worth more work than a sub-plan, which only has
/// to be ranked among its rivals.
const WHOLE_JOIN: &Schedule = &[(192, 0.13), (768, 0.18), (3072, 0.28), (12_288, 0.45), (65_536, 0.0)];
/// The errors of a sample come on top of those of drawing, and its table is large enough to repay more.
const SAMPLED_JOIN: &Schedule = &[(2048, 0.06), (8192, 0.15), (32_768, 0.0)];
const SUB_PLAN: &Schedule = &[(32, 0.6), (192, 0.0)];
/// A first count this far below what independence gives is checked from another root. It may be right, or
/// may have missed a few heavy keys, which no spread among the other tuples would show.
const SURPRISE: f64 = 5.0;
const GROUPING_TUPLES: usize = 32_768;
/// Bounds memory at any effort.
const MAX_TUPLES: usize = 1 << 21;
/// A call into the database costs as much as many tuples do.
const OPAQUE_TUPLES: usize = 16_384;
/// Each full join doubles the work.
const MAX_FULL_JOINS: usize = 3;

struct Count {
    estimate: Estimate,
    tally: Tally,
}

pub struct Sample {
    graph: Rc<JoinGraph>,
    effort: Effort,
    messages: Messages,
    /// The connected parts of the whole graph.
    whole_join: Components,
    connected: Map<RelationSet, Option<Estimate>>,
}

impl Sample {
    pub fn new(graph: Rc<JoinGraph>, effort: Effort) -> Self {
        let whole_join = components(&graph, graph.all());
        Self { graph, effort, messages: Messages::default(), whole_join, connected: Map::default() }
    }

    fn tuples(&self, default: usize, plan: &Plan) -> usize {
        let default = if plan.calls_database() { default.min(OPAQUE_TUPLES) } else { default };
        self.effort.scale(default).clamp(16, MAX_TUPLES)
    }

    fn count_join(&self, relations: RelationSet, is_whole_join: bool) -> Option<Estimate> {
        let schedule = if is_whole_join { WHOLE_JOIN } else { SUB_PLAN };
        match unfiltered::signature(&self.graph, relations, self.effort) {
            Some(signature) => {
                let signature = signature ^ u64::from(is_whole_join);
                unfiltered::remembered(&self.graph, relations, signature, || {
                    self.count_connected(relations, schedule, signature)
                })
            }
            None => self.count_connected(relations, schedule, relations.0),
        }
    }

    /// A full join is a left join plus the right side's unmatched rows, so each one splits the count.
    fn count_connected(&self, relations: RelationSet, schedule: &Schedule, seed: u64) -> Option<Estimate> {
        let joins = self.graph.special_joins.iter().enumerate();
        let full: Vec<usize> = joins
            .filter(|(_, join)| join.kind == JoinKind::Full && join.is_within(relations))
            .map(|(index, _)| index)
            .collect();
        if full.len() > MAX_FULL_JOINS {
            return None;
        }
        let mut total = Estimate::exact(0.0, Method::Sample);
        for variant in 0..1usize << full.len() {
            let reversed =
                full.iter().enumerate().filter(|(bit, _)| variant >> bit & 1 == 1).map(|(_, &join)| join);
            let planner = Planner::new(&self.graph, relations, Goal::Count, &reversed.collect::<Vec<_>>())?;
            let is_sampled = relations.iter().any(|relation| !self.graph.table(relation).is_whole());
            total = total.plus(if is_sampled && schedule == WHOLE_JOIN {
                self.consult_roots(&planner, seed)?
            } else {
                self.refine(planner.plans(), schedule, seed)?.estimate
            });
        }
        Some(total)
    }

    /// Each root sees sampled tables differently, since only its own rows need no stand-ins. So several are
    /// counted, until one is precise, and weighed by their precision.
    fn consult_roots(&self, planner: &Planner, seed: u64) -> Option<Estimate> {
        const MAX_ROOTS: usize = 3;
        const PRECISE: f64 = 0.03;
        let mut counts: Vec<Count> = Vec::new();
        for plan in planner.plans().take(MAX_ROOTS) {
            counts.extend(self.refine([plan].into_iter(), SAMPLED_JOIN, seed));
            if counts.last().is_some_and(|count| count.tally.total_error() <= PRECISE) {
                break;
            }
        }
        let supported = counts.iter().filter(|count| count.tally.is_supported()).map(|count| count.estimate);
        supported.reduce(Estimate::blended).or(Some(counts.first()?.estimate))
    }

    /// Tries larger batches until one is precise enough. The second and third also try other roots.
    fn refine(&self, mut plans: impl Iterator<Item = Plan>, schedule: &Schedule, seed: u64) -> Option<Count> {
        let mut plan = plans.next()?;
        let mut best: Option<Tally> = None;
        for (attempt, &(tuples, precision)) in schedule.iter().enumerate() {
            let run = |plan: &Plan, tuples| {
                let seed = seed ^ (attempt as u64) << 58;
                Run::new(&self.graph, &self.messages, self.tuples(tuples, plan), seed).count(plan)
            };
            if let Some(earlier) = best.as_ref().filter(|_| attempt <= 2)
                && let Some(rival) = plans.next()
            {
                let tally = run(&rival, schedule[attempt - 1].0);
                if tally.is_final(schedule[attempt - 1].1) {
                    // Stopping at the first count that looks precise would favour runs that missed the heavy tuples.
                    let (own, are_drawn) = (tally.estimate(), tally.is_drawn() && earlier.is_drawn());
                    return Some(Count {
                        estimate: if are_drawn { own.blended(earlier.estimate()) } else { own },
                        tally,
                    });
                }
                if tally.relative_error() < 0.7 * earlier.relative_error() {
                    plan = rival;
                }
            }
            let mut tally = run(&plan, tuples);
            if attempt == 0 {
                tally = tally.distrusted_below(plan.independent_rows(&self.graph) / SURPRISE);
            }
            if best.insert(tally).is_final(precision) {
                break;
            }
        }
        best.map(|tally| Count { estimate: tally.estimate(), tally })
    }

    /// The sampled rows of `relation` that take part in the join of `relations`, if all could be found.
    pub fn surviving_rows(&self, relations: RelationSet, relation: usize) -> Option<Bitmap> {
        let part = components(&self.graph, relations).into_iter().find(|part| part.contains(relation))?;
        let (run, plan) = self.prepare_grouping(part, RelationSet::single(relation))?;
        let mut surviving = Bitmap::empty(self.graph.table(relation).sampled_rows());
        let batch = run.with_tuples(self.tuples(4 * GROUPING_TUPLES, &plan)).tuples_of(&plan);
        let is_complete = batch.weights.iter().all(|&weight| weight <= 1.0) && !batch.is_empty();
        let rows = batch.rows(relation).iter().filter(|&&row| row != crate::graph::NULL_ROW);
        rows.for_each(|&row| surviving.set(row as usize, true));
        is_complete.then_some(surviving)
    }

    fn prepare_grouping(&self, relations: RelationSet, grouped: RelationSet) -> Option<(Run<'_>, Plan)> {
        let has_full_join = self
            .graph
            .special_joins
            .iter()
            .any(|join| join.kind == JoinKind::Full && join.is_within(relations));
        let planner =
            Planner::new(&self.graph, relations, Goal::Rows(grouped), &[]).filter(|_| !has_full_join)?;
        let plan = planner.plans().next()?;
        Some((Run::new(&self.graph, &self.messages, self.tuples(GROUPING_TUPLES, &plan), relations.0), plan))
    }
}

impl Estimator for Sample {
    fn groups(&mut self, relations: RelationSet, attributes: &[Attribute]) -> Option<Estimate> {
        let mut product = Estimate::exact(1.0, Method::Sample);
        for part in components(&self.graph, relations) {
            let own: Vec<Attribute> =
                attributes.iter().copied().filter(|a| part.contains(a.relation)).collect();
            if !own.is_empty() {
                let (run, plan) = self.prepare_grouping(part, own.iter().map(|a| a.relation).collect())?;
                product = product.times(groups::count(&self.graph, &run.tuples_of(&plan), &own)?);
            }
        }
        Some(product)
    }

    fn estimate(&mut self, relations: RelationSet) -> Option<Estimate> {
        let mut product = Estimate::exact(1.0, Method::Sample);
        for part in components(&self.graph, relations) {
            let estimate = match self.connected.get(&part) {
                Some(known) => *known,
                None => {
                    let estimate = match part.only().filter(|_| self.graph.is_equi_join(part)) {
                        Some(relation) => Some(tally::scan(&self.graph.relations[relation])),
                        None => self.count_join(part, self.whole_join.contains(&part)),
                    };
                    self.connected.insert(part, estimate);
                    estimate
                }
            };
            product = product.times(estimate?);
        }
        Some(product)
    }
}

type Components = smallvec::SmallVec<[RelationSet; 2]>;

/// The parts of `relations` that nothing within it ties together.
fn components(graph: &JoinGraph, relations: RelationSet) -> Components {
    let mut neighbours = [RelationSet::EMPTY; RelationSet::CAPACITY];
    for tied in graph.ties(relations) {
        tied.iter().for_each(|relation| neighbours[relation] |= tied);
    }
    let mut rest = relations;
    let next = || {
        let part = component(&neighbours, rest.iter().next()?, rest);
        rest = rest - part;
        Some(part)
    };
    std::iter::from_fn(next).collect()
}
